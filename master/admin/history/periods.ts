import { DateTime } from 'luxon';
import * as v from 'valibot';
import {
  DAY_MS,
  isoTime,
  QUARTER_MS,
  quarterAt,
  resetDayIn,
  type Calendar,
  type Span,
  type WindowName,
} from '../../../shared/calendar.js';
import { Failure } from '../../../shared/failure.js';
import { shown } from '../../../shared/text/words.js';
import { parsed, readFields } from '../http/fields.js';

const FORMS: [RegExp, 'year' | 'month' | 'day' | 'millisecond'][] = [
  [/^\d{4}$/, 'year'],
  [/^\d{4}-\d\d$/, 'month'],
  [/^\d{4}-\d\d-\d\d$/, 'day'],
  [/^\d{4}-\d\d-\d\dT/, 'millisecond'],
];

/** The span has every quarter that the text touches. A time without an offset is local time. */
export function parsePeriod(text: string, timezone: string): Span {
  const length = FORMS.find(([form]) => form.test(text))?.[1];
  const time = DateTime.fromISO(text, { zone: timezone });
  if (!length || !time.isValid) {
    throw new Failure(
      `${shown(text)} is not a date; expected one like 2027-01, 2027-01-31 or 2027-01-31T09:30`,
    );
  }
  return { start: quarterAt(time.toMillis()), end: quarterAt(time.endOf(length).toMillis()) + 1 };
}

export interface Period {
  /** The period is in local time, such as `2027-01`, `2027-01-31` or `2027-01-31T09:30+01:00`. */
  readonly period: string;
  readonly starts_at: string;
}

/** `start` numbers a quarter, a day or a month, as the usage table's column of that name does. */
export function periodOf(calendar: Calendar, window: WindowName, start: number): Period {
  if (window === 'quarter') {
    const local = DateTime.fromMillis(start * QUARTER_MS, { zone: calendar.timezone });
    const period = local.toISO({ suppressSeconds: true, suppressMilliseconds: true })!;
    return { period, starts_at: isoTime(start * QUARTER_MS) };
  }
  const dayNumber = window === 'day' ? start : resetDayIn(start, 1);
  const date = isoTime(dayNumber * DAY_MS);
  return {
    period: date.slice(0, window === 'day' ? 10 : 7),
    starts_at: isoTime(calendar.startOfDay(dayNumber) * QUARTER_MS),
  };
}

/** The dates are read apart from a route's other fields, because they need the server's time zone. */
export function readPeriods(
  given: { from: string | undefined; to: string | undefined },
  timezone: string,
): { from?: Span; to?: Span } {
  const date = v.optional(parsed((text) => parsePeriod(text, timezone)));
  return readFields({ from: date, to: date }, Object.entries(given));
}
