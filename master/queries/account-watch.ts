// These queries find the few accounts among many that the watcher of alerts has to look at.
import { accountOf, viewOf, type Account, type Allowance } from '../../shared/accounts/records.js';
import { getOrAdd } from '../../shared/collections.js';
import { sql, type Database } from '../../shared/sql.js';
import type { LedgerRecord } from '../../shared/wire/records.js';
import { readRecord } from '../storage/record-tables.js';
import { SORT_VALUES } from './accounts.js';

/** These are the times after the first, up to and including the second. */
export type Interval = readonly [afterMs: number, throughMs: number];

interface Sweep {
  readonly afterRow: number;
  readonly rows: number;
  /** This is the lowest threshold. */
  readonly percent: number;
  readonly expiring: Interval;
}

/** An account is left out if its whole term's usage is below the threshold of its smallest limit. */
export function sweepAccounts(
  db: Database,
  { afterRow, rows, percent, expiring: [afterMs, throughMs] }: Sweep,
): { ids: string[]; next: number | undefined } {
  const found = sql<[row: number, id: string, used: number, body: string | null]>(
    db,
    `SELECT rowid, id, used, CASE WHEN spent_until_ms > 0 OR own_spent_until_ms > 0 OR notified IS NOT NULL
       OR (expires_ms > @afterMs AND expires_ms <= @throughMs)
       OR (SELECT own_spent_until_ms FROM accounts AS pool WHERE pool.id = accounts.pool) > 0
       THEN NULL ELSE body END
     FROM accounts WHERE rowid > @afterRow ORDER BY rowid LIMIT @rows`,
  )
    .raw()
    .all({ afterRow, rows, afterMs, throughMs });
  const plans = new Map<string, Allowance>();
  const leastLimitOf = (account: Account): number => {
    const name = account.plan ?? '';
    const plan = getOrAdd(plans, name, () => readRecord(db, 'plan', name)?.values ?? {});
    const { month, day, quarter, total } = viewOf(account, plan);
    return Math.min(...[month, day, quarter, total].map((limit) => limit ?? Infinity));
  };
  const matters = (used: number, body: string): boolean =>
    used >=
    Math.floor((leastLimitOf(accountOf(JSON.parse(body) as LedgerRecord)!) / 100) * percent);
  return {
    ids: found.filter(([, , used, body]) => !body || matters(used, body)).map(([, id]) => id),
    next: found.length < rows ? undefined : found.at(-1)![0],
  };
}

/** The result has at most `count` ids for each interval. */
export function listExpiring(
  db: Database,
  { intervals, count }: { intervals: readonly Interval[]; count: number },
): string[] {
  const text = `SELECT id FROM accounts INDEXED BY accounts_by_expires
    WHERE ${SORT_VALUES.expires} > ? AND ${SORT_VALUES.expires} <= ? LIMIT ?`;
  const within = sql<string>(db, text).pluck();
  return intervals.flatMap((interval) => within.all(...interval, count));
}
