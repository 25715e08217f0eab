import { setImmediate } from 'node:timers/promises';
import { afterEach, describe, expect, it, vi } from 'vitest';
import { Directory } from '../../local/accounts/directory.js';
import { MasterClient } from '../../local/agent/master-client.js';
import { MeteredTransfer } from '../../local/agent/transfer.js';
import { RequestQueue } from '../../local/grants/request-queue.js';
import { ReportReceiver } from '../../master/agents/report-receiver.js';
import { Holders } from '../../master/grants/holders.js';
import { inForce } from '../../master/ledger/sums.js';
import { Adjuster } from '../../master/ledger/adjuster.js';
import { EntrySet } from '../../master/storage/entry-set.js';
import { Ledger } from '../../master/ledger/ledger.js';
import * as unapplied from '../../master/ledger/unapplied.js';
import { PartitionLease } from '../../master/partitions/lease.js';
import * as mastersTable from '../../master/storage/masters-table.js';
import { isAccountUnit } from '../../shared/accounts/counters.js';
import * as merge from '../../shared/accounts/merge.js';
import { quarterAt, within } from '../../shared/calendar.js';
import { CHANGES, FAULTS, FIRST_MIXED_SEED, profileOf } from './profile.js';
import { SALES } from './seller.js';
import { addCounts, simulate } from './simulate.js';
import { World } from './world/world.js';

const SEEDS = 200;
const seedsFrom = (first, length) => Array.from({ length }, (_, i) => first + i);
/** The last four reach paths that few seeds do. */
const SUITE = [...seedsFrom(1, 110), ...seedsFrom(FIRST_MIXED_SEED, 60), 126, 174, 389, 404];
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

const ACCOUNT_PATHS = [
  ...FAULTS,
  ...SALES,
  ...['alone', 'index', 'etcd', 'shared'].map((kind) => `runs with accounts: ${kind}`),
  ...['account, total', 'account, renewing', 'pool, total', 'pool, renewing'].map(
    (one) => `refused: ${one}`,
  ),
  ...['suspended', 'expired', 'no account'].map((one) => `refused: ${one}`),
  'weighted spends',
  'whole requests',
  'bytes charged once their account was known',
  'spends of a UID that the agent had not met',
];

const PARTITION_PATHS = [
  ...FAULTS.filter((fault) => fault !== 'etcd trouble' && fault !== 'server disk loss'),
  ...['reload', 'top-up', 'reset', 'undo', 'runs: shared', 'runs: shared, strict'],
  'partitions taken',
  'partitions handed on',
  'masters fenced while they ran',
  'renewals for a busy master',
  'writes refused for a stale lease',
  'commits whose answer was lost',
  'reads without the database',
  'reports sent again',
];

/** The result has the counts of all runs, of those with accounts, and of those with many masters. */
async function runSeeds(seeds) {
  const totals = { all: new Map(), accounts: new Map(), partitions: new Map() };
  for (const seed of seeds) {
    const outcome = simulate(seed);
    expect(outcome.failure).toBeUndefined();
    const { weights, election } = profileOf(new World(seed));
    addCounts(totals.all, outcome);
    if (weights) addCounts(totals.accounts, outcome);
    if (election === 'shared') addCounts(totals.partitions, outcome);
    await setImmediate();
  }
  return totals;
}

/** This replaces a method or a function with one that is given the original. */
function wrap(owner, name, replacement) {
  const original = owner[name];
  vi.spyOn(owner, name).mockImplementation(function (...input) {
    return replacement((...other) => original.apply(this, other), ...input);
  });
}

const hasAccounts = ({ weights }) => weights !== undefined;
const isStrict = ({ weights, strict }) => weights && strict;
const freezes = ({ election, faults }) => election === 'shared' && faults.includes('server freeze');

/** Each has what is broken, the complaint, the runs that can show it, how to break it, and a seed to start at. */
const BREAKAGES = [
  [
    'an agent that leaves out its own weight',
    / is charged .* is due/,
    hasAccounts,
    () => wrap(MasterClient.prototype, 'weightOf', (_, { weight }) => weight * 1000),
  ],
  [
    'a master that sets nothing aside for accounts',
    /the account .* bytes over its /,
    isStrict,
    () =>
      wrap(Holders.prototype, 'set', (set, holder, counter, bytes, when) =>
        set(holder, counter, isAccountUnit(counter.unit) ? 0 : bytes, when),
      ),
  ],
  [
    'a master that gives accounts 95% of their limits',
    /refused .* without need|has not had 99%/,
    isStrict,
    () =>
      wrap(Ledger.prototype, 'termsOf', (termsOf, unit, uid) => {
        const terms = termsOf(unit, uid);
        const limits = terms.limits.map((one) => ({ ...one, bytes: Math.floor(0.95 * one.bytes) }));
        return isAccountUnit(unit) ? { ...terms, limits } : terms;
      }),
  ],
  [
    'an agent that ignores which accounts have changed',
    /, a second after /,
    isStrict,
    () =>
      wrap(Directory.prototype, 'receiveChanges', (receive, news) => receive({ ...news, ids: [] })),
  ],
  [
    'open transfers that outlast a suspension or an expiry',
    /has not cut/,
    hasAccounts,
    () =>
      wrap(MeteredTransfer.prototype, 'refuse', (refuse, refusal) => {
        if (!/suspended|expired/.test(refusal.message)) refuse(refusal);
      }),
  ],
  [
    'a later write that brings a removed account back',
    /lost the confirmed "removed"|removed account .* is back/,
    hasAccounts,
    () =>
      wrap(merge, 'mergeRecords', (mergeRecords, before, change) => {
        const record = mergeRecords(before, change);
        if (!change.values.removed) delete record.values.removed;
        return record;
      }),
  ],
  [
    'a master that grants with a stale lease',
    /grants .* with a stale lease/,
    freezes,
    () => vi.spyOn(PartitionLease.prototype, 'held', 'get').mockReturnValue(true),
    484,
  ],
  [
    'a master that writes with a stale lease',
    /has written .* with a stale lease/,
    freezes,
    () => wrap(mastersTable, 'holdsLease', () => true),
  ],
  [
    'a report that counts again in a partition that has moved',
    /the ledgers have|is charged|without need/,
    freezes,
    () =>
      wrap(unapplied, 'unappliedPart', (part, report, owned) =>
        part(report, owned, new EntrySet()),
      ),
  ],
] as const;

/** A fault can break several promises, and a seed ends at the first. */
function firstFailure(wanted, suits = () => true, seeds = SEEDS, from = 1) {
  for (let seed = from, tried = 0; tried < seeds; seed++) {
    if (!suits(profileOf(new World(seed)))) continue;
    tried++;
    const { failure } = simulate(seed);
    if (failure && wanted.test(failure)) return failure;
  }
  return 'no seed failed in that way';
}

describe('the simulator', { timeout: TIMEOUT_MS }, () => {
  afterEach(() => vi.restoreAllMocks());

  it(`breaks no promise in ${SUITE.length} seeds, which reach every path of interest`, async () => {
    const { all, accounts, partitions } = await runSeeds(SUITE);
    expect({
      all: PATHS.filter((path) => !all.has(path)),
      accounts: ACCOUNT_PATHS.filter((path) => !accounts.has(path)),
      partitions: PARTITION_PATHS.filter((path) => !partitions.has(path)),
    }).toEqual({ all: [], accounts: [], partitions: [] });
  });

  it.each(BREAKAGES)('catches %s', (_, complaint, suits, breakIt, from = FIRST_MIXED_SEED) => {
    breakIt();
    expect(firstFailure(complaint, suits, STALLED_SEEDS, from)).toMatch(/^seed \d+ failed/);
  });

  it('gives the same messages for the same seed, and others for another', () => {
    const digests = () =>
      [1, 2, 3, 4, FIRST_MIXED_SEED, FIRST_MIXED_SEED + 2].map((seed) => simulate(seed).digest);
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
