import { setImmediate } from 'node:timers/promises';
import { afterEach, describe, expect, it, vi } from 'vitest';
import { Holders } from '../../master/grants/holders.js';
import { EntrySet } from '../../master/storage/entry-set.js';
import { CHANGES, FAULTS } from './profile.js';
import { addCounts, simulate } from './simulate.js';

const SEEDS = 200;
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
  'spends while the master was lost',
];

/** A fault can break several promises, and a seed ends at the first. */
function firstFailure(wanted) {
  for (let seed = 1; seed <= SEEDS; seed++) {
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

  it('ends with equal counters when three servers have all overflowed their backlogs', () => {
    const { failure, counts } = simulate(8166);
    expect(failure).toBeUndefined();
    expect([...counts.keys()].join()).toContain('may be too low');
  });

  it('keeps a grant that arrives after a freeze longer than the idle time', () => {
    expect(simulate(8993).failure).toBeUndefined();
  });

  it('holds no follower to the entries of a snapshot that is still being merged', () => {
    expect(simulate(5068).failure).toBeUndefined();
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
    const failure = firstFailure(/the ledgers have/);
    expect(failure).toMatch(/^seed (\d+) .*\n {2}replay: npm run sim -- --from \1 --seeds 1/);
  });

  it('catches a master that grants one byte more than it sets aside', () => {
    const { set } = Holders.prototype;
    vi.spyOn(Holders.prototype, 'set').mockImplementation(function (holder, counter, bytes, when) {
      set.call(this, holder, counter, bytes - 1, when);
    });
    expect(firstFailure(/ is \d+ bytes over its /)).toMatch(/^seed \d+ failed/);
  });
});
