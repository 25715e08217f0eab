import { setImmediate } from 'node:timers/promises';
import { afterEach, describe, expect, it, vi } from 'vitest';
import { Holding } from '../../shared/shares/holding.js';
import { addCounts, simulate } from './simulate.js';

const SEEDS = 20;
const PATHS = [
  ...['split', 'agent kill', 'agent freeze', 'server kill', 'server freeze', 'takeovers', 'reload'],
  'slots checked against the limit',
  'slots taken without the master',
  'zone refusals: connections',
  'zone refusals: addresses',
];

function firstFailure() {
  for (let seed = 1; seed <= SEEDS; seed++) {
    const { failure } = simulate(seed, undefined, true);
    if (failure) return failure;
  }
  return 'no seed failed';
}

describe('three simulated agents of two workers', { timeout: 600_000 }, () => {
  afterEach(() => vi.restoreAllMocks());

  it(`keep quotas, connections and addresses within their bounds in ${SEEDS} seeds`, async () => {
    const totals = new Map();
    for (let seed = 1; seed <= SEEDS; seed++) {
      const outcome = simulate(seed, undefined, true);
      expect(outcome.failure).toBeUndefined();
      addCounts(totals, outcome);
      await setImmediate();
    }
    expect(PATHS.filter((path) => !totals.has(path))).toEqual([]);
  });

  it('catch a master that takes a slot for free before its holder has said so', () => {
    vi.spyOn(Holding.prototype, 'held').mockImplementation(function (limit) {
      return this.given[limit];
    });
    expect(firstFailure()).toMatch(/ connections, over the limit/);
  });

  it('catch a master that forgets the addresses of other workers', () => {
    vi.spyOn(Holding.prototype, 'addresses').mockImplementation(function* () {});
    expect(firstFailure()).toMatch(/ addresses, over the limit/);
  });
});
