// The open batch has a copy on disk, which tables and keys call `draft`. It is saved five times a
// second, so each row's name is written once, and only the numbers are written again.
import { readMeta, sql, writeMeta } from '../../shared/sql.js';
import type { Database } from '../../shared/sqlite.js';
import { UsageBatch, type BatchIdentity, type RowGroup } from './usage-batch.js';

/** Each save adds the names that the batch has gained since the last one. */
type Names = [groups: RowGroup[], groupNumbers: number[], uids: string[]];

/** Any copy that is on disk already must be of this same batch. */
export function writeOpenBatch(db: Database, batch: UsageBatch): void {
  const saved = 'SELECT total(groups), total(rows) FROM draft_names';
  const [groups, rows] = sql<[number, number]>(db, saved).raw().get()!;
  if (rows === 0) writeMeta(db, 'draft', batch.identity);
  if (rows < batch.rows) {
    const names: Names = [
      batch.groups.slice(groups),
      batch.groupNumbers.slice(rows),
      batch.uids.slice(rows),
    ];
    const insert = sql(db, 'INSERT INTO draft_names VALUES (?, ?, ?)');
    insert.run(names[0].length, names[2].length, JSON.stringify(names));
  }
  const { buffer, byteOffset, byteLength } = batch.values;
  const bytes = Buffer.from(buffer, byteOffset, byteLength);
  sql(db, 'INSERT OR REPLACE INTO draft_bytes VALUES (1, ?)').run(bytes);
}

export function dropOpenBatch(db: Database): void {
  sql(db, 'DELETE FROM draft_names').run();
  sql(db, 'DELETE FROM draft_bytes').run();
}

export function readOpenBatch(db: Database): UsageBatch | undefined {
  const blob = sql<Buffer>(db, 'SELECT bytes FROM draft_bytes').pluck().get();
  if (!blob) return undefined;
  const batch = new UsageBatch(readMeta<BatchIdentity>(db, 'draft')!);
  const values = new Float64Array(new Uint8Array(blob).buffer);
  // A copy from before accounts has no surcharges, so its rows are narrower.
  const width =
    values.length / sql<number>(db, 'SELECT total(rows) FROM draft_names').pluck().get()!;
  const groups: RowGroup[] = [];
  const parts = sql<string>(db, 'SELECT names FROM draft_names ORDER BY rowid').pluck().all();
  for (const text of parts) {
    const [added, groupNumbers, uids] = JSON.parse(text) as Names;
    for (const group of added) groups.push(group);
    uids.forEach((uid, i) => {
      const row = batch.addRow(...groups[groupNumbers[i]!]!, uid);
      const [down, up, atMs, surcharge] = values.subarray(width * row, width * (row + 1));
      batch.addToRow(row, down!, up!, atMs!, undefined, surcharge);
    });
  }
  return batch;
}
