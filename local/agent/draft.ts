// A copy on disk of a tally that is still open. It is brought up to date five times a second, so
// each row's name is written once, and only the bytes are written again.
import { sql, type Database } from '../../shared/sqlite.js';
import { Tally, type Sheet } from './tally.js';

/** What a tally has gained since the last part. */
type Names = [sheets: Sheet[], sheetNumbers: number[], uids: string[]];

/** The draft, if there is one, must be of this tally. */
export function writeDraft(db: Database, tally: Tally): void {
  const drafted = 'SELECT total(sheets), total(rows) FROM draft_names';
  const [sheets, rows] = sql<[number, number]>(db, drafted).raw().get()!;
  if (rows < tally.rows) {
    const names: Names = [
      tally.sheets.slice(sheets),
      tally.sheetNumbers.slice(rows),
      tally.uids.slice(rows),
    ];
    const insert = sql(db, 'INSERT INTO draft_names VALUES (?, ?, ?)');
    insert.run(names[0].length, names[2].length, JSON.stringify(names));
  }
  const { buffer, byteOffset, byteLength } = tally.bytes;
  const bytes = Buffer.from(buffer, byteOffset, byteLength);
  sql(db, 'INSERT OR REPLACE INTO draft_bytes VALUES (1, ?)').run(bytes);
}

export function dropDraft(db: Database): void {
  sql(db, 'DELETE FROM draft_names').run();
  sql(db, 'DELETE FROM draft_bytes').run();
}

/** An empty tally if there is no draft. */
export function readDraft(db: Database): Tally {
  const tally = new Tally();
  const blob = sql<Buffer>(db, 'SELECT bytes FROM draft_bytes').pluck().get();
  const bytes = new Float64Array(new Uint8Array(blob ?? []).buffer);
  const sheets: Sheet[] = [];
  for (const text of sql<string>(db, 'SELECT names FROM draft_names ORDER BY rowid')
    .pluck()
    .all()) {
    const [added, sheetNumbers, uids] = JSON.parse(text) as Names;
    for (const sheet of added) sheets.push(sheet);
    uids.forEach((uid, i) => {
      const at = 2 * tally.rows;
      tally.add(...sheets[sheetNumbers[i]!]!, uid, bytes[at]!, bytes[at + 1]!);
    });
  }
  return tally;
}
