// Stored usage follows the time zone and `count`, so a change of either is recorded here.
import { Calendar, quarterAt, type EarlierZones } from '../../shared/calendar.js';
import { readMeta, shardsOf, sql, writeMeta, type Database } from '../../shared/sql.js';
import type { Count } from '../../shared/zone.js';
import { SPAN } from './schema.js';
import { moveToCalendar } from './usage-writer.js';

/** A ledger keeps each `count` that it has had, with the quarter when it began. The newest is last. */
export type CountHistory = readonly (readonly [fromQuarter: number, count: Count])[];

/** Past this many changes of a setting, the oldest are forgotten. */
const MAX_CHANGES = 200;

const CHARGED_COLUMNS: Record<Count, string> = {
  both: 'down + up',
  download: 'down',
  upload: 'up',
};

const calendars = new WeakMap<Database, { key: string; calendar: Calendar }>();

export function readCalendar(db: Database): Calendar {
  return new Calendar(
    readMeta<string>(db, 'timezone') ?? 'UTC',
    readMeta<EarlierZones>(db, 'earlier_zones'),
  );
}

/** Stored days and months follow this calendar. Callers share it, and must not change it. */
export function storedCalendar(db: Database): Calendar {
  const calendar = readCalendar(db);
  const key = JSON.stringify([calendar.timezone, calendar.earlierZones]);
  if (calendars.get(db)?.key !== key) calendars.set(db, { key, calendar });
  return calendars.get(db)!.calendar;
}

export function readCounts(db: Database): CountHistory {
  return readMeta<CountHistory>(db, 'counts') ?? [];
}

/** Agents of 0.2.0 report no `count`, so their bytes take the one that held in their quarter. */
export function countAt(counts: CountHistory, quarter: number): Count {
  return counts.findLast(([from]) => from <= quarter)?.[1] ?? counts[0]?.[1] ?? 'both';
}

/** This notes the `count` from now on. Usage of 0.2.0 has none stored, and takes the first one. */
export function followCount(db: Database, count: Count, wallMs: number): void {
  const counts = readCounts(db);
  if (counts.at(-1)?.[1] === count) return;
  if (counts.length === 0) db.exec(`UPDATE usage SET charged = ${CHARGED_COLUMNS[count]}`);
  writeMeta(db, 'counts', [...counts, [quarterAt(wallMs), count]].slice(-MAX_CHANGES));
}

/**
 * This takes on another time zone. Every day that has begun keeps its start, so no window that has
 * ended changes, and no running one opens afresh. The running day ends at the new zone's midnight.
 */
export function followTimezone(db: Database, timezone: string, wallMs: number): void {
  const before = storedCalendar(db);
  if (before.timezone === timezone) return;
  const lastDay = before.windowsAt(quarterAt(wallMs)).dayNumber;
  const earlier = before.earlierZones.filter(([day]) => day < lastDay);
  const zone = before.earlierZones[earlier.length]?.[1] ?? before.timezone;
  const isEmpty = !shardsOf(db).some((shard) =>
    sql(shard, `SELECT 1 FROM usage WHERE span = ${SPAN.month} LIMIT 1`).get(),
  );
  const earlierZones = isEmpty ? [] : [...earlier, [lastDay, zone] as const].slice(-MAX_CHANGES);
  setCalendar(db, { timezone, earlierZones });
}

export interface CalendarSettings {
  readonly timezone: string;
  readonly earlierZones: EarlierZones;
}

export function setCalendar(db: Database, { timezone, earlierZones }: CalendarSettings): void {
  const [from, to] = [storedCalendar(db), new Calendar(timezone, earlierZones)];
  moveToCalendar(db, 'usage', from, to);
  // The other databases commit before the first, so each notes the move, and never makes it twice.
  const move = JSON.stringify([from.timezone, from.earlierZones, timezone, earlierZones]);
  for (const shard of shardsOf(db).slice(1)) {
    shard
      .transaction(() => {
        if (readMeta(shard, 'calendar_move') !== move) moveToCalendar(shard, 'usage', from, to);
        writeMeta(shard, 'calendar_move', move);
      })
      .immediate();
  }
  writeMeta(db, 'timezone', timezone);
  writeMeta(db, 'earlier_zones', earlierZones);
}
