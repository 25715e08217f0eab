import { MIB } from '../../../shared/bytes.js';
import type { WindowName } from '../../../shared/calendar.js';
import type { CounterDetail, CounterUsage, LimitDetail } from '../../admin/answers.js';

export const WINDOW_TITLES: Record<WindowName, string> = {
  month: 'Month',
  day: 'Day',
  quarter: 'Quarter hour',
};

/** One bar: a limit, or a window that has none. Lists do not tell a limit's effect or top-ups. */
export interface Gauge extends Partial<Pick<LimitDetail, 'effect' | 'topped_up'>> {
  readonly window: WindowName;
  readonly used: number;
  readonly limit: number | null;
  readonly resets_at: string;
}

export type Counter = CounterUsage | CounterDetail;

export function gaugeOf(counter: CounterUsage, window: WindowName): Gauge {
  return { window, ...counter[window] };
}

/** Every limit, and the month's usage even when it has none. */
export function gaugesOf(counter: Counter): Gauge[] {
  const limits: readonly Gauge[] =
    'limits' in counter ? counter.limits : windowsOf(counter).filter(({ limit }) => limit !== null);
  const month = limits.some(({ window }) => window === 'month') ? [] : [gaugeOf(counter, 'month')];
  return [...month, ...limits];
}

export function windowsOf(counter: CounterUsage): Gauge[] {
  return (Object.keys(WINDOW_TITLES) as WindowName[]).map((window) => gaugeOf(counter, window));
}

/** 1 or more is spent, as a limit of 0 always is. */
export function shareUsed({ used, limit }: Gauge): number {
  if (limit === null) return 0;
  return limit === 0 ? 1 : used / limit;
}

export function isSpent(gauge: Gauge): boolean {
  return shareUsed(gauge) >= 1;
}

/** The window nearest to its limit, or the month when there is no limit. */
export function tightestOf(counter: CounterUsage): Gauge {
  const limited = windowsOf(counter).filter(({ limit }) => limit !== null);
  return limited.sort((a, b) => shareUsed(b) - shareUsed(a))[0] ?? gaugeOf(counter, 'month');
}

/** The share that is used of the counter's tightest limit. */
export function highestShareUsed(counter: CounterUsage): number {
  return shareUsed(tightestOf(counter));
}

/** A round size that covers what is over the limit, and leaves at least a tenth of it to use. */
export function suggestedTopup({ used, limit }: Gauge): number {
  const wanted = Math.max(used - (limit ?? used), 0) + Math.max((limit ?? 0) / 10, MIB);
  for (let scale = MIB; ; scale *= 1024) {
    const round = [1, 2, 5, 10, 20, 50, 100, 200, 500].find((count) => count * scale >= wanted);
    if (round) return round * scale;
  }
}
