import type { CounterKey } from '../../shared/uid.js';
import { raisedLimit } from '../ledger/sums.js';
import type { Ledger } from '../ledger/ledger.js';
import type { Level } from './tables.js';

const SPENT = [100];

/** The comparison uses BigInt, because a large byte count times 100 is not exact as a number. */
export function percentReached(
  usedBytes: number,
  limitBytes: number,
  thresholds: readonly number[],
): number {
  const reached = (percent: number): boolean =>
    BigInt(usedBytes) * 100n >= BigInt(limitBytes) * BigInt(percent);
  return usedBytes === 0 ? 0 : (thresholds.findLast(reached) ?? 0);
}

/**
 * This compares a counter with its limits in the windows around a quarter. A shadow limit has a
 * level only once it is spent, and the other limits only with a webhook's `thresholds`.
 */
export function levelsOf(
  ledger: Ledger,
  { unit, uid }: CounterKey,
  { quarter, atMs, thresholds }: { quarter: number; atMs: number; thresholds?: readonly number[] },
): Level[] {
  const { limits, resetDay } = ledger.rules.termsOf(unit, uid);
  const watched = limits.filter(({ effect }) => thresholds || effect === 'shadow');
  if (watched.length === 0) return [];
  const windows = ledger.calendar.windowsAt(quarter, resetDay);
  const { used, extra, revisedAtMs } = ledger.read(unit, uid, windows);
  return watched
    .map(({ window, effect, bytes }): Level => {
      const limitBytes = raisedLimit(bytes, extra[window]);
      const marked = effect === 'shadow' ? SPENT : thresholds!;
      return {
        unit,
        uid,
        window,
        effect,
        starts: windows[window].start,
        ends: windows[window].end,
        thresholds: marked,
        percent: percentReached(used[window], limitBytes, marked),
        usedBytes: used[window],
        limitBytes,
        revisedAtMs,
        atMs,
      };
    })
    .filter(({ effect, percent }) => effect !== 'shadow' || percent === 100);
}
