import { setTimeout as pause } from 'node:timers/promises';
import { Failure } from '../../shared/failure.js';
import type { PostgresDatabase } from './database.js';
import { LOCKS, WEIR_LOCKS } from './prepare.js';

const POLL_MS = 15;
const WAIT_MS = 30_000;

/**
 * One master at a time checks and makes a change to accounts, so that two cannot give out one name.
 * The locks end with their connection. A waiting master holds the first, so a busy one cannot keep it out.
 */
export async function withChangeLock<Result>(
  db: PostgresDatabase,
  work: () => Promise<Result>,
): Promise<Result> {
  const deadlineMs = performance.now() + WAIT_MS;
  const call = (name: string, lock: number): unknown =>
    db.query(`SELECT ${name}(${WEIR_LOCKS}, ${lock})`).rows[0]![0];
  try {
    for (const lock of [LOCKS.nextChange, LOCKS.change]) {
      while (!call('pg_try_advisory_lock', lock)) {
        if (performance.now() > deadlineMs)
          throw new Failure('another master is in a long change, such as an import; try again');
        await pause(POLL_MS);
      }
    }
    call('pg_advisory_unlock', LOCKS.nextChange);
    return await work();
  } finally {
    try {
      db.query('SELECT pg_advisory_unlock_all()');
    } catch {
      // An error ends the connection, which frees its locks.
    }
  }
}
