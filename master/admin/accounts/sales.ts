// These routes sell an account more time or more bytes.
import { randomUUID } from 'node:crypto';
import * as v from 'valibot';
import {
  ACCOUNT,
  accountIdOf,
  counterId,
  isAccountUnit,
  LIMITS,
  PREPAID,
  termAt,
  termsAfter,
  type LimitName,
} from '../../../shared/accounts/counters.js';
import {
  cancelledTerm,
  termIdFor,
  termValue,
  type Account,
  type AccountValues,
  type Term,
} from '../../../shared/accounts/records.js';
import { usualStart } from '../../../shared/accounts/renewal.js';
import { formatBytes } from '../../../shared/bytes.js';
import { isoTime } from '../../../shared/calendar.js';
import { HttpError } from '../../../shared/net/http.js';
import { either, shown } from '../../../shared/text/words.js';
import type { Adjustment } from '../../../shared/wire/entry.js';
import { standingOf } from '../../ledger/account-standing.js';
import type { AdjustmentRequest } from '../../server.js';
import { adjustOnce, bytesField, UNDONE } from '../changes/adjust.js';
import { actorOf, AUDITED, changeOnce } from '../changes/commit.js';
import { warnOfTopupSize } from '../changes/warnings.js';
import * as field from '../http/fields.js';
import { changeRoute, type AdminContext } from '../http/route.js';
import { EXPIRY, parseSpacedSize } from './fields.js';
import { findAccount, lookupsOf, requireAccount } from './lookups.js';
import { accountResult, type AccountResult } from './result.js';
import { movedTo, renewedTerms } from './terms.js';

/** Agents are told of this many terms in advance. */
export const MAX_WAITING_TERMS = 12;

const RENEW = {
  from: v.optional(field.choice(['now', 'end'])),
  expires_at: EXPIRY,
  waiting: v.optional(field.choice(['start', 'cancel'])),
  ...AUDITED,
};

interface TermChange {
  readonly values: Partial<AccountValues>;
  readonly detail: string;
  readonly warning?: string;
}

export const renewRoute = changeRoute(
  '/api/accounts/{name}/renew',
  RENEW,
  async (given, context, call): Promise<AccountResult> => {
    const { from, expires_at, waiting, id, actor, note } = given;
    if (waiting && (from ?? expires_at)) {
      throw new HttpError(400, 'waiting: it makes no new term, so leave out from and expires_at');
    }
    const request = {
      action: 'account.renew',
      id,
      actor,
      note,
      input: [from, expires_at, waiting],
    };
    const warnings: string[] = [];
    const outcome = await changeOnce(context, call, request, (requestId) => {
      const { ledger } = context.server;
      const account = requireAccount(ledger.accounts, call.name);
      const { values, detail, warning } = waiting
        ? changeWaiting(account, waiting, Math.floor(ledger.nowMs()))
        : addTerm(account, { ...given, id: requestId }, context);
      if (warning) warnings.push(warning);
      return {
        subject: account.id,
        detail,
        changes: [{ kind: 'account', key: account.id, values }],
      };
    });
    return accountResult(context, call, outcome, warnings);
  },
  { role: 'support' },
);

function waitingTerms({ terms }: Account, nowMs: number): Term[] {
  return termsAfter(terms, termAt(terms, nowMs));
}

function describeTerm({ fromMs, expiresMs }: Term): string {
  return `from ${isoTime(fromMs)}${expiresMs === null ? '' : ` to ${isoTime(expiresMs)}`}`;
}

function valuesOf(terms: readonly Term[]): Partial<AccountValues> {
  return Object.assign({}, ...terms.map(termValue)) as Partial<AccountValues>;
}

function addTerm(
  account: Account,
  given: field.Values<typeof RENEW> & { id: string },
  context: AdminContext,
): TermChange {
  const { ledger } = context.server;
  const lookups = lookupsOf(context);
  if (waitingTerms(account, lookups.nowMs).length >= MAX_WAITING_TERMS) {
    throw new HttpError(409, `${MAX_WAITING_TERMS} renewals are waiting already`);
  }
  const plan = account.plan ? ledger.accounts.plan(account.plan) : undefined;
  const { term, usage } = standingOf(ledger, account);
  const from =
    given.from ?? usualStart(usage, (account.terms.at(-1)!.expiresMs ?? 0) - lookups.nowMs);
  const renewal = { id: termIdFor(given.id), from, expiry: given.expires_at ?? undefined };
  const terms = renewedTerms(account, plan, renewal, lookups);
  const unused = (usage.total.limit ?? 0) - usage.total.used;
  const loses = from === 'now' && unused > 0 && (term.expiresMs ?? Infinity) > lookups.nowMs;
  const warning = loses
    ? `The old term's unused ${formatBytes(unused)} is not carried over. A top-up can add it.`
    : undefined;
  return { values: valuesOf(terms), detail: describeTerm(terms[0]!), warning };
}

/** This starts the first of the renewals that wait, or cancels the last. */
function changeWaiting(account: Account, verb: 'start' | 'cancel', nowMs: number): TermChange {
  const waiting = waitingTerms(account, nowMs);
  const last = waiting.at(-1);
  if (!last) throw new HttpError(409, `waiting: no renewal of ${shown(account.name)} is waiting`);
  if (verb === 'cancel') {
    return { values: cancelledTerm(last), detail: `cancelled the term ${describeTerm(last)}` };
  }
  const terms = movedTo(Math.max(nowMs, termAt(account.terms, nowMs).fromMs + 1), waiting);
  return { values: valuesOf(terms), detail: `started early, ${describeTerm(terms[0]!)}` };
}

export const topupRoute = changeRoute(
  '/api/accounts/{name}/topup',
  { bytes: bytesField(parseSpacedSize), window: v.optional(field.choice(LIMITS)), ...AUDITED },
  async (values, context, call): Promise<AccountResult> => {
    const { ledger } = context.server;
    const { bytes, id = randomUUID(), actor = actorOf(call), note } = values;
    const warnings: string[] = [];
    const prepare = (): AdjustmentRequest => {
      const account = requireAccount(ledger.accounts, call.name);
      const { term, usage } = standingOf(ledger, account);
      const limited = LIMITS.filter((one) => usage[one].limit !== null);
      const window = values.window ?? limited[0];
      if (!window || !limited.includes(window)) throw nothingToTopUp(account, window, limited);
      if ((term.expiresMs ?? Infinity) <= ledger.nowMs()) {
        throw new HttpError(
          409,
          `the account ${shown(account.name)} has expired, so a top-up would be lost; renew it first`,
        );
      }
      const warning = warnOfTopupSize(window, bytes, usage[window].limit! - usage[window].extra);
      if (warning) warnings.push(warning);
      const counter = { ...counterOf(window), uid: counterId(account.id, term.id) };
      return { type: 'topup', ...counter, bytes, id, actor, note, token: call.caller.name };
    };
    // The account may have been renewed or renamed since the first try.
    const isSame = (earlier: Adjustment): boolean => {
      if (earlier.type !== 'topup' || !isAccountUnit(earlier.unit) || earlier.bytes !== bytes)
        return false;
      const account = ledger.accounts.evenIfRemoved(accountIdOf(earlier.uid));
      const named = findAccount(ledger.accounts, call.name);
      const isTheirs = named
        ? named.id === account?.id
        : [account?.name, ...(account?.formerUids ?? [])].includes(call.name);
      const window = earlier.unit === PREPAID ? 'total' : earlier.window;
      return isTheirs && window === (values.window ?? window);
    };
    const { change, undone, ...outcome } = await adjustOnce(context, id, prepare, isSame);
    if (undone) warnings.push(UNDONE);
    return accountResult(context, call, { ...outcome, subject: accountIdOf(change.uid) }, warnings);
  },
  { role: 'support' },
);

function counterOf(window: LimitName): { unit: string; window: Exclude<LimitName, 'total'> } {
  return window === 'total' ? { unit: PREPAID, window: 'month' } : { unit: ACCOUNT, window };
}

function nothingToTopUp(
  account: Account,
  window: LimitName | undefined,
  limited: readonly LimitName[],
): HttpError {
  const advice =
    limited.length > 0
      ? `top up the ${either(limited)} instead`
      : account.pool
        ? 'top up its pool instead'
        : 'there is nothing to top up';
  return new HttpError(
    409,
    `the account ${shown(account.name)} has no ${window ? `${window} ` : ''}limit; ${advice}`,
  );
}
