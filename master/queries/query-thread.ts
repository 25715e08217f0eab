// Lists, searches and rankings read here, so that a million rows never hold up a grant. No query
// keeps a transaction open after it has answered, so a slow client cannot make the WAL grow.
import { parentPort, workerData } from 'node:worker_threads';
import { explainDatabaseError, openForReading, type Database } from '../../shared/sqlite.js';
import { lowerThreadPriority, keepCacheSmall } from '../storage/thread.js';
import { amountsByAgent } from '../storage/account-usage.js';
import { listAccountHistory } from './account-history.js';
import { listExpiring, sweepAccounts } from './account-watch.js';
import {
  countAccounts,
  countAccountsOfPlans,
  findRemovedAccount,
  listAccounts,
} from './accounts.js';
import { listCounters, listCountersOf, rankCounters, searchUids } from './counters.js';
import { listHistory } from './history.js';
import { listEndedCycles } from './invoice.js';
import { listAudit, listShadowHits } from './records.js';
import { lookUpUser } from './users.js';

export const QUERIES = {
  listCounters,
  listCountersOf,
  searchUids,
  rankCounters,
  listHistory,
  listAudit,
  listShadowHits,
  lookUpUser,
  listAccounts,
  countAccounts,
  countAccountsOfPlans,
  findRemovedAccount,
  listAccountHistory,
  amountsByAgent,
  listEndedCycles,
  sweepAccounts,
  listExpiring,
};

export type QueryName = keyof typeof QUERIES;
export type ToQueryThread = { name: QueryName; input: unknown } | 'close';
export type FromQueryThread = { result: unknown } | { error: string };

lowerThreadPriority();
const port = parentPort!;
const db = keepCacheSmall(openForReading(workerData as string));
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
