// These jobs run on the writer's thread. The table `limit_marks` holds the notified levels.
import type { Limit } from '../../rules/decision.js';
import { isoTime, QUARTER_MS, quarterAt, type WindowName } from '../../shared/calendar.js';
import { sql, type Database } from '../../shared/sql.js';
import { shownUid } from '../../shared/uid.js';
import { deleteSome, quarterBefore } from '../storage/prune.js';
import type { Write } from '../storage/store.js';
import { recordAccountLevels } from './account-tables.js';
import { addEvent, eventId, OUTBOX_JOBS, trimOutbox, trimStates } from './outbox.js';

/** Past this size, the oldest hits are deleted. */
const MAX_SHADOW_HITS = 100_000;
/** Levels outlast their windows for the sake of late reports. */
const DAYS_OF_ALERTS = 7;

export const ALERT_JOBS = { ...OUTBOX_JOBS, recordLevels, recordAccountLevels, tidyAlerts };

export interface AlertStore {
  readonly db: Database;
  readonly write: Write<typeof ALERT_JOBS>;
}

/** A level says how one counter stands against one of its limits in one window. */
export interface Level {
  readonly unit: string;
  readonly uid: string;
  readonly window: WindowName;
  readonly effect: Limit['effect'];
  readonly starts: number;
  readonly ends: number;
  /** These are the percentages that make an event, in rising order. */
  readonly thresholds: readonly number[];
  /** This is the highest threshold that the counter has reached, or 0. */
  readonly percent: number;
  readonly usedBytes: number;
  /** The limit includes top-ups. */
  readonly limitBytes: number;
  /** The counter was last reset, or had a change undone, at this time. It is 0 if never. */
  readonly revisedAtMs: number;
  readonly atMs: number;
}

/** A webhook's receiver gets this as the request's body. */
export interface LimitEvent {
  readonly id: string;
  readonly type: 'limit.nearing' | 'limit.reached';
  readonly percent: number;
  readonly at: string;
  readonly unit: string;
  readonly uid: string | null;
  readonly window: WindowName;
  readonly effect: Limit['effect'];
  readonly used: number;
  readonly limit: number;
  readonly resets_at: string;
}

/**
 * A notified level holds for any window with its quarter in it, so a new `reset_day` repeats no
 * event.
 */
const NOTIFIED = `FROM limit_marks WHERE (uid, unit, window, effect) = (@uid, @unit, @window, @effect)
  AND made_in >= @starts AND made_in < @ends`;

export function notifiedPercent(db: Database, level: Level): number {
  return sql<number | null>(db, `SELECT max(percent) ${NOTIFIED}`).pluck().get(level) ?? 0;
}

/**
 * Each threshold that was passed since the notified level gets an event, in the transaction that
 * stores the new level. The result is the number of old events that had to make room.
 */
function recordLevels(db: Database, levels: readonly Level[]): number {
  for (const level of levels) {
    if (level.effect === 'shadow') recordShadowHit(db, level);
    else recordLevel(db, level);
  }
  const newest = 'SELECT max(position) FROM shadow_hits';
  sql(db, `DELETE FROM shadow_hits WHERE position <= (${newest}) - ?`).run(MAX_SHADOW_HITS);
  return trimOutbox(db);
}

/** This job also dates the levels of 0.2.0. It returns true while more rows may have expired. */
function tidyAlerts(
  db: Database,
  { historyDays, wallMs }: { historyDays: number; wallMs: number },
): boolean {
  sql(db, 'UPDATE limit_marks SET made_in = min(ends - 1, ?) WHERE made_in IS NULL').run(
    quarterAt(wallMs),
  );
  trimStates(db);
  return deleteSome(db, [
    ['shadow_hits WHERE ends', quarterBefore(db, historyDays)],
    ['limit_marks WHERE ends', quarterBefore(db, DAYS_OF_ALERTS)],
  ]);
}

function recordLevel(db: Database, level: Level): void {
  const notified = notifiedPercent(db, level);
  if (
    notified === level.percent &&
    (notified === 0 || sql(db, `SELECT 1 ${NOTIFIED} AND ends = @ends`).get(level))
  )
    return;
  const madeIn = Math.max(level.starts, Math.min(quarterAt(level.atMs), level.ends - 1));
  sql(db, `DELETE ${NOTIFIED}`).run(level);
  sql(
    db,
    `INSERT INTO limit_marks VALUES (@ends, @uid, @unit, @window, @effect, @percent, @madeIn)
     ON CONFLICT (ends, uid, unit, window, effect) DO UPDATE SET percent = @percent, made_in = @madeIn`,
  ).run({ ...level, madeIn });
  for (const percent of level.thresholds) {
    if (percent <= notified || percent > level.percent) continue;
    const event = eventOf(level, percent);
    addEvent(db, event.id, level.atMs, JSON.stringify(event));
  }
}

function eventOf(level: Level, percent: number): LimitEvent {
  const { unit, uid, window, effect, ends, limitBytes, revisedAtMs } = level;
  const identity = [unit, uid, window, effect, ends, percent, limitBytes, revisedAtMs];
  return {
    id: eventId(identity),
    type: percent < 100 ? 'limit.nearing' : 'limit.reached',
    percent,
    at: isoTime(level.atMs),
    unit,
    uid: shownUid(uid),
    window,
    effect,
    used: level.usedBytes,
    limit: limitBytes,
    resets_at: isoTime(ends * QUARTER_MS),
  };
}

/** A hit keeps the furthest that the counter went past the limit. */
function recordShadowHit(db: Database, level: Level): void {
  sql(
    db,
    `INSERT INTO shadow_hits (uid, unit, window, starts, ends, limit_bytes, used_bytes, at_ms)
     VALUES (@uid, @unit, @window, @starts, @ends, @limitBytes, @usedBytes, @atMs)
     ON CONFLICT (uid, unit, window, starts) DO UPDATE SET limit_bytes = @limitBytes, used_bytes = @usedBytes
     WHERE @usedBytes - @limitBytes > shadow_hits.used_bytes - shadow_hits.limit_bytes`,
  ).run(level);
}
