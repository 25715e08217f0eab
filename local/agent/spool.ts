import { GIB } from '../../shared/bytes.js';
import {
  readMeta,
  shrinkWal,
  sql,
  writeMeta,
  type Database,
  type Schema,
} from '../../shared/sqlite.js';
import { MAX_ROWS, type Report, type UsageColumns } from '../../shared/wire/fields.js';
import type { PackedPolicy } from '../../shared/wire/policy.js';
import { dropDraft, readDraft, writeDraft } from './draft.js';
import { Tally } from './tally.js';

export const SPOOL_SCHEMA: Schema = {
  title: "a Weir agent's state",
  id: 0x57656941,
  migrations: [
    `CREATE TABLE meta (key TEXT PRIMARY KEY, value TEXT NOT NULL) WITHOUT ROWID;

     -- Numbered, perhaps sent, and not acknowledged.
     CREATE TABLE reports (
       run TEXT NOT NULL, seq INTEGER NOT NULL, usage TEXT NOT NULL, UNIQUE (run, seq)
     );

     -- Bytes that wait for a number. They are summed, so an outage costs a row a user and quarter.
     CREATE TABLE backlog (
       quarter INTEGER NOT NULL, unit TEXT NOT NULL, uid TEXT NOT NULL,
       down INTEGER NOT NULL, up INTEGER NOT NULL,
       PRIMARY KEY (quarter, unit, uid)
     ) WITHOUT ROWID;

     -- A copy of a tally that is still open, as JSON. It has one row or none.
     CREATE TABLE draft (usage TEXT NOT NULL);

     CREATE TABLE marks (key TEXT PRIMARY KEY, value TEXT NOT NULL, until_ms INTEGER) WITHOUT ROWID;
     CREATE INDEX marks_by_time ON marks (until_ms) WHERE until_ms IS NOT NULL;`,

    `-- The draft's columns become rows of the backlog.
     WITH sheets AS MATERIALIZED (
       SELECT key AS place, value ->> 'quarter' AS quarter, value ->> 'unit' AS unit, value AS sheet
       FROM draft, json_each(usage)
     )
     INSERT INTO backlog
     SELECT quarter, unit, max(iif(field.key = 'uids', cell.value, NULL)),
       max(iif(field.key = 'down', cell.value, 0)), max(iif(field.key = 'up', cell.value, 0))
     FROM sheets, json_each(sheet) AS field, json_each(iif(field.type = 'array', field.value, '[]')) AS cell
     WHERE true GROUP BY place, cell.key
     ON CONFLICT DO UPDATE SET down = down + excluded.down, up = up + excluded.up;
     DROP TABLE draft;

     -- A tally that is still open: its rows' names in parts, each with the number of sheets and rows
     -- that it adds, and all their bytes as doubles in this machine's byte order.
     CREATE TABLE draft_names (sheets INTEGER NOT NULL, rows INTEGER NOT NULL, names TEXT NOT NULL);
     CREATE TABLE draft_bytes (id INTEGER PRIMARY KEY, bytes BLOB NOT NULL);`,
  ],
};

export const MAX_SPOOL_BYTES = GIB;
/** Past this many marks with a time limit, those nearest to it go early. */
const MAX_TIMED_MARKS = 1_000_000;

export interface Mark {
  readonly value: string | undefined;
  readonly untilMs: number | null;
}

/** An agent's state on disk. Every method that writes belongs inside `transaction`. */
export class Spool {
  constructor(private readonly db: Database) {}

  transaction<Result>(work: () => Result): Result {
    return this.db.transaction(work).immediate();
  }

  /** In the order in which they were made. */
  reports(): Report[] {
    const text = 'SELECT run, seq, usage FROM reports ORDER BY rowid';
    return sql<{ run: string; seq: number; usage: string }>(this.db, text)
      .all()
      .map(({ run, seq, usage }) => ({
        type: 'report',
        run,
        seq,
        usage: JSON.parse(usage) as UsageColumns[],
      }));
  }

  addReport({ run, seq, usage }: Report): void {
    sql(this.db, 'INSERT INTO reports VALUES (?, ?, ?)').run(run, seq, JSON.stringify(usage));
  }

  dropReport({ run, seq }: Report): void {
    sql(this.db, 'DELETE FROM reports WHERE run = ? AND seq = ?').run(run, seq);
  }

  /** Brings the draft up to date with its tally, or drops it. */
  setDraft(tally: Tally | undefined): void {
    if (tally) writeDraft(this.db, tally);
    else dropDraft(this.db);
  }

  draft(): Tally {
    return readDraft(this.db);
  }

  hasBacklog(): boolean {
    return sql(this.db, 'SELECT 1 FROM backlog LIMIT 1').get() !== undefined;
  }

  addToBacklog(usage: Iterable<UsageColumns>): void {
    const add = sql(
      this.db,
      `INSERT INTO backlog VALUES (?, ?, ?, ?, ?)
       ON CONFLICT DO UPDATE SET down = down + excluded.down, up = up + excluded.up`,
    );
    for (const { quarter, unit, uids, down, up } of usage) {
      uids.forEach((uid, i) => add.run(quarter, unit, uid, down[i], up[i]));
    }
  }

  /** Removes the oldest rows, as many as fill so many reports. */
  takeBacklog(reports: number): Tally {
    const rows = sql<Parameters<Tally['add']>>(
      this.db,
      'SELECT * FROM backlog ORDER BY 1, 2, 3 LIMIT ?',
    )
      .raw()
      .all(reports * MAX_ROWS);
    const tally = new Tally();
    for (const row of rows) tally.add(...row);
    const last = rows.at(-1)?.slice(0, 3);
    if (last) sql(this.db, 'DELETE FROM backlog WHERE (quarter, unit, uid) <= (?, ?, ?)').run(last);
    return tally;
  }

  backlogOf(quarter: number): [uid: string, down: number, up: number][] {
    const text = 'SELECT uid, down, up FROM backlog WHERE quarter = ?';
    return sql<[string, number, number]>(this.db, text).raw().all(quarter);
  }

  getMark(key: string): string | undefined {
    return sql<string>(this.db, 'SELECT value FROM marks WHERE key = ?').pluck().get(key);
  }

  setMark(key: string, { value, untilMs }: Mark): void {
    if (value === undefined) sql(this.db, 'DELETE FROM marks WHERE key = ?').run(key);
    else sql(this.db, 'INSERT OR REPLACE INTO marks VALUES (?, ?, ?)').run(key, value, untilMs);
  }

  /** Housekeeping, outside any transaction. */
  tidy(wallMs: number): void {
    sql(
      this.db,
      `DELETE FROM marks WHERE until_ms <= max(?, coalesce((SELECT until_ms FROM marks
         WHERE until_ms IS NOT NULL ORDER BY until_ms DESC LIMIT 1 OFFSET ?), 0))`,
    ).run(wallMs, MAX_TIMED_MARKS);
    shrinkWal(this.db);
  }

  sizeBytes(): number {
    const text = `SELECT (page_count - freelist_count) * page_size
      FROM pragma_page_count, pragma_freelist_count, pragma_page_size`;
    return sql<number>(this.db, text).pluck().get()!;
  }

  savedPolicy(): PackedPolicy | undefined {
    return readMeta<PackedPolicy>(this.db, 'policy');
  }

  savedSkewMs(): number {
    return readMeta<number>(this.db, 'skew_ms') ?? 0;
  }

  save(key: 'policy' | 'skew_ms', value: PackedPolicy | number): void {
    writeMeta(this.db, key, value);
  }
}
