import type { LimitName } from '../../../shared/accounts/counters.js';
import { MIB } from '../../../shared/bytes.js';
import type { WindowName } from '../../../shared/calendar.js';
import type { CounterDetail, CounterUsage, LimitDetail } from '../../admin/answers.js';

export const WINDOW_TITLES: Record<WindowName, string> = {
  month: 'Month',
  day: 'Day',
  quarter: 'Quarter hour',
};

/** An account has one more limit than a rule has: the total for its term. */
export const LIMIT_TITLES = { total: 'Total', ...WINDOW_TITLES };

/** A gauge shows a limit, or a window without one. Lists give neither effects nor top-ups. */
export interface Gauge extends Partial<Pick<LimitDetail, 'effect' | 'topped_up'>> {
  readonly window: LimitName;
  readonly used: number;
  readonly limit: number | null;
  /** A total never resets. */
  readonly resets_at: string | null;
}

export type Counter = CounterUsage | CounterDetail;

export function gaugeOf(counter: CounterUsage, window: WindowName): Gauge {
  return { window, ...counter[window] };
}

/** The month's usage is always shown, even when the month has no limit. */
export function gaugesOf(counter: Counter): Gauge[] {
  const limits: readonly Gauge[] = 'limits' in counter ? counter.limits : limitedWindows(counter);
  const month = limits.some(({ window }) => window === 'month') ? [] : [gaugeOf(counter, 'month')];
  return [...month, ...limits];
}

export function limitedWindows(counter: CounterUsage): Gauge[] {
  const windows = Object.keys(WINDOW_TITLES) as WindowName[];
  return windows.map((window) => gaugeOf(counter, window)).filter(({ limit }) => limit !== null);
}

/** A share of 1 or more means spent, and a limit of 0 is always spent. */
export function shareUsed({ used, limit }: Gauge): number {
  if (limit === null) return 0;
  return limit === 0 ? 1 : used / limit;
}

export function isSpent(gauge: Gauge): boolean {
  return shareUsed(gauge) >= 1;
}

/** The tightest window is the one nearest to its limit, or the month if none has a limit. */
export function tightestOf(counter: CounterUsage): Gauge {
  const [tightest] = limitedWindows(counter).sort((a, b) => shareUsed(b) - shareUsed(a));
  return tightest ?? gaugeOf(counter, 'month');
}

export function highestShareUsed(counter: CounterUsage): number {
  return shareUsed(tightestOf(counter));
}

/** The size is round, covers what is over the limit, and leaves a tenth of the limit to use. */
export function suggestedTopup({ used, limit }: Gauge): number {
  const wanted = Math.max(used - (limit ?? used), 0) + Math.max((limit ?? 0) / 10, MIB);
  for (let scale = MIB; ; scale *= 1024) {
    const round = [1, 2, 5, 10, 20, 50, 100, 200, 500].find((count) => count * scale >= wanted);
    if (round) return round * scale;
  }
}
