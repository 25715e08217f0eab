import type { Database } from '../../shared/sql.js';
import { openForReading } from '../../shared/sqlite.js';
import { keepCacheSmall } from '../storage/thread.js';
import { connect } from './database.js';
import { connectionName, type PostgresPlace } from './runner.js';

const QUERY_WAIT_MS = 60_000;

/** A store's place is the path of its SQLite file, or its databases in PostgreSQL. */
export type StorePlace = string | PostgresPlace;

/** A thread that makes long reads opens either kind of store with this. */
export function openReader(place: StorePlace): Database {
  if (typeof place === 'string') return keepCacheSmall(openForReading(place));
  const name = `${connectionName(place.owner)} queries`;
  return connect(place.targets, { name, timeoutMs: QUERY_WAIT_MS });
}
