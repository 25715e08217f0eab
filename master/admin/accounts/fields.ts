// Every value may also be text, so that a command's options and a spreadsheet's cells need no
// parsers of their own.
import { canonicalClaim, prefixLengthOf } from '../../../shared/accounts/claims.js';
import { faultInPassword } from '../../../shared/accounts/passwords.js';
import { MAX_UIDS_AN_ACCOUNT } from '../../../shared/accounts/records.js';
import { Failure } from '../../../shared/failure.js';
import { HttpError } from '../../../shared/net/http.js';
import { parseInteger, parseSize, parseSwitch } from '../../../shared/text/values.js';
import { shown } from '../../../shared/text/words.js';
import { ANONYMOUS } from '../../../shared/uid.js';
import { MAX_NOTE_LENGTH } from '../../../shared/wire/entry.js';
import { MAX_ZONE, NO_ZONE } from '../../../shared/zone.js';
import * as field from '../http/fields.js';
import { parseExpiry, parseLengthMs } from './lengths.js';

const MAX_CYCLE_DAYS = 366;
export const MAX_LABEL_LENGTH = 64;

function clearable<Value>(parse: (text: string) => Value): field.Clearable<Value> {
  return field.clearable((given) => {
    if (typeof given === 'object') throw new Failure('expected a single value');
    return parse(`${given as string | number | boolean}`.trim().toWellFormed());
  });
}

function checkVisible(text: string, what: string): void {
  if (text === '') throw new Failure(`${what} cannot be empty`);
  if (/[\p{Cc}\p{Bidi_Control}\u200b\ufeff]|^\s|\s$/u.test(text)) {
    throw new Failure(`${what} cannot have an invisible character, or a space at its start or end`);
  }
}

function parseClaim(text: string): string {
  checkVisible(text, 'a UID');
  if (text === '*') throw new Failure('"*" is not a UID; limits for everyone go in the rules');
  if (/^[\d.]+\/\d*$/.test(text) && prefixLengthOf(text) === undefined) {
    throw new Failure(`${shown(text)} is not a range of addresses, such as 10.1.0.0/16`);
  }
  return canonicalClaim(text);
}

export function parseAccountName(text: string): string {
  checkVisible(text, 'a name');
  const name = parseClaim(text);
  if (prefixLengthOf(name) !== undefined) throw new Failure('a range of addresses goes in uids');
  // A URL drops a segment of dots, so no route could reach that account.
  if ([ANONYMOUS, '.', '..'].includes(name)) throw new Failure(`${shown(name)} cannot be a name`);
  return name;
}

/** This reads the name of a new plan or token. */
export function parseLabel(text: string): string {
  checkVisible(text, 'a name');
  if (text.length <= MAX_LABEL_LENGTH && !/^\.\.?$/.test(text)) return text;
  throw new Failure(`expected at most ${MAX_LABEL_LENGTH} characters, and not only dots`);
}

/** A size may have a space before its unit, as people write it. */
export function parseSpacedSize(text: string): number {
  return parseSize(text.replace(/(?<=\d)\s(?=[kmgt]?i?b?$)/i, ''));
}

function parseLimit(text: string): number | 'unlimited' {
  const bytes = parseSpacedSize(text);
  return bytes === Infinity ? 'unlimited' : bytes;
}

function parseUids(given: unknown): string[] {
  const list = typeof given === 'string' ? given.split(/[\s,;]+/).filter(Boolean) : [given].flat();
  const uids = list.map((one) => {
    if (typeof one === 'string' || typeof one === 'number') return parseClaim(String(one));
    throw new Failure('expected a list of UIDs');
  });
  if (uids.length <= MAX_UIDS_AN_ACCOUNT) return [...new Set(uids)];
  throw new Failure(`an account has at most ${MAX_UIDS_AN_ACCOUNT} UIDs; a CIDR counts as one`);
}

function parsePassword(given: unknown): string {
  if (typeof given !== 'string') throw new Failure('expected a string');
  const fault = given === '' ? 'it is empty' : faultInPassword(given);
  if (fault) throw new Failure(fault);
  return given;
}

function parseNote(text: string): string {
  if (text.length <= MAX_NOTE_LENGTH) return text;
  throw new Failure(`it has more than ${MAX_NOTE_LENGTH} characters`);
}

const LIMIT = clearable(parseLimit);
/** Zone 0 is no zone, and overrides a plan's. */
const ZONE = clearable((text) => parseInteger(text, 'a zone', NO_ZONE, MAX_ZONE));
export const SWITCH = clearable(parseSwitch);
export const EXPIRY = clearable(parseExpiry);

const SETTING_FIELDS = {
  total: LIMIT,
  month: LIMIT,
  day: LIMIT,
  quarter: LIMIT,
  reset_day: clearable((text) => parseInteger(text, 'a day of the month', 1, 31)),
  cycle_days: clearable((text) => parseInteger(text, 'a number of days', 1, MAX_CYCLE_DAYS)),
  zone: ZONE,
  exhausted: ZONE,
  starts_on_use: SWITCH,
  note: clearable(parseNote),
};

export const PLAN_FIELDS = { ...SETTING_FIELDS, length: clearable(parseLengthMs) };

export const ACCOUNT_FIELDS = {
  uids: field.clearable(parseUids),
  plan: clearable(parseLabel),
  ...SETTING_FIELDS,
  expires_at: EXPIRY,
  pool: clearable(parseClaim),
  password: field.clearable(parsePassword),
  suspended: SWITCH,
};

export type SettingsInput = Partial<field.Values<typeof SETTING_FIELDS>>;
export type AccountInput = Partial<field.Values<typeof ACCOUNT_FIELDS>>;

/** This throws an HttpError whose message starts with the field's name. */
export function readAccountInput(entries: Iterable<[string, unknown]>): AccountInput {
  return field.readFields(ACCOUNT_FIELDS, entries);
}

/** A name that does not come from a field is refused in the same words. */
export function readName(text: string, parse: (text: string) => string): string {
  try {
    return parse(text);
  } catch (error) {
    throw error instanceof Failure ? new HttpError(400, `name: ${error.message}`) : error;
  }
}
