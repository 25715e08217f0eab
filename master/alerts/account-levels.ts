// This file compares one account with its limits and its end date. It does no I/O.
import { LIMITS, termsAfter, type LimitName } from '../../shared/accounts/counters.js';
import type { Account } from '../../shared/accounts/records.js';
import {
  DAY_MS,
  isoTime,
  LAST_QUARTER,
  QUARTER_MS,
  quarterAt,
  within,
} from '../../shared/calendar.js';
import type { WebhookConfig } from '../../shared/config/types.js';
import type { AccountStanding } from '../ledger/account-standing.js';
import { percentReached } from './levels.js';
import { eventId } from './outbox.js';

/** An account that expired longer ago makes no event, as when a webhook is first set up. */
export const EXPIRED_NOTICE_MS = 30 * DAY_MS;

/** The receiver has been told of this threshold in the term's window around the quarter. */
type NotifiedLevel = readonly [termId: string, quarter: number, percent: number];

/** This is what the receiver has been told of an account. */
export type Notified = Partial<Record<LimitName, NotifiedLevel>> & {
  /** The last notice of this end was the one that comes so long before it. */
  expiry?: readonly [expiresMs: number, noticeMs: number];
};

interface CommonFields {
  readonly id: string;
  readonly at: string;
  readonly account: string;
  /** This stays the same when the account is renamed. */
  readonly account_id: string;
  readonly plan: string | null;
  readonly expires_at: string | null;
}

/** A webhook's receiver gets this as the request's body. */
export type AccountEvent = CommonFields &
  (
    | { readonly type: 'account.expiring' | 'account.expired' }
    | {
        readonly type: 'account.nearing' | 'account.reached';
        readonly percent: number;
        readonly window: LimitName;
        readonly used: number;
        readonly limit: number;
        readonly resets_at: string | null;
      }
  );

/** The standing leaves out the account's pool, which has events of its own. */
export interface Reading {
  readonly account: Account;
  readonly standing: AccountStanding;
  readonly atMs: number;
}

/** The account's own limits are spent until this time, unless it is changed. It is 0 if they are not. */
export function spentUntilMs({ account, standing: { term, usage } }: Reading): number {
  let untilMs = 0;
  for (const window of LIMITS) {
    const { used, limit, extra, span } = usage[window];
    if (limit === null || used < limit) continue;
    // A limit of nothing is spent in every window to come.
    if (limit === extra) return Number.MAX_SAFE_INTEGER;
    untilMs = Math.max(untilMs, span.end * QUARTER_MS);
  }
  const [next] = termsAfter(account.terms, term);
  return Math.min(untilMs, next?.fromMs ?? Infinity);
}

/**
 * The account can be charged less than this and reach no further threshold, in the present windows
 * or in later ones, which start empty and without top-ups.
 */
export function bytesToNextThreshold({ standing }: Reading, thresholds: readonly number[]): number {
  let least = Infinity;
  for (const { used, limit, extra } of Object.values(standing.usage)) {
    if (limit === null) continue;
    const reached = percentReached(used, limit, thresholds);
    const next = thresholds.find((percent) => percent > reached) ?? Infinity;
    const inLaterWindow = ((limit - extra) / 100) * thresholds[0]!;
    least = Math.min(least, limit > 0 ? (limit / 100) * next - used : 0, inLaterWindow);
  }
  return Math.floor(least);
}

/** This returns the events that a reading calls for, and updates `notified` to match. */
export function eventsOf(
  reading: Reading,
  notified: Notified,
  { thresholds, expiryNoticesMs }: WebhookConfig,
): AccountEvent[] {
  return [
    ...LIMITS.flatMap((window) => limitEvents(reading, window, notified, thresholds)),
    ...expiryEvents(reading, notified, expiryNoticesMs),
  ];
}

function limitEvents(
  reading: Reading,
  window: LimitName,
  notified: Notified,
  thresholds: readonly number[],
): AccountEvent[] {
  const { term, usage } = reading.standing;
  const { used, carried, limit, span } = usage[window];
  const [termId, quarter = 0, earlier = 0] = notified[window] ?? [];
  const told = termId === term.id && within(span, quarter) ? earlier : 0;
  const reached = limit === null ? 0 : percentReached(used, limit, thresholds);
  const imported = limit === null ? 0 : percentReached(carried, limit, thresholds);
  if (limit === null || reached <= imported) {
    delete notified[window];
    return [];
  }
  if (reached !== told) notified[window] = [term.id, quarterAt(reading.atMs), reached];
  const renews = span.end < LAST_QUARTER;
  return thresholds
    .filter((percent) => percent > Math.max(told, imported) && percent <= reached)
    .map((percent) => ({
      ...commonFields(reading, [term.id, window, span.end, percent, limit]),
      type: percent < 100 ? 'account.nearing' : 'account.reached',
      percent,
      window,
      used,
      limit,
      resets_at: renews ? isoTime(span.end * QUARTER_MS) : null,
    }));
}

/** Only the last term's end counts, so an account that has been renewed gets no notice. */
function expiryEvents(
  reading: Reading,
  notified: Notified,
  noticesMs: readonly number[],
): AccountEvent[] {
  const { account, atMs } = reading;
  const expiresMs = account.terms.at(-1)!.expiresMs ?? Infinity;
  const noticeMs = [...noticesMs, 0].findLast((beforeMs) => atMs >= expiresMs - beforeMs);
  const isNews = expiresMs > account.createdMs && atMs < expiresMs + EXPIRED_NOTICE_MS;
  const [toldEndMs, toldNoticeMs = 0] = notified.expiry ?? [];
  if (toldEndMs !== expiresMs || !isNews) delete notified.expiry;
  if (noticeMs === undefined || !isNews || (notified.expiry && toldNoticeMs <= noticeMs)) return [];
  notified.expiry = [expiresMs, noticeMs];
  const type = noticeMs > 0 ? 'account.expiring' : 'account.expired';
  return [{ ...commonFields(reading, [expiresMs, noticeMs]), type }];
}

function commonFields({ account, atMs }: Reading, identity: readonly unknown[]): CommonFields {
  const { expiresMs } = account.terms.at(-1)!;
  return {
    id: eventId([account.id, ...identity]),
    at: isoTime(atMs),
    account: account.name,
    account_id: account.id,
    plan: account.plan ?? null,
    expires_at: expiresMs === null ? null : isoTime(expiresMs),
  };
}
