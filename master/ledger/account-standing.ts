import type { Terms } from '../../rules/decision.js';
import { ACCOUNT, counterId, PREPAID, termAt } from '../../shared/accounts/counters.js';
import type { Account, DatedTerm } from '../../shared/accounts/records.js';
import { quarterAt, type Span, type WindowName } from '../../shared/calendar.js';
import { carriedInto } from './accounts.js';
import type { Ledger } from './ledger.js';
import { raisedLimit } from './sums.js';

export type AccountState = 'active' | 'spent' | 'expired' | 'suspended';

export interface WindowStanding {
  readonly used: number;
  /** This much of `used` was brought from another tool. */
  readonly carried: number;
  /** The limit includes top-ups, and is null where there is none. */
  readonly limit: number | null;
  /** Top-ups have added this much. */
  readonly extra: number;
  /** The first cycle of a term starts at 0, and the span of `total` has no end to speak of. */
  readonly span: Span;
}

export interface AccountStanding {
  /** An account shares the state of its pool, where that is worse than its own. */
  readonly state: AccountState;
  readonly term: DatedTerm;
  readonly usage: Record<WindowName | 'total', WindowStanding>;
}

const WORST_FIRST = ['suspended', 'expired', 'spent'] as const;

/** The result includes every entry so far. */
export function standingOf(
  ledger: Ledger,
  account: Account,
  atMs = ledger.nowMs(),
): AccountStanding {
  const own = ownStanding(ledger, account, atMs);
  const pool = account.pool ? ledger.accounts.byId(account.pool) : undefined;
  if (!pool) return own;
  const states = [own.state, ownStanding(ledger, pool, atMs).state];
  return { ...own, state: WORST_FIRST.find((state) => states.includes(state)) ?? 'active' };
}

/** This leaves out the account's pool. */
export function ownStanding(ledger: Ledger, account: Account, atMs: number): AccountStanding {
  const term = termAt(account.terms, atMs);
  const limits = ledger.accounts.limitsIn(account, term);
  const read = (unit: string, terms: Terms): ((window: WindowName) => WindowStanding) => {
    const windows = ledger.calendar.windowsAt(quarterAt(atMs), terms.resetDay, terms.cycle);
    const { used, extra } = ledger.readAccount(
      unit,
      counterId(account.id, term.id),
      windows,
      limits,
    );
    return (window) => {
      const bytes = terms.limits.find((limit) => limit.window === window)?.bytes;
      const limit = bytes === undefined ? null : raisedLimit(bytes, extra[window]);
      const carried = window === 'month' ? carriedInto(unit, windows.month, limits).bytes : 0;
      return { used: used[window], carried, limit, extra: extra[window], span: windows[window] };
    };
  };
  const renewing = read(ACCOUNT, limits.renewing);
  const usage = {
    month: renewing('month'),
    day: renewing('day'),
    quarter: renewing('quarter'),
    total: read(PREPAID, limits.prepaid)('month'),
  };
  const holds = {
    suspended: account.suspended,
    expired: atMs >= (term.expiresMs ?? Infinity),
    spent: Object.values(usage).some(({ used, limit }) => used >= (limit ?? Infinity)),
  };
  return { state: WORST_FIRST.find((state) => holds[state]) ?? 'active', term, usage };
}
