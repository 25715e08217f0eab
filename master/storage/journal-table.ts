import { MIB } from '../../shared/bytes.js';
import { quarterAt } from '../../shared/calendar.js';
import { getOrAdd } from '../../shared/collections.js';
import { readMeta, shardsOf, sql, writeMeta, type Database } from '../../shared/sql.js';
import {
  applyEntry,
  decodeEntry,
  encodeEntry,
  supersedes,
  type Adjustment,
  type Entry,
  type EntryHandlers,
} from '../../shared/wire/entry.js';
import { partitionsOfShard } from '../../shared/partitions.js';
import { partOf } from '../../shared/report-parts.js';
import type { Count } from '../../shared/zone.js';
import { ACCOUNT, accountIdOf, isAccountUnit } from '../../shared/accounts/counters.js';
import type { Records } from '../../shared/wire/records.js';
import { AccountSums } from './account-usage.js';
import { erasedAtMs, noteLateUsage } from './erasure.js';
import { saveRecords } from './record-tables.js';
import { withLargeCache } from './thread.js';
import { EntrySet } from './entry-set.js';
import { MAX_PENDING_BYTES, UsageSums } from './usage-sums.js';
import { findAdjustment, newestQuarter } from './counter-queries.js';
import { addRuns, dateRuns } from './runs.js';
import { countAt, followCount, followTimezone, readCounts, storedCalendar } from './settings.js';
import { writeUsage, type UsageTable } from './usage-writer.js';

export interface JournalRow {
  /** Positions count from 1 without gaps, and mean nothing on another server. */
  readonly position: number;
  readonly run: string;
  readonly seq: number;
  readonly body: string;
  /** Records go into their tables with the append, so that lists never wait for a rollup. */
  readonly hasRecords?: boolean;
}

const PAGE_ROWS = 64;
const ENTRIES_OF_AN_IMPORT = 10;
const MAX_ACCOUNT_SUMS = 50_000;
const MAX_TRIMMED_AT_ONCE = 50_000;

/** Each rollup uses the same sums again, as the garbage collector is slow to free fresh ones. */
const spareSums = new WeakMap<Database, UsageSums>();

export function rolledUpPosition(db: Database): number {
  return readMeta<number>(db, 'folded')!;
}

export function readJournal(db: Database, after: number, count: number): JournalRow[] {
  const text = 'SELECT * FROM journal WHERE position > ? ORDER BY position LIMIT ?';
  return sql<JournalRow>(db, text).all(after, count);
}

export function* journalAfter(db: Database, after: number): Generator<JournalRow> {
  for (let page; (page = readJournal(db, after, PAGE_ROWS)).length > 0;) {
    yield* page;
    after = page.at(-1)!.position;
  }
}

export function append(db: Database, rows: readonly JournalRow[]): void {
  const isImport = rows.filter(({ hasRecords }) => hasRecords).length > ENTRIES_OF_AN_IMPORT;
  if (isImport) withLargeCache(db, () => appendRows(db, rows));
  else appendRows(db, rows);
}

function appendRows(db: Database, rows: readonly JournalRow[]): void {
  const insert = sql(db, 'INSERT INTO journal VALUES (?, ?, ?, ?)');
  let bytes = readMeta<number>(db, 'journal_bytes')!;
  for (const { position, run, seq, body, hasRecords } of rows) {
    insert.run(position, run, seq, body);
    if (hasRecords) saveRecords(db, decodeEntry<Records>(body).records);
    bytes += Buffer.byteLength(body);
  }
  writeMeta(db, 'journal_bytes', bytes);
}

export function saveAdjustment(db: Database, adjustment: Adjustment): void {
  const { id, atMs, uid, unit } = adjustment;
  if (isAccountUnit(unit) && erasedAtMs(db, accountIdOf(uid)) !== undefined) return;
  const stored = findAdjustment(db, id);
  if (stored && !supersedes(adjustment, stored)) return;
  const insert = sql(db, 'INSERT INTO adjustments VALUES (?, ?, ?, ?, ?)');
  if (stored) sql(db, 'DELETE FROM adjustments WHERE id = ?').run(id);
  insert.run(id, atMs, uid, unit, encodeEntry(adjustment));
}

/** Another `shard` than `db` takes only its own rows of `usage`. All else goes to the first database. */
export function applyRows<Row extends Pick<JournalRow, 'body'>>(
  db: Database,
  table: UsageTable,
  rows: Iterable<Row>,
  wanted: (row: Row, entry: Entry) => boolean,
  { shard = db, pendingBytes = MAX_PENDING_BYTES.own } = {},
): void {
  // This is a little more than a journal lets wait, so that a usual rollup takes one pass.
  const mostBytes = pendingBytes + MIB;
  const calendar = storedCalendar(db);
  const counts = readCounts(db);
  const sums = getOrAdd(spareSums, db, () => new UsageSums());
  sums.clear();
  const accountSums = new AccountSums();
  const write = (): void => {
    writeUsage(shard, table, calendar, sums);
    for (const quarter of sums.quarters.keys()) noteLateUsage(db, quarter, shard);
    accountSums.writeTo(db, table === 'usage' ? 'account_usage' : 'staged_account_usage');
  };
  const isFirst = shard === db;
  const partitions = partitionsOfShard(shardsOf(db), shard);
  const handlers: EntryHandlers = {
    report(report) {
      for (const one of report.usage)
        if (isFirst && one.unit === ACCOUNT) accountSums.add(one, report.agent ?? '');
      for (const one of (partitions.isAll ? report : partOf(report, partitions)).usage) {
        if (one.unit !== ACCOUNT) sums.add(one, one.count ?? countAt(counts, one.quarter));
      }
    },
    // `append` has saved them.
    records: () => {},
    adjustment: (adjustment) => void (isFirst && saveAdjustment(db, adjustment)),
  };
  for (const row of rows) {
    const entry = decodeEntry(row.body);
    if (!wanted(row, entry)) continue;
    applyEntry(entry, handlers);
    if (sums.bytes < mostBytes && accountSums.size < MAX_ACCOUNT_SUMS) continue;
    write();
    sums.clear();
  }
  write();
}

export function rollUp(db: Database): void {
  const rolledUp = new EntrySet();
  const before = rolledUpPosition(db);
  let position = before;
  applyRows(db, 'usage', journalAfter(db, before), (row, entry) => {
    rolledUp.addEntry(entry);
    position = row.position;
    return true;
  });
  if (position === before) return;
  addRuns(db, 'folded', rolledUp);
  writeMeta(db, 'folded', position);
}

export interface Retention {
  /** Every peer has the entries up to here. */
  readonly confirmed: number;
  /** Past this size the oldest entries go anyway, and a peer that lacks them needs a snapshot. */
  readonly maxBytes: number;
}

export function trim(db: Database, { confirmed, maxBytes }: Retention): void {
  const oldest = sql<[number, string, number, number]>(
    db,
    'SELECT position, run, seq, octet_length(body) FROM journal WHERE position <= ? LIMIT ?',
  ).raw();
  const trimmed = new EntrySet();
  let bytes = readMeta<number>(db, 'journal_bytes')!;
  let through = 0;
  for (const [position, run, seq, size] of oldest.iterate(
    rolledUpPosition(db),
    MAX_TRIMMED_AT_ONCE,
  )) {
    if (position > confirmed && bytes <= maxBytes) break;
    trimmed.add(run, seq);
    bytes -= size;
    through = position;
  }
  if (through === 0) return;
  sql(db, 'DELETE FROM journal WHERE position <= ?').run(through);
  addRuns(db, 'trimmed', trimmed);
  writeMeta(db, 'journal_bytes', bytes);
}

export interface StartSettings {
  readonly timezone: string;
  readonly count: Count;
  readonly wallMs: number;
}

/** This job runs at each start, before the server reads anything. */
export function recover(db: Database, { timezone, count, wallMs }: StartSettings): void {
  followCount(db, count, wallMs);
  rollUp(db);
  followTimezone(db, timezone, wallMs);
  dateRuns(db, Math.max(quarterAt(wallMs), newestQuarter(db)));
}
