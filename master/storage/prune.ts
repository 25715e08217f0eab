import { DAY_MS, QUARTER_MS, quarterAt } from '../../shared/calendar.js';
import { readMeta, sql, writeMeta, type Database } from '../../shared/sqlite.js';
import { storedCalendar } from './settings.js';
import { SPAN } from './schema.js';

/** A month with a `reset_day` is summed from its days, and so is the one before for late reports. */
const LEAST_DAYS_OF_DAYS = 62;
const LEAST_DAYS_OF_AUDIT = 400;
/** Marks outlast their windows for the sake of late reports, and events wait for a receiver. */
const DAYS_OF_ALERTS = 7;
/** The horizon makes up for downtime at this many times the speed of the monotonic clock. */
const CATCH_UP_SPEED = 2;
/** The horizon gains on the true time while the wall clock is ahead. This is the margin for that. */
const SPARE_DAYS = 1;
const ROWS_A_JOB = 5000;

export interface Pruning {
  readonly wallMs: number;
  /** Monotonic time since the last job. */
  readonly elapsedMs: number;
  readonly historyDays: number;
}

/** A job that removes some of what has expired. It gives true while there may be more. */
export function prune(db: Database, pruning: Pruning): boolean {
  const { historyDays } = pruning;
  const calendar = storedCalendar(db);
  const today = calendar.windowsAt(quarterAt(moveHorizon(db, pruning))).dayNumber;
  const dayAgo = (days: number): number => Math.max(0, today - days - SPARE_DAYS);
  const quarterAgo = (days: number): number => calendar.startOfDay(dayAgo(days));
  const expired: [rows: string, before: number][] = [
    [`usage WHERE span = ${SPAN.quarter} AND start`, quarterAgo(historyDays)],
    [`usage WHERE span = ${SPAN.day} AND start`, dayAgo(Math.max(historyDays, LEAST_DAYS_OF_DAYS))],
    [
      'adjustments WHERE at_ms',
      quarterAgo(Math.max(historyDays, LEAST_DAYS_OF_AUDIT)) * QUARTER_MS,
    ],
    ['shadow_hits WHERE ends', quarterAgo(historyDays)],
    ['limit_marks WHERE ends', quarterAgo(DAYS_OF_ALERTS)],
    ['outbox WHERE at_ms', quarterAgo(DAYS_OF_ALERTS) * QUARTER_MS],
  ];
  let left = ROWS_A_JOB;
  for (const [rows, before] of expired) {
    left -= sql(db, `DELETE FROM ${rows} < ? LIMIT ?`).run(before, left).changes;
  }
  return left === 0;
}

/**
 * The horizon is the time that ages are measured from. It follows the wall clock back at once, and
 * ahead only as time really passes, except over a stretch from which nothing is stored.
 */
function moveHorizon(db: Database, { wallMs, elapsedMs }: Pruning): number {
  const oldestMs = sql<number | null>(
    db,
    `SELECT min(ms) FROM (
       SELECT min(start) * ${DAY_MS} AS ms FROM usage WHERE span = ${SPAN.day}
       UNION ALL SELECT min(at_ms) FROM adjustments)`,
  )
    .pluck()
    .get();
  const fromMs = Math.max(readMeta<number>(db, 'horizon_ms') ?? wallMs, oldestMs ?? wallMs);
  const horizonMs = Math.min(wallMs, fromMs + CATCH_UP_SPEED * elapsedMs);
  writeMeta(db, 'horizon_ms', horizonMs);
  return horizonMs;
}
