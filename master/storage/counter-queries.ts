import { LAST_QUARTER, QUARTER_MS, type Span, type Windows } from '../../shared/calendar.js';
import { shardsOf, sql, type Database, type Statement } from '../../shared/sql.js';
import type { CounterKey } from '../../shared/uid.js';
import { decodeEntry, type Adjustment } from '../../shared/wire/entry.js';
import { amountsIn, amountsOfTerm, type Amounts } from './account-usage.js';
import { SPAN } from './schema.js';

const NAMES_A_PAGE = 500;

export interface WantedCounter extends CounterKey {
  readonly windows: Windows;
}

export type StoredCounter = [
  month: number,
  day: number,
  quarter: number,
  /** The sums include the journal up to this position. */
  rolledUp: number,
  adjusted: 0 | 1,
];

/** `month` picks the month's rows. A counter that has none has no day or quarter to read. */
function counterQuery(month: string, rolledUp: string): string {
  const ofCounter = '(uid, unit) = (?, ?)';
  const sum = 'total(charged)';
  const sumOf = (span: number): string =>
    `iif(count(*) = 0, 0, (SELECT ${sum} FROM usage WHERE (span, start) = (${span}, ?) AND ${ofCounter}))`;
  return `SELECT ${sum}, ${sumOf(SPAN.day)}, ${sumOf(SPAN.quarter)},
    (${rolledUp}),
    EXISTS (SELECT 1 FROM adjustments WHERE ${ofCounter})
    FROM usage WHERE ${month} AND ${ofCounter}`;
}

/** These are a counter's charged bytes around the quarter of a reset. */
interface StoredAround {
  /** The day is read from its own row, and also from its quarters, which may have been pruned. */
  readonly day: number;
  readonly quartersOfDay: number;
  /** These run from that quarter to the end of its day, and from there to the end of the month. */
  readonly restOfDay: number;
  readonly laterDays: number;
  /** The sums include the journal up to this position. */
  readonly rolledUp: number;
}

const aroundQuery = (rolledUp: string): string => `SELECT total(charged) AS quartersOfDay,
    total(iif(start >= @quarter, charged, 0)) AS restOfDay,
    (SELECT total(charged) FROM usage WHERE (span, start, uid, unit) = (${SPAN.day}, @day, @uid, @unit)) AS day,
    (SELECT total(charged) FROM usage WHERE span = ${SPAN.day} AND (uid, unit) = (@uid, @unit)
      AND start IN (SELECT value FROM json_each(@laterDays))) AS laterDays,
    (${rolledUp}) AS rolledUp
  FROM usage WHERE span = ${SPAN.quarter} AND (uid, unit) = (@uid, @unit)
    AND start IN (SELECT value FROM json_each(@quarters))`;

/** Each counter is read in one statement, so that a rollup can't come between its sums. */
export class CounterReader {
  /** It is true where `preload` is worth calling. */
  readonly readsInBatches: boolean = false;

  private readonly byMonth: Statement<StoredCounter>;
  private readonly byDays: Statement<StoredCounter>;
  private sharing = false;

  /** This query gives the position in this master's journal through which the tables are complete. */
  protected readonly rolledUp: string;

  constructor(
    private readonly db: Database,
    owner?: string,
  ) {
    this.rolledUp =
      owner === undefined
        ? "SELECT value + 0 FROM meta WHERE key = 'folded'"
        : `SELECT coalesce(max(position), 0) FROM folded WHERE owner = '${owner.replaceAll("'", "''")}'`;
    const query = (month: string): Statement<StoredCounter> =>
      sql<StoredCounter>(db, counterQuery(month, this.rolledUp)).raw();
    this.byMonth = query(`span = ${SPAN.month} AND start = ?`);
    this.byDays = query(`span = ${SPAN.day} AND start IN (SELECT value FROM json_each(?))`);
  }

  read(unit: string, uid: string, windows: Windows): StoredCounter {
    if (this.sharing && !this.db.inTransaction) sql(this.db, 'BEGIN').run();
    const calendarMonth = windows.resetDay === 1;
    const month = calendarMonth
      ? windows.monthNumber
      : listOf(windows.firstDayNumber, windows.endDayNumber);
    const { dayNumber: day, quarter } = windows;
    const query = calendarMonth ? this.byMonth : this.byDays;
    return query.get(day, uid, unit, quarter.start, uid, unit, uid, unit, month, uid, unit)!;
  }

  /** A month without an end is the whole term, whose sum outlasts the pruning of its days. */
  readAccount(
    counter: string,
    { month, day, quarter }: Windows,
  ): [...sums: [number, number, number], rolledUp: number] {
    const { db } = this;
    return db.transaction((): [number, number, number, number] => {
      const rolledUp = sql<number>(db, this.rolledUp).pluck().get()!;
      const all = amountsOfTerm(db, counter).charged;
      const within = (span: Span): number => (all === 0 ? 0 : amountsIn(db, counter, span).charged);
      return [
        month.end === LAST_QUARTER ? all : within(month),
        within(day),
        within(quarter),
        rolledUp,
      ];
    })();
  }

  /** The amounts hold the journal's entries up to the position `rolledUp`. */
  readAmounts(counter: string, span: Span): Amounts & { rolledUp: number } {
    const { db } = this;
    const read = db.transaction(() => ({
      ...amountsIn(db, counter, span),
      rolledUp: sql<number>(db, this.rolledUp).pluck().get()!,
    }));
    return read();
  }

  readAround(
    unit: string,
    uid: string,
    { quarter, day, dayNumber, endDayNumber }: Windows,
  ): StoredAround {
    return sql<StoredAround>(this.db, aroundQuery(this.rolledUp)).get({
      unit,
      uid,
      quarter: quarter.start,
      day: dayNumber,
      quarters: listOf(day.start, day.end),
      laterDays: listOf(dayNumber + 1, endDayNumber),
    })!;
  }

  /** Inside `together`, this announces counters that are about to be read. */
  preload(wanted: readonly WantedCounter[]): void {
    void wanted;
  }

  /** The reads in `work` share one transaction, because its locks are a third of a read's cost. */
  together(work: () => void): void {
    if (this.sharing) return work();
    this.sharing = true;
    try {
      work();
    } finally {
      this.sharing = false;
      if (this.db.inTransaction) sql(this.db, 'COMMIT').run();
    }
  }
}

/** SQLite seeks to each number of a JSON list, where it would scan a range. `end` is left out. */
function listOf(start: number, end: number): string {
  return JSON.stringify(Array.from({ length: end - start }, (_, i) => start + i));
}

export function newestQuarter(db: Database): number {
  const text = `SELECT max(start) FROM usage WHERE span = ${SPAN.quarter}`;
  return Math.max(
    ...shardsOf(db).map((shard) => sql<number | null>(shard, text).pluck().get() ?? 0),
  );
}

export function newestAdjustmentMs(db: Database): number {
  return sql<number | null>(db, 'SELECT max(at_ms) FROM adjustments').pluck().get() ?? 0;
}

export function readAdjustments(
  db: Database,
  unit: string,
  uid: string,
  fromQuarter: number,
): Adjustment[] {
  return sql<string>(db, 'SELECT body FROM adjustments WHERE uid = ? AND unit = ? AND at_ms >= ?')
    .pluck()
    .all(uid, unit, fromQuarter * QUARTER_MS)
    .map((body) => decodeEntry<Adjustment>(body));
}

export function findAdjustment(db: Database, id: string): Adjustment | undefined {
  const body = sql<string>(db, 'SELECT body FROM adjustments WHERE id = ?').pluck().get(id);
  return body === undefined ? undefined : decodeEntry<Adjustment>(body);
}

export function adjustedBetween(db: Database, afterMs: number, beforeMs: number): CounterKey[] {
  const text = 'SELECT uid, unit FROM adjustments WHERE at_ms > ? AND at_ms < ?';
  return sql<CounterKey>(db, text).all(afterMs, beforeMs);
}

/** This lists counters with an adjustment, or with usage from a month on. Some come twice or more. */
export function* storedNames(db: Database, monthNumber: number): Generator<CounterKey[]> {
  const used = sql<CounterKey & { start: number }>(
    db,
    `SELECT start, uid, unit FROM usage WHERE (span, start, uid, unit) >= (${SPAN.month}, ?, ?, ?)
     ORDER BY span, start, uid, unit LIMIT ${NAMES_A_PAGE}`,
  );
  const adjusted = sql<CounterKey>(
    db,
    `SELECT DISTINCT uid, unit FROM adjustments WHERE (uid, unit) >= (?, ?)
     ORDER BY uid, unit LIMIT ${NAMES_A_PAGE}`,
  );
  const first = { start: monthNumber, uid: '', unit: '' };
  yield* pagesFrom(first, ({ start, uid, unit }) => used.all(start, uid, unit));
  yield* pagesFrom<CounterKey>(first, ({ uid, unit }) => adjusted.all(uid, unit));
}

/** Each page starts with the last row of the one before. */
function* pagesFrom<Row>(first: Row, read: (first: Row) => Row[]): Generator<Row[]> {
  for (let page = read(first); ; page = read(page.at(-1)!)) {
    yield page;
    if (page.length < NAMES_A_PAGE) return;
  }
}
