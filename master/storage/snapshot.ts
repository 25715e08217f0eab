import { Calendar } from '../../shared/calendar.js';
import { sql, type Database } from '../../shared/sql.js';
import { newestQuarterOf, type StoredAdjustment } from '../../shared/wire/entry.js';
import type { AccountUsageRow, ListedRun, SnapshotPage, UsageRow } from '../../shared/wire/peer.js';
import { accountIdOf } from '../../shared/accounts/counters.js';
import { ACCOUNT_SPAN, refreshUsedOf } from './account-usage.js';
import { repeatErasures } from './erasure.js';
import { recordPages } from './record-tables.js';
import { EntrySet } from './entry-set.js';
import { applyRows, journalAfter } from './journal-table.js';
import { addRuns } from './runs.js';
import { storedCalendar, type CalendarSettings } from './settings.js';
import { moveToCalendar } from './usage-writer.js';

/** A page of this many rows fits a frame even with the longest names. */
const PAGE_ROWS = 500;

type Page = Pick<SnapshotPage, 'usage' | 'adjustments' | 'records' | 'accountUsage'>;

/** A staged snapshot holds the entries in `runs`, and its days and months follow its own calendar. */
export interface Staged extends CalendarSettings {
  readonly runs: ListedRun[];
  readonly horizon: number;
}

/** The connection must be frozen until the last page is read, or the pages would not agree. */
export function* snapshotPages(db: Database): Generator<Page> {
  for (const records of recordPages(db)) yield { usage: [], adjustments: [], records };
  const accountsAfter = sql<AccountUsageRow>(
    db,
    `SELECT * FROM account_usage WHERE (counter, span, start, agent) > (?, ?, ?, ?)
     ORDER BY counter, span, start, agent LIMIT ${PAGE_ROWS}`,
  ).raw();
  let accountUsage = accountsAfter.all('', 0, 0, '');
  for (
    ;
    accountUsage.length > 0;
    accountUsage = accountsAfter.all(accountUsage.at(-1)!.slice(0, 4))
  ) {
    yield { usage: [], adjustments: [], accountUsage };
  }
  const usageAfter = sql<UsageRow>(
    db,
    `SELECT * FROM usage WHERE (span, start, uid, unit) > (?, ?, ?, ?)
     ORDER BY span, start, uid, unit LIMIT ${PAGE_ROWS}`,
  ).raw();
  let usage = usageAfter.all(-1, 0, '', '');
  for (; usage.length > 0; usage = usageAfter.all(usage.at(-1)!.slice(0, 4))) {
    yield { usage, adjustments: [] };
  }
  const adjustmentsAfter = sql<[number, string]>(
    db,
    `SELECT rowid, body FROM adjustments WHERE rowid > ? ORDER BY rowid LIMIT ${PAGE_ROWS / 2}`,
  ).raw();
  let rows = adjustmentsAfter.all(0);
  for (; rows.length > 0; rows = adjustmentsAfter.all(rows.at(-1)![0])) {
    yield { usage: [], adjustments: rows.map(([, body]) => JSON.parse(body) as StoredAdjustment) };
  }
}

export function clearStaged(db: Database): void {
  sql(db, 'DELETE FROM staged_usage').run();
  sql(db, 'DELETE FROM staged_account_usage').run();
}

export function stage(db: Database, usage: readonly UsageRow[]): void {
  const insert = sql(db, 'INSERT OR REPLACE INTO staged_usage VALUES (?, ?, ?, ?, ?, ?, ?)');
  for (const row of usage) insert.run(row);
}

export function stageAccountUsage(db: Database, usage: readonly AccountUsageRow[]): void {
  const insert = sql(
    db,
    'INSERT OR REPLACE INTO staged_account_usage VALUES (?, ?, ?, ?, ?, ?, ?, ?)',
  );
  for (const row of usage) insert.run(row);
}

/**
 * This merges the staged snapshot, which holds the entries `runs`. The journal must be rolled up.
 *
 * This server's own entries that the snapshot lacks are added to it, and then each row takes the
 * higher of the two values. That is exact when all those entries are still in the journal, and it
 * never counts a byte twice when they are not.
 */
export function installStaged(
  db: Database,
  { runs, horizon, timezone, earlierZones }: Staged,
): void {
  const included = new EntrySet(runs, horizon);
  moveToCalendar(db, 'staged_usage', new Calendar(timezone, earlierZones), storedCalendar(db));
  applyRows(
    db,
    'staged_usage',
    journalAfter(db, 0),
    ({ run, seq }, entry) => !included.has(run, seq) && newestQuarterOf(entry) >= horizon,
  );
  const higher = (table: string, columns: string[]): void => {
    const each = columns.map((column) => `${column} = max(${column}, excluded.${column})`);
    sql(
      db,
      `INSERT INTO ${table} SELECT * FROM staged_${table} WHERE true ON CONFLICT DO UPDATE SET ${each.join(', ')}`,
    ).run();
  };
  higher('usage', ['down', 'up', 'charged']);
  higher('account_usage', ['down', 'up', 'charged', 'last_ms']);
  const counters = `SELECT counter FROM staged_account_usage WHERE span = ${ACCOUNT_SPAN.term}`;
  for (const one of sql<string>(db, counters).pluck().all()) refreshUsedOf(db, accountIdOf(one));
  repeatErasures(db);
  clearStaged(db);
  addRuns(db, 'folded', included);
  addRuns(db, 'trimmed', included);
}
