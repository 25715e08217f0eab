// Each server works out three columns of `accounts` for itself: `notified`, `own_spent_until_ms` from
// the account's own limits, and `spent_until_ms`, which is the later of that and its pool's.
import { sql, type Database } from '../../shared/sql.js';
import { addEvent, trimOutbox } from './outbox.js';

export interface AccountLevel {
  readonly id: string;
  readonly ownSpentUntilMs: number;
  /** This is a `Notified` as JSON, or null where that is empty. */
  readonly notified: string | null;
  /** Each event is stored whole, as the body of its request. */
  readonly events: readonly { readonly id: string; readonly at: string }[];
}

export interface StoredAccountLevel extends Omit<AccountLevel, 'id' | 'events'> {
  readonly spentUntilMs: number;
}

export function storedLevelOf(db: Database, id: string): StoredAccountLevel {
  const stored = sql<StoredAccountLevel>(
    db,
    `SELECT own_spent_until_ms AS ownSpentUntilMs, spent_until_ms AS spentUntilMs, notified
     FROM accounts WHERE id = ?`,
  ).get(id);
  return stored ?? { ownSpentUntilMs: 0, spentUntilMs: 0, notified: null };
}

const JOIN_WITH_POOL = `UPDATE accounts SET spent_until_ms = max(own_spent_until_ms,
  coalesce((SELECT own_spent_until_ms FROM accounts AS pool WHERE pool.id = accounts.pool), 0))`;

/** This job stores levels with their events. The result is the number of events that made room. */
export function recordAccountLevels(db: Database, levels: readonly AccountLevel[]): number {
  const update = `UPDATE accounts SET own_spent_until_ms = ?, notified = ? WHERE id = ?`;
  for (const { id, ownSpentUntilMs, notified, events } of levels) {
    const before = storedLevelOf(db, id);
    // The account may have been erased since it was read.
    if (sql(db, update).run(ownSpentUntilMs, notified, id).changes === 0) continue;
    sql(db, `${JOIN_WITH_POOL} WHERE id = ?`).run(id);
    if (before.ownSpentUntilMs !== ownSpentUntilMs)
      sql(db, `${JOIN_WITH_POOL} WHERE pool = ?`).run(id);
    for (const event of events) addEvent(db, event.id, Date.parse(event.at), JSON.stringify(event));
  }
  return trimOutbox(db);
}
