// The table `outbox` holds the events that wait for the receiver. In a cluster, `event_states` lists
// the events that some master has made, and whether they were delivered. Servers exchange that list,
// so that any of them can go on where a master stopped. An event that is only in a replica's outbox
// is that replica's own conclusion, kept in case the master fails before it tells of the event.
import { createHash } from 'node:crypto';
import { sql, type Database } from '../../shared/sql.js';
import type { SharedEvent } from '../../shared/wire/peer.js';

/** Past this size, the oldest events are deleted. */
export const MAX_OUTBOX_EVENTS = 100_000;
/** A server that has missed more deliveries than this may repeat the older ones. */
const MAX_DELIVERIES_KEPT = 100_000;

/** These jobs run on the writer's thread. */
export const OUTBOX_JOBS = { removeEvent, removeOwnEventsBefore, shareEvents, mergeEvents };

export interface OutboxRow {
  readonly position: number;
  readonly id: string;
  readonly body: string;
}

/** The identity uses only what all servers agree on, so that any master gives an event the same id. */
export function eventId(identity: readonly unknown[]): string {
  return createHash('sha256').update(JSON.stringify(identity)).digest('hex').slice(0, 32);
}

/** An event that waits already, or that another server has delivered, is not added. */
export function addEvent(db: Database, id: string, atMs: number, body: string): void {
  sql(
    db,
    `INSERT INTO outbox (id, at_ms, body) SELECT @id, @atMs, @body
     WHERE NOT EXISTS (SELECT 1 FROM outbox WHERE id = @id)
       AND NOT EXISTS (SELECT 1 FROM event_states WHERE id = @id AND delivered = 1)`,
  ).run({ id, atMs: Math.floor(atMs), body });
}

/** The result is the number of old events that had to make room. */
export function trimOutbox(db: Database): number {
  const [oldest, newest] = ['min', 'max'].map(
    (end) => sql<number | null>(db, `SELECT ${end}(position) FROM outbox`).pluck().get() ?? 0,
  );
  if (newest! - oldest! < MAX_OUTBOX_EVENTS) return 0;
  const excess = Math.max(0, countEvents(db) - MAX_OUTBOX_EVENTS);
  return sql(db, 'DELETE FROM outbox ORDER BY position LIMIT ?').run(excess).changes;
}

export function nextEvent(db: Database, after: number): OutboxRow | undefined {
  const text = 'SELECT position, id, body FROM outbox WHERE position > ? ORDER BY position LIMIT 1';
  return sql<OutboxRow>(db, text).get(after);
}

export function countEvents(db: Database): number {
  return sql<number>(db, 'SELECT count(*) FROM outbox').pluck().get()!;
}

/** This reads the states that have changed since a position, for another server. */
export function readStates(
  db: Database,
  after: number,
  count: number,
): { events: SharedEvent[]; through: number } {
  const rows = sql<OutboxRow & { delivered: number; atMs: number | null }>(
    db,
    `SELECT state.position, id, delivered, at_ms AS atMs, body
     FROM event_states AS state LEFT JOIN outbox USING (id)
     WHERE state.position > ? ORDER BY state.position LIMIT ?`,
  ).all(after, count);
  const events = rows.flatMap(({ id, delivered, atMs, body }): SharedEvent[] => {
    if (delivered) return [{ id }];
    return atMs === null ? [] : [{ id, waiting: { atMs, body } }];
  });
  return { events, through: rows.at(-1)?.position ?? after };
}

/** A `refused` event goes to the end of the outbox. With `share`, other servers learn of a delivery. */
function removeEvent(
  db: Database,
  { position, id, refused, share }: OutboxRow & { refused: boolean; share: boolean },
): void {
  const copy =
    'INSERT INTO outbox (id, at_ms, body) SELECT id, at_ms, body FROM outbox WHERE position = ?';
  if (refused) sql(db, copy).run(position);
  else if (share) markDelivered(db, id);
  sql(db, 'DELETE FROM outbox WHERE position = ?').run(position);
}

function removeOwnEventsBefore(db: Database, wallMs: number): void {
  sql(db, 'DELETE FROM outbox WHERE at_ms < ? AND id NOT IN (SELECT id FROM event_states)').run(
    wallMs,
  );
}

/** A master lists the events after a position of its outbox. The result is the last position. */
function shareEvents(db: Database, after: number): number {
  sql(
    db,
    `INSERT OR IGNORE INTO event_states
     SELECT NULL, id, 0 FROM outbox WHERE position > ? ORDER BY position`,
  ).run(after);
  return sql<number | null>(db, 'SELECT max(position) FROM outbox').pluck().get() ?? after;
}

/** A delivery is final, so servers agree in whatever order they hear of an event and its delivery. */
function mergeEvents(db: Database, events: readonly SharedEvent[]): void {
  for (const { id, waiting } of events) {
    const delivered = sql<number>(db, 'SELECT delivered FROM event_states WHERE id = ?');
    const known = delivered.pluck().get(id);
    if (!waiting && known !== 1) markDelivered(db, id);
    else if (waiting && known === undefined) {
      addEvent(db, id, waiting.atMs, waiting.body);
      sql(db, 'INSERT INTO event_states VALUES (NULL, ?, 0)').run(id);
    }
  }
  trimOutbox(db);
}

function markDelivered(db: Database, id: string): void {
  sql(db, 'DELETE FROM outbox WHERE id = ?').run(id);
  sql(db, 'INSERT OR REPLACE INTO event_states VALUES (NULL, ?, 1)').run(id);
}

/** An event takes two positions: one when it is made, and one when it is delivered. */
export function trimStates(db: Database): void {
  sql(
    db,
    `DELETE FROM event_states WHERE position <= (SELECT max(position) FROM event_states) - ?
       AND id NOT IN (SELECT id FROM outbox)`,
  ).run(2 * MAX_DELIVERIES_KEPT);
}
