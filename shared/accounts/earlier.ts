// An invoice must not change when an account later gets another plan or another first day. So a
// record keeps what these values were, under the time until which they held.
import type { Allowance } from './records.js';

export const EARLIER_PREFIX = 'until:';
/** A record keeps this many earlier settings, and forgets the oldest. */
export const MAX_EARLIER_SETTINGS = 60;

const NAMES = ['plan', 'resetDay', 'cycleDays'] as const;

export type BillingSettings = Pick<Allowance, 'resetDay' | 'cycleDays'> & {
  readonly plan?: string | null;
};

type Values = Readonly<Record<string, unknown>>;

/** This gives the value that a change must add, which is none if it leaves these settings alone. */
export function earlierValue(before: Values | undefined, change: Values, atMs: number): Values {
  const differs = (name: string): boolean =>
    change[name] !== undefined && change[name] !== (before?.[name] ?? null);
  if (!before || !NAMES.some(differs)) return {};
  const settings = Object.fromEntries(NAMES.map((name) => [name, before[name] ?? null]));
  return { [EARLIER_PREFIX + atMs]: settings };
}

/** These are the times at which the settings changed, in rising order. */
export function changeTimesOf(names: Iterable<string>): number[] {
  return [...names]
    .filter((name) => name.startsWith(EARLIER_PREFIX))
    .map((name) => Number(name.slice(EARLIER_PREFIX.length)))
    .sort((a, b) => a - b);
}

/** This gives the settings that held just before a time, and the time since which they had held. */
export function settingsBefore(
  values: Values,
  atMs: number,
): { settings: BillingSettings; sinceMs: number } {
  const times = changeTimesOf(Object.keys(values));
  const untilMs = times.find((one) => one >= atMs);
  return {
    settings: untilMs === undefined ? values : (values[EARLIER_PREFIX + untilMs] as Values),
    sinceMs: times.findLast((one) => one < atMs) ?? 0,
  };
}
