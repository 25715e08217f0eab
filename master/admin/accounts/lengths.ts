import { DateTime } from 'luxon';
import { DAY_MS } from '../../../shared/calendar.js';
import { getOrAdd } from '../../../shared/collections.js';
import { Failure } from '../../../shared/failure.js';
import { shown } from '../../../shared/text/words.js';

const UNIT_MS = { d: DAY_MS, h: 3_600_000, min: 60_000, s: 1000 };
const MAX_LENGTH_DAYS = 36_600;
const YEARS = { first: 2000, last: 2200 };
const LENGTH = /^(\d+) ?(d|h|min|s)(?:(?<=d)ays?|(?<=h)ours?)?$/i;
const DATE = /^(\d{4})-\d\d-\d\d([T ]\d\d:\d\d.*)?$/;

/** A term never ends, lasts for a length, or ends at a date that still needs a time zone. */
export type Expiry = 'never' | { readonly lengthMs: number } | { readonly date: string };

export function parseLengthMs(text: string): number {
  const [, count, unit] = LENGTH.exec(text) ?? [];
  if (!count) {
    const cause = /^\d+ ?(m|mo|months?|y|years?)$/i.test(text)
      ? ': count months and years in days'
      : '';
    throw new Failure(
      `${shown(text)} is not a length${cause}; expected a whole number with d, h, min or s, such as 30d`,
    );
  }
  const ms = Number(count) * UNIT_MS[unit!.toLowerCase() as keyof typeof UNIT_MS];
  if (ms > 0 && ms <= MAX_LENGTH_DAYS * DAY_MS) return ms;
  throw new Failure(`${shown(text)} is out of range; expected from 1s to ${MAX_LENGTH_DAYS}d`);
}

/** `parseLengthMs` reads the result back. */
export function formatLength(ms: number): string {
  const [unit, size] = Object.entries(UNIT_MS).find(([, one]) => ms % one === 0) ?? ['s', 1000];
  return `${Math.round(ms / size)}${unit}`;
}

export function parseExpiry(text: string): Expiry {
  if (text.toLowerCase() === 'never') return 'never';
  if (/^\d+ ?[a-z]+$/i.test(text)) return { lengthMs: parseLengthMs(text) };
  const year = Number(DATE.exec(text)?.[1]);
  const date = text.replace(' ', 'T');
  if (year >= YEARS.first && year <= YEARS.last && endOfDate(date, 'UTC') > 0) return { date };
  const cause = /^\d\d?[./-]\d\d?[./-]\d+/.test(text)
    ? ': write the year first, so that day and month cannot be confused'
    : '';
  throw new Failure(
    `${shown(text)} is not a date or a length${cause}; expected one like 2027-01-31, ` +
      `2027-01-31T09:30, 30d or never, in the years ${YEARS.first} to ${YEARS.last}`,
  );
}

const MAX_CACHED_DATES = 4096;
const ends = new Map<string, number>();

/**
 * A date without a time stands for the end of that day, and a time without an offset is local. The
 * result is NaN for a date that does not exist. It is cached, as an import repeats few dates often.
 */
export function endOfDate(date: string, zone: string): number {
  if (ends.size >= MAX_CACHED_DATES) ends.clear();
  return getOrAdd(ends, `${date} ${zone}`, () => {
    const time = DateTime.fromISO(date, { zone });
    return (date.includes('T') ? time : time.plus({ days: 1 }).startOf('day')).toMillis();
  });
}
