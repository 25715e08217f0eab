import { IANAZone } from 'luxon';
import { Failure } from '../failure.js';
import { nearest, shown } from '../text/words.js';

/** Node also takes offsets, and abbreviations that it guesses at: its BST is Bangladesh. */
const NOT_IANA = /^([-+\u2212]|(?!UCT|CET|EET|MET|WET|EST|MST|HST|GMT)[A-Z]{2}T$)/i;

/** The name is spelt as in the time zone database, so that servers can compare theirs. */
export function parseTimezone(text: string): string {
  const names = ['UTC', ...Intl.supportedValuesOf('timeZone')];
  const known = names.find((name) => name.toLowerCase() === text.toLowerCase());
  if (known) return known;
  // The list leaves out aliases, such as Asia/Kolkata.
  if (!NOT_IANA.test(text) && IANAZone.isValidZone(text)) return text;
  const city = `/${text.toLowerCase()}`;
  const near =
    names.find((name) => name.toLowerCase().endsWith(city)) ??
    (text.includes('/') && nearest(text, names));
  throw new Failure(
    `unknown time zone ${shown(text)}; ${near ? `did you mean ${near}?` : 'expected an IANA name, such as Europe/Berlin or UTC'}`,
  );
}
