// These jobs replace those of `journal-table.ts` where many masters share a ledger. The database
// replicates itself, so an entry leaves the journal as soon as it is rolled up.
import { sql, type Database } from '../../shared/sqlite.js';
import { decodeEntry } from '../../shared/wire/entry.js';
import type { Records } from '../../shared/wire/records.js';
import { EntrySet } from './entry-set.js';
import { applyRows, type JournalRow } from './journal-table.js';
import { saveRecords } from './record-tables.js';
import { addRuns } from './runs.js';

const PAGE_ROWS = 256;

export function appendTo(db: Database, owner: string, rows: readonly JournalRow[]): void {
  const insert = sql(db, 'INSERT INTO journals VALUES (?, ?, ?) ON CONFLICT DO NOTHING');
  for (const { position, body, hasRecords } of rows) {
    insert.run(owner, position, body);
    if (hasRecords) saveRecords(db, decodeEntry<Records>(body).records);
  }
}

/** Any master may roll up a fenced one's journal, and several may try at once. */
export function rollUpJournal(db: Database, owner: string): void {
  const before = sql<number>(
    db,
    'INSERT INTO folded VALUES (?, 0) ON CONFLICT (owner) DO UPDATE SET position = folded.position RETURNING position',
  )
    .pluck()
    .get(owner)!;
  const rolledUp = new EntrySet();
  let through = before;
  applyRows(db, 'usage', entriesAfter(db, owner, before), ({ position }, entry) => {
    rolledUp.addEntry(entry);
    through = position;
    return true;
  });
  if (through === before) return;
  addRuns(db, 'folded', rolledUp);
  sql(db, 'UPDATE folded SET position = ? WHERE owner = ?').run(through, owner);
  sql(db, 'DELETE FROM journals WHERE owner = ? AND position <= ?').run(owner, through);
}

/** These masters have entries on disk that the usage tables lack. */
export function journalOwners(db: Database): string[] {
  const text = 'SELECT id FROM masters WHERE EXISTS (SELECT 1 FROM journals WHERE owner = id)';
  return sql<string>(db, text).pluck().all();
}

type Row = Pick<JournalRow, 'position' | 'body'>;

function* entriesAfter(db: Database, owner: string, after: number): Generator<Row> {
  const read = sql<Row>(
    db,
    `SELECT position, body FROM journals WHERE owner = ? AND position > ? ORDER BY position LIMIT ${PAGE_ROWS}`,
  );
  for (let page; (page = read.all(owner, after)).length > 0; after = page.at(-1)!.position)
    yield* page;
}
