import { setImmediate } from 'node:timers/promises';
import { afterEach, describe, expect, it, vi } from 'vitest';
import { RequestQueue } from '../../local/grants/request-queue.js';
import { ReportReceiver } from '../../master/agents/report-receiver.js';
import { Holders } from '../../master/grants/holders.js';
import { inForce } from '../../master/ledger/sums.js';
import { Adjuster } from '../../master/ledger/adjuster.js';
import { EntrySet } from '../../master/storage/entry-set.js';
import { Ledger } from '../../master/ledger/ledger.js';
import { quarterAt, within } from '../../shared/calendar.js';
import { CHANGES, FAULTS, profileOf } from './profile.js';
import { addCounts, simulate } from './simulate.js';
import { World } from './world/world.js';

const SEEDS = 200;
/** A run with a long stall costs several times as much as another. */
const STALLED_SEEDS = 20;
const TIMEOUT_MS = 600_000;

/** A run that reaches none of these proves little. */
const PATHS = [
  ...FAULTS,
  ...CHANGES,
  ...['alone', 'index', 'etcd'].flatMap((kind) => [`runs: ${kind}`, `runs: ${kind}, strict`]),
  'recalls',
  'held answers',
  'reports sent again',
  'takeovers',
  'turns of a window',
  'slowed spends',
  'charges afterwards',
  'whole requests',
  'decisions from memory',
  'spends over a limit, within the formula',
  'snapshots',
  'reboots',
  'top-ups undone',
  'resets undone',
  'long stalls: master',
  'long stalls: replica',
  'long stalls: agent',
  'copies put back, after all was reported',
  'copies put back, before all was reported',
  'log lines that must not count again',
  'spends while the master was lost',
];

/** A fault can break several promises, and a seed ends at the first. */
function firstFailure(wanted, suits = () => true, seeds = SEEDS) {
  for (let seed = 1, tried = 0; tried < seeds; seed++) {
    if (!suits(profileOf(new World(seed)))) continue;
    tried++;
    const { failure } = simulate(seed);
    if (failure && wanted.test(failure)) return failure;
  }
  return 'no seed failed in that way';
}

describe('the simulator', { timeout: TIMEOUT_MS }, () => {
  afterEach(() => vi.restoreAllMocks());

  it(`breaks no promise in ${SEEDS} seeds, which reach every path of interest`, async () => {
    const totals = new Map();
    for (let seed = 1; seed <= SEEDS; seed++) {
      const outcome = simulate(seed);
      expect(outcome.failure).toBeUndefined();
      addCounts(totals, outcome);
      await setImmediate();
    }
    expect(PATHS.filter((path) => !totals.has(path))).toEqual([]);
  });

  it('gives the same messages for the same seed, and others for another', () => {
    const digests = () => [1, 2, 3, 4, 5, 6].map((seed) => simulate(seed).digest);
    const first = digests();
    expect(digests()).toEqual(first);
    expect(new Set(first).size).toBe(first.length);
  });

  it('catches a broken duplicate check, and says how to replay it', () => {
    vi.spyOn(EntrySet.prototype, 'has').mockImplementation(function (run, seq) {
      // It remembers only the newest entry of each run.
      return this.list([run])[0][1].at(-1) === seq;
    });
    // Several servers would pass such entries round for ever.
    const failure = firstFailure(/the ledgers have/, ({ election }) => election === 'alone');
    expect(failure).toMatch(/^seed (\d+) .*\n {2}replay: npm run sim -- --from \1 --seeds 1/);
  });

  it('catches a master that grants one byte more than it sets aside', () => {
    const { set } = Holders.prototype;
    vi.spyOn(Holders.prototype, 'set').mockImplementation(function (holder, counter, bytes, when) {
      set.call(this, holder, counter, bytes - 1, when);
    });
    expect(firstFailure(/ is \d+ bytes over its /)).toMatch(/^seed \d+ failed/);
  });

  it('catches a reset that forgives an amount, whichever month the counter has by then', () => {
    const { read } = Ledger.prototype;
    vi.spyOn(Ledger.prototype, 'read').mockImplementation(function (unit, uid, windows) {
      const balance = read.call(this, unit, uid, windows);
      const resets = inForce(this.adjustmentsOf(unit, uid, windows.month.start)).filter(
        ({ type, atMs }) => type === 'reset' && within(windows.month, quarterAt(atMs)),
      );
      const forgiven = Math.max(0, ...resets.map((reset) => reset.forgiven.month));
      const month = Math.max(0, balance.charged.month - forgiven);
      return { ...balance, used: { ...balance.used, month } };
    });
    const renews = ({ changes, election }) => election === 'alone' && changes.includes('renewal');
    expect(firstFailure(/ the month of | month limit/, renews)).toMatch(/^seed \d+ failed/);
  });

  it('catches a reset that does not forgive bytes which are reported late', () => {
    vi.spyOn(Adjuster.prototype, 'forgiveLate').mockImplementation(() => {});
    expect(
      firstFailure(/moved since any reset/, ({ changes }) => changes.includes('reset')),
    ).toMatch(/^seed \d+ failed/);
  });

  it('catches a master that sends no receipts while its disk is stuck', () => {
    vi.spyOn(ReportReceiver.prototype, 'tick').mockImplementation(() => {});
    const stalls = ({ longStall, strict }) => strict && longStall === 'master';
    expect(firstFailure(/ refused .* without need/, stalls, STALLED_SEEDS)).toMatch(
      /^seed \d+ failed/,
    );
  });

  it('catches an agent that takes the master for lost while its own reports wait', () => {
    vi.spyOn(RequestQueue.prototype, 'heldBack', 'get').mockReturnValue(false);
    const stalls = ({ longStall }) => longStall === 'agent';
    expect(firstFailure(/takes the master for lost/, stalls, STALLED_SEEDS)).toMatch(
      /^seed \d+ failed/,
    );
  });
});
