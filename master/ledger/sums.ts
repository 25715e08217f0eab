import {
  quarterAt,
  WINDOWS,
  within,
  type PerWindow,
  type WindowName,
  type Windows,
} from '../../shared/calendar.js';
import { supersedes, type Adjustment, type Reset } from '../../shared/wire/entry.js';

/** These sums describe one counter in the windows around one quarter. */
export interface CounterSums {
  /** History shows all bytes that were charged. */
  readonly charged: PerWindow<number>;
  /** Limits apply to the charged bytes less those that resets forgave. */
  readonly used: PerWindow<number>;
  /** Top-ups add this much to each limit. */
  readonly extra: Readonly<PerWindow<number>>;
  /** The counter was last reset, or had a change undone, at this time in the month, or else 0. */
  readonly revisedAtMs: number;
}

export const NO_EXTRA: Readonly<PerWindow<number>> = { month: 0, day: 0, quarter: 0 };

/** This leaves one adjustment for each id, and takes out those that have been undone. */
export function inForce(adjustments: readonly Adjustment[]): Adjustment[] {
  const byId = new Map<string, Adjustment>();
  for (const one of adjustments) {
    if (!byId.has(one.id) || supersedes(one, byId.get(one.id)!)) byId.set(one.id, one);
  }
  for (const one of adjustments) if (one.type === 'undo') byId.delete(one.undoes);
  return [...byId.values()];
}

/** `chargedSince` gives the bytes that moved after a reset, in its own day and in later days. */
export function sumsOf(
  charged: PerWindow<number>,
  adjustments: readonly Adjustment[],
  windows: Windows,
  chargedSince: (reset: Reset) => { sameDay: number; laterDays: number },
): CounterSums {
  if (adjustments.length === 0) return { charged, used: charged, extra: NO_EXTRA, revisedAtMs: 0 };
  const used = { ...charged };
  const extra = { ...NO_EXTRA };
  let revisedAtMs = 0;
  let last: Reset | undefined;
  const forgive = (window: WindowName, sinceBytes: number): void => {
    used[window] = Math.min(used[window], Math.max(0, sinceBytes));
  };
  for (const one of inForce(adjustments)) {
    const quarter = quarterAt(one.atMs);
    if (!within(windows.month, quarter)) continue;
    if (one.type !== 'topup') revisedAtMs = Math.max(revisedAtMs, one.atMs);
    if (one.type === 'topup' && within(windows[one.window], quarter))
      extra[one.window] += one.bytes;
    if (one.type !== 'reset') continue;
    if (quarter <= windows.quarter.start) last = last && forgivesMore(last, one) ? last : one;
    else {
      // A clock has been set back. Until that moment comes, the reset forgives only what it found.
      for (const window of WINDOWS) {
        if (within(windows[window], quarter))
          forgive(window, charged[window] - one.forgiven[window]);
      }
    }
  }
  if (last) {
    const quarter = quarterAt(last.atMs);
    const { sameDay, laterDays } = chargedSince(last);
    forgive('month', sameDay + laterDays);
    if (within(windows.day, quarter)) forgive('day', sameDay);
    if (within(windows.quarter, quarter))
      forgive('quarter', charged.quarter - last.forgiven.quarter);
  }
  return { charged, used, extra, revisedAtMs };
}

/** Within one quarter the amounts decide, as two servers' clocks may disagree about the order. */
function forgivesMore(one: Reset, other: Reset): boolean {
  const later = quarterAt(one.atMs) - quarterAt(other.atMs);
  return (later || one.forgiven.quarter - other.forgiven.quarter) > 0;
}

/** Top-ups can't raise a limit beyond what can be counted exactly. */
export function raisedLimit(limitBytes: number, extraBytes: number): number {
  return Math.min(limitBytes + extraBytes, Number.MAX_SAFE_INTEGER);
}
