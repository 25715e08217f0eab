// These are the values that each kind of record holds.
import { hash } from 'node:crypto';
import type { AccountView } from '../wire/accounts.js';
import type { LedgerRecord } from '../wire/records.js';
import { NO_ZONE } from '../zone.js';
import type { LimitName } from './counters.js';
import type { TokenRole } from './roles.js';

/** With this bound, a record fits a message. */
export const MAX_UIDS_AN_ACCOUNT = 256;

export const TERM_PREFIX = 'term:';
export const STARTED_PREFIX = 'started:';

/** Null takes the plan's limit. */
export type LimitValue = number | 'unlimited' | null;

/** An account takes each of these from its plan, where its own is null or missing. */
export interface Allowance {
  readonly month?: LimitValue;
  readonly day?: LimitValue;
  readonly quarter?: LimitValue;
  readonly total?: LimitValue;
  readonly resetDay?: number | null;
  readonly cycleDays?: number | null;
  readonly zone?: number | null;
  readonly exhausted?: number | null;
}

export interface Term {
  readonly id: string;
  /** From this time on, bytes count in this term. */
  readonly fromMs: number;
  /** Where this is null, the term ends `lengthMs` after its start, or else never. */
  readonly expiresMs: number | null;
  readonly lengthMs: number | null;
  readonly startsOnUse: boolean;
  /** This usage was brought from another tool. It counts in the total and in the first month. */
  readonly carriedBytes: number;
  /** An import may say more of what it brings, and then the months go by this instead. */
  readonly carried?: Carried;
}

/** The month is the month or cycle around `atMs`. Top-ups had added the extra bytes to the limits. */
export interface Carried {
  readonly atMs: number;
  readonly monthBytes: number;
  readonly monthExtra: number;
  readonly totalExtra: number;
}

export interface AccountValues extends Allowance {
  readonly name: string;
  readonly createdMs: number;
  readonly uids?: readonly string[];
  readonly plan?: string | null;
  /** This is the id of another account. */
  readonly pool?: string | null;
  /** This is a hash. */
  readonly password?: string | null;
  /** This is the secret part of the address of the customer's page. */
  readonly link?: string | null;
  readonly suspended?: boolean;
  readonly note?: string;
  /** These two are for the account's later terms, in place of the plan's. */
  readonly lengthMs?: number | 'never' | null;
  readonly startsOnUse?: boolean | null;
  /** Erasing the account also erases what it used under these names and UIDs, the latest first. */
  readonly formerUids?: readonly string[];
  readonly removed?: true;
  /** An erased account keeps only these two values, so that late reports are erased too. */
  readonly erasedAtMs?: number;
  readonly erasedUids?: readonly string[];
  /** A renewal that was cancelled before it started is null. */
  readonly [term: `term:${string}`]: Term | null;
  readonly [firstUseMs: `started:${string}`]: number;
}

export interface PlanValues extends Allowance {
  /** These two are copied into a term when it is made. */
  readonly lengthMs?: number | null;
  readonly startsOnUse?: boolean | null;
  readonly note?: string;
  readonly removed?: boolean;
}

export interface TokenValues {
  readonly hash: string;
  readonly role: TokenRole;
  readonly createdMs: number;
  readonly removed?: boolean;
}

/** This is a line of the audit. Its key is the id of the request. */
export interface ChangeValues {
  readonly atMs: number;
  readonly actor: string;
  /** This is the name of the token that the request bore. */
  readonly token?: string;
  /** This hash of the request tells a retry from another request with the same id. */
  readonly digest?: string;
  readonly action: string;
  /** This is the id of an account, or the name of a plan or a token. */
  readonly subject: string;
  readonly detail?: unknown;
  /** The account joined this pool. It is an id, so that erasing the pool leaves no name here. */
  readonly pool?: string;
  readonly note?: string;
}

interface ValuesByKind {
  account: AccountValues;
  plan: PlanValues;
  token: TokenValues;
  change: ChangeValues;
}

/** A change has only the values that it sets. A new account needs a name, `createdMs` and a term. */
export type RecordChange = {
  [Kind in keyof ValuesByKind]: { kind: Kind; key: string; values: Partial<ValuesByKind[Kind]> };
}[keyof ValuesByKind];

/** Here `expiresMs` is the end that holds, and `startMs` is null until a term has started on use. */
export type DatedTerm = Term & { readonly startMs: number | null };

export interface Account extends AccountValues {
  readonly id: string;
  /** The terms are in the order of `fromMs`, and there is at least one. */
  readonly terms: readonly DatedTerm[];
}

export type Plan = PlanValues & { readonly name: string };
export type Token = TokenValues & { readonly name: string };

/** The id follows from the request, so that a retry on another server makes the same account. */
export function accountIdFor(requestId: string, name: string): string {
  return hash('sha256', JSON.stringify([requestId, name]), 'hex').slice(0, 20);
}

export function termIdFor(requestId: string): string {
  return hash('sha256', requestId, 'hex').slice(0, 8);
}

/** This gives the value that adds or replaces a term, to be spread into a change. */
export function termValue(term: Term): { [name: `term:${string}`]: Term } {
  const { id, fromMs, expiresMs, lengthMs, startsOnUse, carriedBytes, carried } = term;
  const always = { id, fromMs, expiresMs, lengthMs, startsOnUse, carriedBytes };
  return { [TERM_PREFIX + id]: carried ? { ...always, carried } : always };
}

export function firstUseValue(
  termId: string,
  atMs: number,
): { [name: `started:${string}`]: number } {
  return { [STARTED_PREFIX + termId]: Math.floor(atMs) };
}

export function cancelledTerm({ id }: Term): { [name: `term:${string}`]: null } {
  return { [TERM_PREFIX + id]: null };
}

export function inOrderOfStart(one: Term, other: Term): number {
  return one.fromMs - other.fromMs || (one.id < other.id ? -1 : 1);
}

/** The result is undefined for an erased account, and for one whose first record has not arrived. */
export function accountOf({ key, values }: LedgerRecord): Account | undefined {
  const terms: DatedTerm[] = [];
  for (const name in values) {
    if (!name.startsWith(TERM_PREFIX) || values[name] === null) continue;
    const term = values[name] as Term;
    const firstUseMs = values[STARTED_PREFIX + term.id] as number | undefined;
    const startMs = term.startsOnUse ? (firstUseMs ?? null) : term.fromMs;
    const endMs = startMs === null || term.lengthMs === null ? null : startMs + term.lengthMs;
    terms.push(Object.assign({}, term, { startMs, expiresMs: term.expiresMs ?? endMs }));
  }
  if (terms.length === 0 || !values.name || values.createdMs === undefined) return undefined;
  // A spread is slow for objects of many shapes, and the name of each term makes a new shape.
  return Object.assign(
    { id: key, terms: terms.sort(inOrderOfStart) },
    values as unknown as AccountValues,
  );
}

export function claimsOf(account: Account | undefined): string[] {
  return account && !account.removed ? [...new Set([account.name, ...(account.uids ?? [])])] : [];
}

export function viewOf(account: Account, plan: Allowance = {}): AccountView {
  const limit = (name: LimitName): number | null => {
    const value = account[name] ?? plan[name];
    return typeof value === 'number' ? value : null;
  };
  // An account that gives either kind of month takes neither from its plan.
  const months = (account.resetDay ?? account.cycleDays) ? account : plan;
  return {
    id: account.id,
    plan: account.plan ?? null,
    suspended: account.suspended ?? false,
    month: limit('month'),
    day: limit('day'),
    quarter: limit('quarter'),
    total: limit('total'),
    resetDay: months.resetDay ?? 1,
    cycleDays: months.cycleDays ?? null,
    zone: account.zone ?? plan.zone ?? NO_ZONE,
    exhausted: account.exhausted ?? plan.exhausted ?? NO_ZONE,
    terms: account.terms.map(({ id, fromMs, startMs, expiresMs }) => ({
      id,
      fromMs,
      startMs,
      expiresMs,
    })),
  };
}
