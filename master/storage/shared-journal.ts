// These jobs replace those of `journal-table.ts` where many masters share a ledger. The database
// replicates itself, so an entry leaves the journal as soon as it is rolled up.
import { MANY_ROWS, shardsOf, sql, type Database } from '../../shared/sql.js';
import { decodeEntry, type Entry } from '../../shared/wire/entry.js';
import type { Records } from '../../shared/wire/records.js';
import { EntrySet } from './entry-set.js';
import { applyRows, type JournalRow } from './journal-table.js';
import { writeRows } from './many-rows.js';
import { saveRecords } from './record-tables.js';
import { addRuns } from './runs.js';
import { MAX_PENDING_BYTES } from './usage-sums.js';

const PAGE_ROWS = 256;

export function appendTo(db: Database, owner: string, rows: readonly JournalRow[]): void {
  const text = `INSERT INTO journals SELECT ?, * FROM ${MANY_ROWS} AS entries WHERE true ON CONFLICT DO NOTHING`;
  writeRows(
    db,
    text,
    rows.map(({ position, body }) => [position, body]),
    owner,
  );
  for (const { body, hasRecords } of rows) {
    if (hasRecords) saveRecords(db, decodeEntry<Records>(body).records);
  }
}

/**
 * Any master may roll up a fenced one's journal, and several may try at once. Each database notes how
 * far it has come in the transaction that adds the usage, so a rollup that failed midway can go on.
 */
export function rollUpJournal(db: Database, owner: string): void {
  if (!sql(db, 'SELECT 1 FROM journals WHERE owner = ? LIMIT 1').get(owner)) return;
  const rolledUp = new EntrySet();
  const rollUpInto = (shard: Database): number => {
    // The update changes nothing, and takes the lock that keeps two rollups apart.
    const lock = `INSERT INTO folded VALUES (?, 0)
      ON CONFLICT (owner) DO UPDATE SET position = folded.position RETURNING position`;
    let through = sql<number>(shard, lock).pluck().get(owner)!;
    const note = ({ position }: Row, entry: Entry): boolean => {
      if (shard === db) rolledUp.addEntry(entry);
      through = position;
      return true;
    };
    applyRows(db, 'usage', entriesAfter(db, owner, through), note, {
      shard,
      pendingBytes: MAX_PENDING_BYTES.shared,
    });
    sql(shard, 'UPDATE folded SET position = ? WHERE owner = ?').run(through, owner);
    return through;
  };
  const through = rollUpInto(db);
  for (const shard of shardsOf(db).slice(1)) shard.transaction(() => rollUpInto(shard)).immediate();
  addRuns(db, 'folded', rolledUp);
  sql(db, 'DELETE FROM journals WHERE owner = ? AND position <= ?').run(owner, through);
}

/** A master is removed only after its journal is rolled up, and its id is never used again. */
export function forgetOldJournals(db: Database): void {
  for (const shard of shardsOf(db)) {
    const owners = sql<string>(shard, 'SELECT owner FROM folded').pluck().all();
    const known = sql<string>(db, 'SELECT id FROM masters').pluck().all();
    for (const owner of owners.filter((one) => !known.includes(one))) {
      sql(shard, 'DELETE FROM folded WHERE owner = ?').run(owner);
    }
  }
}

/** These masters have entries on disk that the usage tables lack. */
export function journalOwners(db: Database): string[] {
  const text = 'SELECT id FROM masters WHERE EXISTS (SELECT 1 FROM journals WHERE owner = id)';
  return sql<string>(db, text).pluck().all();
}

type Row = Pick<JournalRow, 'position' | 'body'>;

export function* entriesAfter(db: Database, owner: string, after: number): Generator<Row> {
  const read = sql<Row>(
    db,
    `SELECT position, body FROM journals WHERE owner = ? AND position > ? ORDER BY position LIMIT ${PAGE_ROWS}`,
  );
  for (let page; (page = read.all(owner, after)).length > 0; after = page.at(-1)!.position)
    yield* page;
}
