import type { Calendar } from '../../shared/calendar.js';
import { MANY_ROWS, sql, type Database } from '../../shared/sql.js';
import { writeRows } from './many-rows.js';
import type { UsageSums } from './usage-sums.js';
import { SPAN } from './schema.js';

export type UsageTable = 'usage' | 'staged_usage';

const addTo = (table: UsageTable): string => `ON CONFLICT (span, start, uid, unit) DO UPDATE
  SET down = ${table}.down + excluded.down, up = ${table}.up + excluded.up, charged = ${table}.charged + excluded.charged`;

/** This adds sums to a usage table in key order, which is many times faster than any other. */
export function writeUsage(
  db: Database,
  table: UsageTable,
  calendar: Calendar,
  usage: UsageSums,
): void {
  // A failed job is undone whole, so OR FAIL spares SQLite a copy of each page for the statement.
  const text = `INSERT OR FAIL INTO ${table} SELECT spans.*, sums.*
    FROM (VALUES (${SPAN.quarter}, ?), (${SPAN.day}, ?), (${SPAN.month}, ?)) AS spans
    CROSS JOIN ${MANY_ROWS} AS sums WHERE true ${addTo(table)}`;
  for (const [quarter, sums] of usage.quarters) {
    const { dayNumber, monthNumber } = calendar.windowsAt(quarter);
    writeRows(db, text, sums.sorted(), quarter, dayNumber, monthNumber);
  }
}

export function moveToCalendar(
  db: Database,
  table: UsageTable,
  from: Calendar,
  to: Calendar,
): void {
  const sameZones = JSON.stringify(from.earlierZones) === JSON.stringify(to.earlierZones);
  if (from.timezone === to.timezone && sameZones) return;
  const next = sql<number | null>(
    db,
    `SELECT min(start) FROM ${table} WHERE span = ${SPAN.quarter} AND start > ?`,
  ).pluck();
  const shift = sql(
    db,
    `INSERT INTO ${table} SELECT @span, @start, uid, unit, down * @sign, up * @sign, charged * @sign
     FROM ${table} WHERE span = ${SPAN.quarter} AND start = @quarter ${addTo(table)}`,
  );
  for (let quarter = next.get(-1); typeof quarter === 'number'; quarter = next.get(quarter)) {
    const [before, after] = [from.windowsAt(quarter), to.windowsAt(quarter)];
    for (const [span, old, now] of [
      [SPAN.day, before.dayNumber, after.dayNumber],
      [SPAN.month, before.monthNumber, after.monthNumber],
    ]) {
      if (old === now) continue;
      shift.run({ span, start: old, sign: -1, quarter });
      shift.run({ span, start: now, sign: 1, quarter });
    }
  }
  sql(db, `DELETE FROM ${table} WHERE span > ${SPAN.quarter} AND down = 0 AND up = 0`).run();
}
