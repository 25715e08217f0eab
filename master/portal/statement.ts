// A statement is all that a customer is shown. It has no note, no other UID and no pool's name.
import { ACCOUNT, counterId, termsAfter, type LimitName } from '../../shared/accounts/counters.js';
import type { Account } from '../../shared/accounts/records.js';
import { DAY_MS, isoTime, LAST_QUARTER, QUARTER_MS, quarterAt } from '../../shared/calendar.js';
import type { Span } from '../../shared/calendar.js';
import type { AddressInUse } from '../../shared/wire/shares.js';
import { NO_ZONE, type Count } from '../../shared/zone.js';
import { ownStanding, standingOf, type AccountState } from '../ledger/account-standing.js';
import type { Ledger } from '../ledger/ledger.js';
import { timeOrNull } from '../monitoring/agents.js';
import type { Amounts } from '../storage/account-usage.js';

export const HISTORY_DAYS = 31;

export interface Balance {
  readonly used: number;
  /** The limit includes top-ups, and is null where there is none. */
  readonly limit: number | null;
  readonly resets_at: string | null;
}

/** This address holds one of the account's places in a zone with `addresses=`. */
export interface AddressUse {
  /** It is an IPv4 address, or an IPv6 /64. */
  readonly address: string;
  /** It is null while a transfer is open. */
  readonly free_in_seconds: number | null;
}

export interface Statement {
  readonly name: string;
  readonly state: AccountState;
  /** The state is that of the account's pool. */
  readonly state_of_pool: boolean;
  /** A spent account is slowed and not refused. */
  readonly slows_when_spent: boolean;
  /** This is the end of the last term that has been bought. */
  readonly expires_at: string | null;
  readonly awaits_first_use: boolean;
  readonly timezone: string;
  readonly usage: Record<LimitName, Balance>;
  /** The newest day comes first, and days without traffic are left out. */
  readonly history: readonly (Amounts & { readonly day: string })[];
  /** It is null if the agents could not be asked just now. */
  readonly addresses: readonly AddressUse[] | null;
}

/** `userinfo` is the value of the header Subscription-Userinfo. */
export function statementOf(
  ledger: Ledger,
  account: Account,
  count: Count,
  addresses: Statement['addresses'],
): { statement: Statement; userinfo: string } {
  const nowMs = ledger.nowMs();
  const own = ownStanding(ledger, account, nowMs);
  const { state } = account.pool ? standingOf(ledger, account, nowMs) : own;
  const { term, usage } = own;
  const { expiresMs } = account.terms.at(-1)!;
  const [next] = termsAfter(account.terms, term);
  const balanceOf = (window: LimitName): Balance => {
    const { used, limit, span } = usage[window];
    const endMs = span.end < LAST_QUARTER ? span.end * QUARTER_MS : Infinity;
    const resetsMs = Math.min(endMs, next?.fromMs ?? Infinity);
    return { used, limit, resets_at: resetsMs < Infinity ? isoTime(resetsMs) : null };
  };
  const binding = state === own.state ? account : (ledger.accounts.byId(account.pool!) ?? account);
  const statement: Statement = {
    name: account.name,
    state,
    state_of_pool: state !== own.state,
    slows_when_spent: ledger.accounts.view(binding).exhausted !== NO_ZONE,
    expires_at: timeOrNull(expiresMs),
    awaits_first_use: term.startMs === null,
    timezone: ledger.calendar.timezone,
    usage: {
      total: balanceOf('total'),
      month: balanceOf('month'),
      day: balanceOf('day'),
      quarter: balanceOf('quarter'),
    },
    history: historyOf(ledger, account, nowMs),
    addresses,
  };

  // Clients show `total` less the sum of the two directions, so that sum is what was charged.
  const left = (one: typeof usage.total): number => (one.limit ?? Infinity) - one.used;
  const longer = left(usage.month) < left(usage.total) ? usage.month : usage.total;
  const { used, carried, limit, span } =
    [longer, usage.day, usage.quarter].find((one) => one.limit !== null) ?? longer;
  const { down, up } = amountsIn(ledger, [counterId(account.id, term.id)], span);
  const share = { download: 0, upload: 1, both: up / (down + up || 1) }[count];
  const upload = Math.round((used - carried) * share);
  const expire = Math.floor((expiresMs ?? 0) / 1000);
  // To a client, a total of 0 means that there is no limit.
  const total = limit === null ? 0 : Math.max(1, limit);
  const userinfo = `upload=${upload}; download=${used - upload}; total=${total}; expire=${expire}`;
  return { statement, userinfo };
}

/** An address is listed once, however many agents and zones know it. */
export function addressUses(items: readonly AddressInUse[]): AddressUse[] {
  const freeInMs = new Map<string, number>();
  for (const { address, open, freeInMs: ms } of items) {
    freeInMs.set(address, Math.max(freeInMs.get(address) ?? 0, open > 0 ? Infinity : ms));
  }
  return Array.from(freeInMs, ([address, ms]) => ({
    address,
    free_in_seconds: ms < Infinity ? Math.ceil(ms / 1000) : null,
  })).sort((a, b) => a.address.localeCompare(b.address));
}

function historyOf(ledger: Ledger, { id, terms }: Account, nowMs: number): Statement['history'] {
  const { calendar } = ledger;
  const today = calendar.windowsAt(quarterAt(nowMs)).dayNumber;
  return Array.from({ length: HISTORY_DAYS }, (_, daysAgo) => {
    const day = today - daysAgo;
    const span = { start: calendar.startOfDay(day), end: calendar.startOfDay(day + 1) };
    // An agent that was cut off from its master may have charged a term for a day after its end.
    const counters = terms
      .filter(
        (_, place) => (terms[place + 1]?.fromMs ?? Infinity) > span.start * QUARTER_MS - DAY_MS,
      )
      .map((term) => counterId(id, term.id));
    return { day: isoTime(day * DAY_MS).slice(0, 10), ...amountsIn(ledger, counters, span) };
  }).filter(({ down, up }) => down + up > 0);
}

/** The result includes every entry so far. */
function amountsIn({ stored, journal }: Ledger, counters: readonly string[], span: Span): Amounts {
  const parts = counters.flatMap((counter) => {
    const { rolledUp, ...amounts } = stored.counters.readAmounts(counter, span);
    const pending = journal.pending.filter(({ through }) => through > rolledUp);
    return [amounts, ...pending.flatMap((rollup) => rollup.amountsIn(span, ACCOUNT, counter))];
  });
  const total = (name: keyof Amounts): number => parts.reduce((sum, one) => sum + one[name], 0);
  return { down: total('down'), up: total('up'), charged: total('charged') };
}
