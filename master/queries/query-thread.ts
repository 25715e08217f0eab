// Lists, searches and rankings read here, so that a million rows never hold up a grant. No query
// keeps a transaction open after it has answered, so a slow client cannot make the WAL grow.
import { parentPort, workerData } from 'node:worker_threads';
import type { Database } from '../../shared/sql.js';
import { explainDatabaseError } from '../../shared/sqlite.js';
import { openReader, type StorePlace } from '../postgres/open-reader.js';
import { lowerThreadPriority } from '../storage/thread.js';
import { QUERIES, type QueryName } from './queries.js';

export type ToQueryThread = { name: QueryName; input: unknown } | 'close';
export type FromQueryThread = { result: unknown } | { error: string };

lowerThreadPriority();
const port = parentPort!;
const db = openReader(workerData as StorePlace);
const reply = (message: FromQueryThread): void => port.postMessage(message);

port.on('message', (message: ToQueryThread) => {
  if (message === 'close') {
    db.close();
    return port.close();
  }
  const query = QUERIES[message.name] as (db: Database, input: unknown) => unknown;
  try {
    reply({ result: query(db, message.input) });
  } catch (error) {
    reply({ error: explainDatabaseError(error) });
  }
});
