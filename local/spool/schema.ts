import { createHash } from 'node:crypto';
import { QUARTER_MS } from '../../shared/calendar.js';
import { readMeta } from '../../shared/sql.js';
import type { Database, Schema } from '../../shared/sqlite.js';
import type { PackedPolicy } from '../../shared/wire/policy.js';
import { UsageBatch } from './usage-batch.js';

/** The run of reports that a migration has made starts with this, until the agent's name is added. */
export const MIGRATED_RUN = 'migrated:';

const MIGRATED_A_BATCH = 50_000;

/** Released migrations never change: "tally" is a batch, "draft" its copy, "marks" checkpoints. */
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

    numberTheBacklog,
  ],
};

type OldRow = [quarter: number, unit: string, uid: string, down: number, up: number];

/**
 * This turns the backlog and the draft of version 2 into reports. Their run is a hash of their rows,
 * so two copies of one state make the same reports, and the master counts them once.
 */
function numberTheBacklog(db: Database): void {
  db.exec(`
    -- The latest quarter in the report, and whether a master has confirmed the clock behind it.
    ALTER TABLE reports ADD COLUMN quarter INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE reports ADD COLUMN times_confirmed INTEGER NOT NULL DEFAULT 1;
    ALTER TABLE draft_names RENAME COLUMN sheets TO groups;`);
  addOldDraftToBacklog(db);
  const count = readMeta<PackedPolicy>(db, 'policy')?.header.count ?? 'both';
  const oldest = db
    .prepare<[number], OldRow>('SELECT * FROM backlog ORDER BY 1, 2, 3 LIMIT ?')
    .raw();
  const remove = db.prepare('DELETE FROM backlog WHERE (quarter, unit, uid) <= (?, ?, ?)');
  const insert = db.prepare('INSERT INTO reports VALUES (?, ?, ?, ?, 1)');
  for (let rows; (rows = oldest.all(MIGRATED_A_BATCH)).length > 0;) {
    const run = MIGRATED_RUN + createHash('sha256').update(JSON.stringify(rows)).digest('hex');
    const batch = new UsageBatch({ run, firstSeq: 1, timesConfirmed: true });
    for (const [quarter, unit, uid, down, up] of rows) {
      batch.addToRow(batch.addRow(unit, count, uid), down, up, (quarter + 1) * QUARTER_MS - 1);
    }
    for (const { seq, usage } of batch.reports()) {
      const quarter = Math.max(...usage.map((columns) => columns.quarter));
      insert.run(run, seq, JSON.stringify(usage), quarter);
    }
    remove.run(rows.at(-1)!.slice(0, 3));
  }
  db.exec('DROP TABLE backlog; DELETE FROM draft_names; DELETE FROM draft_bytes');
}

/** A draft of version 2 groups its rows by quarter and unit, and has two numbers for each row. */
function addOldDraftToBacklog(db: Database): void {
  type Group = [quarter: number, unit: string];
  const add = db.prepare(`INSERT INTO backlog VALUES (?, ?, ?, ?, ?)
    ON CONFLICT DO UPDATE SET down = down + excluded.down, up = up + excluded.up`);
  const blob = db.prepare<[], Buffer>('SELECT bytes FROM draft_bytes').pluck().get();
  const bytes = new Float64Array(new Uint8Array(blob ?? []).buffer);
  const groups: Group[] = [];
  let at = 0;
  const parts = db.prepare<[], string>('SELECT names FROM draft_names ORDER BY rowid').pluck();
  for (const text of parts.all()) {
    const [added, groupNumbers, uids] = JSON.parse(text) as [Group[], number[], string[]];
    for (const group of added) groups.push(group);
    uids.forEach((uid, i) => add.run(groups[groupNumbers[i]!], uid, bytes[at++], bytes[at++]));
  }
}
