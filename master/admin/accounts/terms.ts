// These functions make and change the terms of an account. They read nothing but their arguments.
import { termAt, termsAfter } from '../../../shared/accounts/counters.js';
import type { Account, AccountValues, Plan, Term } from '../../../shared/accounts/records.js';
import { isoTime } from '../../../shared/calendar.js';
import { HttpError } from '../../../shared/net/http.js';
import type { AccountInput } from './fields.js';
import { endOfDate, type Expiry } from './lengths.js';
import type { Lookups } from './lookups.js';

type Now = Pick<Lookups, 'nowMs' | 'timezone'>;

/**
 * This is the length that the account's renewals get in place of the plan's. Only the first sale sets
 * one, or three days of grace would shorten every later term. Another plan brings its own.
 */
export function ownLength(
  { expires_at: expiry, plan }: AccountInput,
  before?: Account,
): AccountValues['lengthMs'] {
  if (expiry === 'never') return expiry;
  if (!before) return expiry && 'lengthMs' in expiry ? expiry.lengthMs : undefined;
  const ends = expiry && before.lengthMs === 'never';
  return ends || (plan && plan !== before.plan) ? null : undefined;
}

function expiryOf(length: AccountValues['lengthMs']): Expiry | undefined {
  return typeof length === 'number' ? { lengthMs: length } : (length ?? undefined);
}

/** A length counts from `startMs`, which is null for a term that has not started. */
function ending(
  expiry: Expiry,
  startMs: number | null,
  zone: string,
): Pick<Term, 'expiresMs' | 'lengthMs'> {
  if (expiry === 'never') return { expiresMs: null, lengthMs: null };
  if ('date' in expiry) return { expiresMs: endOfDate(expiry.date, zone), lengthMs: null };
  const { lengthMs } = expiry;
  return { expiresMs: startMs === null ? null : startMs + lengthMs, lengthMs };
}

export function firstTerm(
  { id, carriedBytes }: Pick<Term, 'id' | 'carriedBytes'>,
  input: AccountInput,
  plan: Plan | undefined,
  { nowMs, timezone }: Now,
): Term {
  const startsOnUse = input.starts_on_use ?? plan?.startsOnUse ?? false;
  const expiry = input.expires_at ?? expiryOf(plan?.lengthMs) ?? 'never';
  const end = ending(expiry, startsOnUse ? null : nowMs, timezone);
  return { id, fromMs: nowMs, startsOnUse, carriedBytes, ...end };
}

/**
 * This is the last term as the input changes it. A term that has had traffic keeps its start, so
 * `startsOnUse` is undefined for one.
 */
export function changedTerm(
  account: Account,
  expiry: Expiry | undefined,
  startsOnUse: boolean | undefined,
  { nowMs, timezone }: Now,
): Term {
  const { id, startMs } = account.terms.at(-1)!;
  let term = account[`term:${id}`]!;
  const waits = term.fromMs > nowMs && account.terms.length > 1;
  const awaitsUse = startsOnUse ?? startMs === null;
  if (awaitsUse !== (startMs === null)) {
    term = { ...term, startsOnUse: awaitsUse };
    expiry ??= expiryOf(term.lengthMs);
  }
  if (!expiry) return term;
  const end = ending(expiry, awaitsUse ? null : nowMs, timezone);
  if (waits && (end.expiresMs ?? Infinity) <= term.fromMs) {
    const cause = `a renewal starts at ${isoTime(term.fromMs)}`;
    throw new HttpError(409, `expires_at: ${cause}; give a later end, or cancel that renewal`);
  }
  const endMs = term.expiresMs ?? (awaitsUse ? null : account.terms.at(-1)!.expiresMs);
  // An exported end has whole seconds, and must not count as a change when it is imported.
  const same = Math.floor((endMs ?? NaN) / 1000) * 1000 === end.expiresMs;
  // A new end leaves the length that was sold, which a renewal repeats.
  const lengthMs = end.expiresMs === null ? end.lengthMs : (term.lengthMs ?? end.lengthMs);
  return same ? term : { ...term, expiresMs: end.expiresMs, lengthMs };
}

export interface Renewal {
  readonly id: string;
  readonly from: 'now' | 'end';
  readonly expiry: Expiry | undefined;
}

/** The new term comes first. Terms that were bought in advance follow it, and keep their lengths. */
export function renewedTerms(
  account: Account,
  plan: Plan | undefined,
  { id, from, expiry = usualExpiry(account, plan) }: Renewal,
  { nowMs, timezone }: Now,
): Term[] {
  const before = from === 'end' ? account.terms.at(-1)! : termAt(account.terms, nowMs);
  const startMs = from === 'end' ? before.expiresMs : nowMs;
  if (startMs === null)
    throw new HttpError(409, 'from: the present term has no end; renew it from now');
  const waiting = termsAfter(account.terms, before);
  const startsOnUse =
    from === 'now' && waiting.length === 0 && (account.startsOnUse ?? plan?.startsOnUse ?? false);
  const end = ending(expiry, startsOnUse ? null : startMs, timezone);
  if (end.expiresMs !== null && end.expiresMs <= Math.max(nowMs, startMs)) {
    const cause = end.expiresMs <= nowMs ? 'has passed' : 'is before its start';
    throw new HttpError(
      400,
      `expires_at: the new term would end at ${isoTime(end.expiresMs)}, which ${cause}`,
    );
  }
  // Terms are ordered by their starts, and an end may have been set before the term's own start.
  const fromMs = Math.max(startMs, before.fromMs + 1);
  const term = { id, fromMs, startsOnUse, carriedBytes: 0, ...end };
  if (waiting.length === 0) return [term];
  if (end.expiresMs === null) {
    throw new HttpError(
      409,
      'expires_at: an earlier renewal waits to follow, so this term needs an end',
    );
  }
  return [term, ...movedTo(end.expiresMs, waiting)];
}

/** The terms follow each other, and keep their lengths. */
export function movedTo(startMs: number, terms: readonly Term[]): Term[] {
  const byMs = startMs - terms[0]!.fromMs;
  return terms.map((term) => ({
    ...term,
    fromMs: term.fromMs + byMs,
    expiresMs: term.expiresMs && term.expiresMs + byMs,
  }));
}

function usualExpiry(account: Account, plan: Plan | undefined): Expiry {
  const last = account.terms.at(-1)!;
  const expiry = expiryOf(account.lengthMs ?? plan?.lengthMs ?? last.lengthMs);
  if (expiry || last.expiresMs === null) return expiry ?? 'never';
  throw new HttpError(
    400,
    'expires_at: the last term ends at a date, so give the new one a length or a date',
  );
}
