import type { CounterKey } from '../../shared/uid.js';
import { raisedLimit } from '../ledger/sums.js';
import type { Ledger } from '../ledger/ledger.js';
import { THRESHOLDS, type Level } from './tables.js';

/** The comparison uses BigInt, because a large byte count times 100 is not exact as a number. */
export function percentReached(usedBytes: number, limitBytes: number): number {
  const reached = (percent: number): boolean =>
    BigInt(usedBytes) * 100n >= BigInt(limitBytes) * BigInt(percent);
  return usedBytes === 0 ? 0 : (THRESHOLDS.findLast(reached) ?? 0);
}

/**
 * This compares a counter with its limits in the windows around a quarter. A shadow limit has a
 * level only once it is spent, and the other limits only with `enforced`.
 */
export function levelsOf(
  ledger: Ledger,
  { unit, uid }: CounterKey,
  { quarter, atMs, enforced }: { quarter: number; atMs: number; enforced: boolean },
): Level[] {
  const { limits, resetDay } = ledger.rules.termsOf(unit, uid);
  const watched = limits.filter(({ effect }) => enforced || effect === 'shadow');
  if (watched.length === 0) return [];
  const windows = ledger.calendar.windowsAt(quarter, resetDay);
  const { used, extra, revisedAtMs } = ledger.read(unit, uid, windows);
  return watched
    .map(({ window, effect, bytes }): Level => {
      const limitBytes = raisedLimit(bytes, extra[window]);
      return {
        unit,
        uid,
        window,
        effect,
        starts: windows[window].start,
        ends: windows[window].end,
        percent: percentReached(used[window], limitBytes),
        usedBytes: used[window],
        limitBytes,
        revisedAtMs,
        atMs,
      };
    })
    .filter(({ effect, percent }) => effect !== 'shadow' || percent === 100);
}
