import { createHash } from 'node:crypto';
import { GIB } from '../../shared/bytes.js';
import type { DayStarts } from '../../shared/calendar.js';
import { readMeta, sql, writeMeta } from '../../shared/sql.js';
import { DamagedRead, shrinkWal, type Database } from '../../shared/sqlite.js';
import type { AccountMode } from '../../shared/wire/accounts.js';
import { newestQuarterOf } from '../../shared/wire/entry.js';
import type { Report, StateVersion, UsageColumns } from '../../shared/wire/fields.js';
import type { MasterList } from '../../shared/wire/masters.js';
import type { PackedPolicy } from '../../shared/wire/policy.js';
import { dropOpenBatch, readOpenBatch, writeOpenBatch } from './open-batch.js';
import type { SavedTime } from '../link/master-time.js';
import { MIGRATED_RUN } from './schema.js';
import type { UsageBatch } from './usage-batch.js';

export const MAX_SPOOL_BYTES = GIB;
/** Past this many checkpoints with a time limit, those nearest to it go early. */
const MAX_TIMED_CHECKPOINTS = 1_000_000;
const REPORTS_A_PAGE = 100;
const UNDER_PREFIX = 'FROM marks WHERE key >= @prefix AND key < @prefix || char(0x10ffff)';

export interface Checkpoint {
  readonly value: string | undefined;
  readonly untilMs: number | null;
}

/** An agent keeps these values in `meta`, under these names. */
export interface SavedValues {
  policy: PackedPolicy;
  days: DayStarts | null;
  accounts: AccountMode;
  masters: MasterList | null;
  /** The master's clock was this far ahead of this machine's. */
  skew_ms: number;
  time: SavedTime;
  /** Checkpoints expire by this clock. It runs only while the agent does, so it never jumps. */
  running_ms: number;
  state: StateVersion;
  /** The state was found to be an old copy, and log lines from before this time are in the ledger. */
  counted_through_ms: number;
}

/** Positions follow the order in which the reports were made. */
export interface SpooledReport {
  readonly position: number;
  readonly report: Report;
}

/** The spool is an agent's state on disk. Every method that writes belongs inside `transaction`. */
export class Spool {
  constructor(
    private readonly db: Database,
    private readonly onDamage?: (problem: string) => void,
  ) {}

  transaction<Result>(work: () => Result): Result {
    return this.db.transaction(work).immediate();
  }

  /**
   * Two agents may have migrated equal rows, so the run of those reports also needs the agent's
   * name.
   */
  nameMigratedReports(agentName: string): void {
    const migrated = `run GLOB '${MIGRATED_RUN}*'`;
    if (!sql(this.db, `SELECT 1 FROM reports WHERE ${migrated}`).get()) return;
    const prefix = createHash('sha256').update(agentName).digest('hex').slice(0, 16);
    sql(this.db, `UPDATE reports SET run = ? || run WHERE ${migrated}`).run(prefix);
  }

  reportTotals(): { count: number; bytes: number; lastPosition: number } {
    const text = `SELECT count(*) AS count, total(octet_length(usage)) AS bytes,
      coalesce(max(rowid), 0) AS lastPosition FROM reports`;
    return sql<ReturnType<Spool['reportTotals']>>(this.db, text).get()!;
  }

  reportsAfter(position: number, count: number, condition = 'true'): SpooledReport[] {
    const text = `SELECT rowid, run, seq, usage FROM reports WHERE rowid > ? AND ${condition}
      ORDER BY rowid LIMIT ?`;
    return sql<[number, string, number, string]>(this.db, text)
      .raw()
      .all(position, count)
      .map(([position, run, seq, usage]) => ({
        position,
        report: { type: 'report', run, seq, usage: JSON.parse(usage) as UsageColumns[] },
      }));
  }

  /** A report is unconfirmed if it was made before the first link of its run. */
  unconfirmedReports(): Generator<SpooledReport> {
    return this.reportsWhere('NOT times_confirmed');
  }

  reportsSince(quarter: number): Generator<SpooledReport> {
    return this.reportsWhere(`quarter >= ${quarter}`);
  }

  /** A report replaces any other at its position. The result is its size. */
  putReport({ position, report }: SpooledReport, timesConfirmed: boolean): number {
    const usage = JSON.stringify(report.usage);
    sql(
      this.db,
      `INSERT OR REPLACE INTO reports (rowid, run, seq, usage, quarter, times_confirmed)
       VALUES (?, ?, ?, ?, ?, ?)`,
    ).run(position, report.run, report.seq, usage, newestQuarterOf(report), Number(timesConfirmed));
    return Buffer.byteLength(usage);
  }

  /** This deletes the reports up to a position, and returns their sizes. */
  dropReports(through: number): number[] {
    const text = 'DELETE FROM reports WHERE rowid <= ? RETURNING octet_length(usage)';
    return sql<number>(this.db, text).pluck().all(through);
  }

  setOpenBatch(batch: UsageBatch | undefined): void {
    if (batch) writeOpenBatch(this.db, batch);
    else dropOpenBatch(this.db);
  }

  openBatch(): UsageBatch | undefined {
    return readOpenBatch(this.db);
  }

  /** Checkpoints are stored in the table `marks`. */
  getCheckpoint(key: string): string | undefined {
    return sql<string>(this.db, 'SELECT value FROM marks WHERE key = ?').pluck().get(key);
  }

  /** The list ends early at damage, so that the agent still starts and decides requests. */
  *checkpointsUnder(prefix: string): Generator<string> {
    try {
      yield* sql<string>(this.db, `SELECT value ${UNDER_PREFIX}`).pluck().iterate({ prefix });
    } catch (error) {
      if (!(error instanceof DamagedRead) || !this.onDamage) throw error;
      this.onDamage(error.message);
    }
  }

  setCheckpoint(key: string, { value, untilMs }: Checkpoint): void {
    if (value === undefined) sql(this.db, 'DELETE FROM marks WHERE key = ?').run(key);
    else sql(this.db, 'INSERT OR REPLACE INTO marks VALUES (?, ?, ?)').run(key, value, untilMs);
  }

  dropCheckpoints(prefix: string): void {
    sql(this.db, `DELETE ${UNDER_PREFIX}`).run({ prefix });
  }

  /** This deletes expired checkpoints and shrinks the log. It must run outside any transaction. */
  tidy(runningMs: number): void {
    sql(
      this.db,
      `DELETE FROM marks WHERE until_ms <= max(?, coalesce((SELECT until_ms FROM marks
         WHERE until_ms IS NOT NULL ORDER BY until_ms DESC LIMIT 1 OFFSET ?), 0))`,
    ).run(runningMs, MAX_TIMED_CHECKPOINTS);
    shrinkWal(this.db);
  }

  sizeBytes(): number {
    const text = `SELECT (page_count - freelist_count) * page_size
      FROM pragma_page_count, pragma_freelist_count, pragma_page_size`;
    return sql<number>(this.db, text).pluck().get()!;
  }

  saved<Key extends keyof SavedValues>(key: Key): SavedValues[Key] | undefined {
    return readMeta<SavedValues[Key]>(this.db, key);
  }

  save(values: Partial<SavedValues>): void {
    for (const [key, value] of Object.entries(values)) writeMeta(this.db, key, value);
  }

  private *reportsWhere(condition: string): Generator<SpooledReport> {
    let position = 0;
    for (let page; (page = this.reportsAfter(position, REPORTS_A_PAGE, condition)).length > 0;) {
      yield* page;
      position = page.at(-1)!.position;
    }
  }
}
