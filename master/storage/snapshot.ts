import { Calendar } from '../../shared/calendar.js';
import { sql, type Database } from '../../shared/sqlite.js';
import { newestQuarterOf, type StoredAdjustment } from '../../shared/wire/entry.js';
import type { ListedRun, SnapshotPage, UsageRow } from '../../shared/wire/peer.js';
import { EntrySet } from './entry-set.js';
import { applyRows, journalAfter } from './journal-table.js';
import { addRuns } from './runs.js';
import { storedCalendar, type CalendarSettings } from './settings.js';
import { moveToCalendar } from './usage-writer.js';

/** A page of this many rows fits a frame even with the longest names. */
const PAGE_ROWS = 500;

type Page = Pick<SnapshotPage, 'usage' | 'adjustments'>;

/** A staged snapshot holds the entries in `runs`, and its days and months follow its own calendar. */
export interface Staged extends CalendarSettings {
  readonly runs: ListedRun[];
  readonly horizon: number;
}

/** The connection must be frozen until the last page is read, or the pages would not agree. */
export function* snapshotPages(db: Database): Generator<Page> {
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
}

export function stage(db: Database, usage: readonly UsageRow[]): void {
  const insert = sql(db, 'INSERT OR REPLACE INTO staged_usage VALUES (?, ?, ?, ?, ?, ?, ?)');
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
  sql(
    db,
    `INSERT INTO usage SELECT * FROM staged_usage WHERE true ON CONFLICT DO UPDATE
     SET down = max(down, excluded.down), up = max(up, excluded.up), charged = max(charged, excluded.charged)`,
  ).run();
  clearStaged(db);
  addRuns(db, 'folded', included);
  addRuns(db, 'trimmed', included);
}
