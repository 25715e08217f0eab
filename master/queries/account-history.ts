import type { WindowName } from '../../shared/calendar.js';
import { sql, type Database } from '../../shared/sql.js';
import { ACCOUNT_SPAN, amountsIn, type Amounts } from '../storage/account-usage.js';
import { storedCalendar } from '../storage/settings.js';
import { rowPageOf, type RowPage } from './paging.js';

/** `start` and `end` are quarters, and `counters` has one counter for each term of the account. */
interface AccountHistoryListing {
  readonly counters: readonly string[];
  readonly by: WindowName;
  readonly start: number;
  readonly end: number;
  readonly count: number;
}

/** A row has a calendar window with usage, which is named by its first quarter. */
export function listAccountHistory(
  db: Database,
  { counters, by, start, end, count }: AccountHistoryListing,
): RowPage<Amounts & { start: number }, { start: number }> {
  const calendar = storedCalendar(db);
  const firstUse = sql<number | null>(
    db,
    `SELECT min(start) FROM account_usage WHERE counter = ? AND span = ${ACCOUNT_SPAN.quarter} AND start >= ?`,
  ).pluck();
  const nextUses = counters.map((counter) => firstUse.get(counter, start) ?? Infinity);
  const rows = [];
  while (rows.length <= count && Math.min(...nextUses) < end) {
    const span = calendar.windowsAt(Math.min(...nextUses))[by];
    const row = { start: span.start, down: 0, up: 0, charged: 0 };
    counters.forEach((counter, place) => {
      if (nextUses[place]! >= span.end) return;
      const amounts = amountsIn(db, counter, span);
      for (const name of ['down', 'up', 'charged'] as const) row[name] += amounts[name];
      nextUses[place] = firstUse.get(counter, span.end) ?? Infinity;
    });
    rows.push(row);
  }
  return rowPageOf(rows, count, (row) => ({ start: row.start }));
}
