import { getOrAdd } from '../../../shared/collections.js';
import { counted } from '../../../shared/text/words.js';

const LENGTHS_MS = { day: 86_400_000, hour: 3_600_000, minute: 60_000 };

const FORMS = {
  minute: { hour: '2-digit', minute: '2-digit' },
  second: { hour: '2-digit', minute: '2-digit', second: '2-digit' },
  moment: { day: 'numeric', month: 'short', hour: '2-digit', minute: '2-digit' },
  dated: { day: 'numeric', month: 'short', year: 'numeric', hour: '2-digit', minute: '2-digit' },
  day: { day: 'numeric', month: 'short' },
  month: { month: 'short', year: 'numeric' },
} satisfies Record<string, Intl.DateTimeFormatOptions>;

/** Making a formatter is slow, and a chart labels hundreds of points at each refresh. */
const formats = new Map<string, Intl.DateTimeFormat>();

export function formatTime(atMs: number, form: keyof typeof FORMS, timeZone: string): string {
  const make = (): Intl.DateTimeFormat =>
    new Intl.DateTimeFormat('en-GB', { ...FORMS[form], timeZone });
  return getOrAdd(formats, `${form} ${timeZone}`, make).format(atMs);
}

/** Days and hours are used only from two on, as "in 30 hours" says more than "in 1 day". */
export function formatWait(waitMs: number): string {
  for (const [noun, lengthMs] of Object.entries(LENGTHS_MS)) {
    const least = noun === 'minute' ? 1 : 2;
    if (waitMs >= least * lengthMs) return `in ${counted(Math.round(waitMs / lengthMs), noun)}`;
  }
  return 'in under a minute';
}

/** The result is UTC midnight of the date that it then is in the time zone. */
export function localDate(atMs: number, timeZone: string): Date {
  const parts = new Intl.DateTimeFormat('en-GB', { timeZone }).formatToParts(atMs);
  const part = (name: string): number => Number(parts.find(({ type }) => type === name)!.value);
  return new Date(Date.UTC(part('year'), part('month') - 1, part('day')));
}
