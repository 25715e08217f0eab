import { LIMITS, termsAfter } from '../../../shared/accounts/counters.js';
import type { Account } from '../../../shared/accounts/records.js';
import { formatBytes } from '../../../shared/bytes.js';
import { isoTime, QUARTER_MS } from '../../../shared/calendar.js';
import { NO_ZONE } from '../../../shared/zone.js';
import { standingOf } from '../../ledger/account-standing.js';
import type { Ledger } from '../../ledger/ledger.js';

export interface Obstacle {
  readonly effect: 'refuses' | 'slows' | 'none';
  /** The text is whole sentences, written for the operator. */
  readonly text: string;
}

/** This lists why an account, or its pool, refuses or slows requests. A free site is never spent. */
export function accountObstacles(ledger: Ledger, account: Account, isFree = false): Obstacle[] {
  const pool = account.pool ? ledger.accounts.byId(account.pool) : undefined;
  return [
    ...obstaclesOf(ledger, account, `account ${account.name}`, isFree),
    ...(pool ? obstaclesOf(ledger, pool, `pool ${pool.name}`, isFree) : []),
  ];
}

function obstaclesOf(ledger: Ledger, account: Account, whose: string, isFree: boolean): Obstacle[] {
  const { term, usage } = standingOf(ledger, account);
  const { exhausted } = ledger.accounts.view(account);
  const [next] = termsAfter(account.terms, term);
  const found: Obstacle[] = [];
  if (account.suspended) {
    found.push({
      effect: 'refuses',
      text: `The ${whose} is suspended. Requests get 403 until it is resumed.`,
    });
  }
  if (term.expiresMs !== null && term.expiresMs <= ledger.nowMs()) {
    const text = `The ${whose} expired at ${isoTime(term.expiresMs)}. Requests get 403 until it is renewed.`;
    found.push({ effect: 'refuses', text });
  }
  for (const window of LIMITS) {
    const { used, limit, span } = usage[window];
    if (limit === null || used < limit) continue;
    const endMs = Math.min(
      window === 'total' ? Infinity : span.end * QUARTER_MS,
      next?.fromMs ?? Infinity,
    );
    const endsInTerm = endMs < (term.expiresMs ?? Infinity) || next !== undefined;
    const until = endsInTerm ? isoTime(endMs) : 'it is topped up or renewed';
    const outcome =
      exhausted === NO_ZONE ? 'Requests get 429' : `Transfers are slowed to zone ${exhausted}`;
    const spent = `The ${window} limit of the ${whose} is spent (${formatBytes(used)} of ${formatBytes(limit)}).`;
    found.push(
      isFree
        ? { effect: 'none', text: `${spent} This site is free, so it stays open.` }
        : {
            effect: exhausted === NO_ZONE ? 'refuses' : 'slows',
            text: `${spent} ${outcome} until ${until}.`,
          },
    );
  }
  if (next && usage.total.used >= (usage.total.limit ?? Infinity)) {
    found.push({
      effect: 'none',
      text: `A renewal of the ${whose} is waiting. "weir account renew --waiting start" starts it now.`,
    });
  }
  return found;
}
