import { termsAfter, type LimitName } from '../../../shared/accounts/counters.js';
import type { Account } from '../../../shared/accounts/records.js';
import { includesRole } from '../../../shared/accounts/roles.js';
import { isoTime, QUARTER_MS } from '../../../shared/calendar.js';
import { standingOf, type AccountState } from '../../ledger/account-standing.js';
import type { Accounts } from '../../ledger/accounts.js';
import { timeOrNull } from '../../monitoring/agents.js';
import { linkOf } from '../../portal/link.js';
import type { Caller } from '../http/roles.js';
import type { AdminContext } from '../http/route.js';
import { formatLength } from './lengths.js';
import { showSettings, type Settings } from './settings.js';

export interface AccountUsage {
  readonly used: number;
  /** The limit includes top-ups, and is null if there is none. */
  readonly limit: number | null;
  readonly topped_up: number;
  /** This is null for `total`, and for a cycle that has not started. */
  readonly resets_at: string | null;
}

export interface AccountAnswer extends Settings {
  readonly name: string;
  readonly state: AccountState;
  readonly uids: readonly string[];
  readonly plan: string | null;
  readonly pool: string | null;
  readonly suspended: boolean;
  readonly note: string;
  /** The present term started then. This is null while it waits for its first byte. */
  readonly starts_at: string | null;
  /** This field and the next two describe the last term, which may be a renewal that waits. */
  readonly expires_at: string | null;
  readonly length: string | null;
  readonly starts_on_use: boolean;
  readonly next_term: { readonly starts_at: string; readonly expires_at: string | null } | null;
  readonly has_password: boolean;
  readonly created_at: string;
  readonly last_seen_at: string | null;
  /** This is null for a token that may only read, and without a customers' page. */
  readonly link: string | null;
  /** These settings hold, with the plan's filled in. */
  readonly effective: Settings;
  readonly usage: Record<LimitName, AccountUsage>;
}

/** Where two sides of a split made accounts of one name, routes know the newer as `NAME~ID`. */
export function nameOf(accounts: Accounts, { id, name, removed }: Account): string {
  return removed || accounts.byName(name)?.id === id ? name : `${name}~${id}`;
}

export function showAccount(
  context: AdminContext,
  account: Account,
  caller: Caller,
): AccountAnswer {
  const { ledger } = context.server;
  const { accounts } = ledger;
  const { state, term, usage } = standingOf(ledger, account);
  const view = accounts.view(account);
  const pool = account.pool ? accounts.byId(account.pool) : undefined;
  const [next] = termsAfter(account.terms, term);
  const last = account.terms.at(-1)!;
  const usageOf = (window: LimitName): AccountUsage => {
    const { used, limit, extra, span } = usage[window];
    const unstarted = window === 'month' && view.cycleDays !== null && term.startMs === null;
    const resets_at = window === 'total' || unstarted ? null : isoTime(span.end * QUARTER_MS);
    return { used, limit, topped_up: extra, resets_at };
  };
  return {
    name: nameOf(accounts, account),
    state,
    uids: account.uids ?? [],
    plan: account.plan ?? null,
    pool: pool ? nameOf(accounts, pool) : null,
    ...showSettings(account),
    suspended: view.suspended,
    note: account.note ?? '',
    starts_at: timeOrNull(term.startMs),
    expires_at: timeOrNull(last.expiresMs),
    length: last.lengthMs === null ? null : formatLength(last.lengthMs),
    starts_on_use: last.startsOnUse,
    next_term: next
      ? { starts_at: isoTime(next.fromMs), expires_at: timeOrNull(next.expiresMs) }
      : null,
    has_password: Boolean(account.password),
    created_at: isoTime(account.createdMs),
    last_seen_at: timeOrNull(ledger.stored.lastSeenMs(account.id) ?? null),
    link: includesRole(caller.role, 'support') ? linkOf(context.config, account) : null,
    effective: showSettings({
      ...view,
      resetDay: view.cycleDays === null && view.resetDay !== 1 ? view.resetDay : null,
      zone: view.zone || null,
      exhausted: view.exhausted || null,
    }),
    usage: {
      total: usageOf('total'),
      month: usageOf('month'),
      day: usageOf('day'),
      quarter: usageOf('quarter'),
    },
  };
}
