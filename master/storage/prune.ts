import { PREPAID } from '../../shared/accounts/counters.js';
import { DAY_MS, QUARTER_MS, quarterAt } from '../../shared/calendar.js';
import type { Cancel, Clock } from '../../shared/clock.js';
import { readMeta, shardsOf, sql, writeMeta, type Database } from '../../shared/sql.js';
import { storedCalendar } from './settings.js';
import { SPAN } from './schema.js';

/** A month with a `reset_day` is summed from its days, and so is the one before for late reports. */
const LEAST_DAYS_OF_DAYS = 62;
const LEAST_DAYS_OF_AUDIT = 400;
/** The horizon makes up for downtime at this many times the speed of the monotonic clock. */
const CATCH_UP_SPEED = 2;
/** The horizon gains on the true time while the wall clock is ahead. This is the margin for that. */
const SPARE_DAYS = 1;
const ROWS_A_JOB = 5000;
const PRUNE_EVERY_MS = 60_000;
/** A large pruning pauses between its jobs, so that reports get the disk most of the time. */
const BUSY_PAUSE_MS = 100;

export interface Pruning {
  readonly wallMs: number;
  /** This much monotonic time has passed since the last job. */
  readonly elapsedMs: number;
  readonly historyDays: number;
}

/** Each job removes only some of what has expired, and returns true while there may be more. */
export function prune(db: Database, pruning: Pruning): boolean {
  const { historyDays } = pruning;
  moveHorizon(db, pruning);
  const auditFromMs = quarterBefore(db, Math.max(historyDays, LEAST_DAYS_OF_AUDIT)) * QUARTER_MS;
  const usage: [rows: string, before: number][] = [
    [`usage WHERE span = ${SPAN.quarter} AND start`, quarterBefore(db, historyDays)],
    [
      `usage WHERE span = ${SPAN.day} AND start`,
      dayBefore(db, Math.max(historyDays, LEAST_DAYS_OF_DAYS)),
    ],
  ];
  const others: [rows: string, before: number][] = [
    // A top-up of an account's total lasts for its term, however long that is.
    [`adjustments WHERE unit <> '${PREPAID}' AND at_ms`, auditFromMs],
    ['changes WHERE at_ms', auditFromMs],
    ['erasures WHERE due = 0 AND through', auditFromMs / QUARTER_MS],
  ];
  const isMore = shardsOf(db).map((shard) => deleteSome(shard, usage));
  return deleteSome(db, others) || isMore.includes(true);
}

export function quarterBefore(db: Database, days: number): number {
  return storedCalendar(db).startOfDay(dayBefore(db, days));
}

function dayBefore(db: Database, days: number): number {
  const { dayNumber } = storedCalendar(db).windowsAt(
    quarterAt(readMeta<number>(db, 'horizon_ms') ?? 0),
  );
  return Math.max(0, dayNumber - days - SPARE_DAYS);
}

/** Rows go where a column is below a value. The result is true while there may be more. */
export function deleteSome(
  db: Database,
  expired: readonly [rows: string, before: number][],
): boolean {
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
function moveHorizon(db: Database, { wallMs, elapsedMs }: Pruning): void {
  const oldestMs = sql<number | null>(
    db,
    `SELECT min(ms) FROM (
       SELECT CAST(min(start) AS BIGINT) * ${DAY_MS} AS ms FROM usage WHERE span = ${SPAN.day}
       UNION ALL SELECT min(at_ms) FROM adjustments) AS oldest`,
  )
    .pluck()
    .get();
  const fromMs = Math.max(readMeta<number>(db, 'horizon_ms') ?? wallMs, oldestMs ?? wallMs);
  const horizonMs = Math.min(wallMs, fromMs + CATCH_UP_SPEED * elapsedMs);
  writeMeta(db, 'horizon_ms', horizonMs);
}

export function keepPruning(
  clock: Clock,
  run: (elapsedMs: number, done: (more: boolean) => void) => void,
): Cancel {
  let lastMs = clock.monotonicMs();
  let cancel: Cancel | undefined;
  let stopped = false;
  const step = (): void => {
    const elapsedMs = clock.monotonicMs() - lastMs;
    lastMs += elapsedMs;
    run(elapsedMs, (more) => {
      if (!stopped) cancel = clock.after(more ? BUSY_PAUSE_MS : PRUNE_EVERY_MS, step);
    });
  };
  step();
  return () => {
    stopped = true;
    cancel?.();
  };
}
