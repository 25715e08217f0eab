import { amountsByAgent } from '../storage/account-usage.js';
import { listAccountHistory } from './account-history.js';
import { listExpiring, sweepAccounts } from './account-watch.js';
import {
  countAccounts,
  countAccountsOfPlans,
  findRemovedAccount,
  listAccounts,
} from './accounts.js';
import { listEndedCycles } from './invoice.js';
import { listAudit, listShadowHits } from './records.js';
import { USAGE_QUERIES } from './sharded.js';

/** These are all the long reads. Each input and result is copied between threads. */
export const QUERIES = {
  ...USAGE_QUERIES,
  listAudit,
  listShadowHits,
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
