import type { Registry } from 'prom-client';
import { every, type Cancel, type Clock } from '../../shared/clock.js';
import { expose } from '../../shared/metrics.js';
import type { QueryRunner } from '../queries/query-runner.js';

const COUNT_EVERY_MS = 15_000;

/** Accounts are counted on a timer, so that a scrape never waits for the query thread. */
export function exposeAccounts(registry: Registry, queries: QueryRunner, clock: Clock): Cancel {
  let counts = { all: 0, suspended: 0, expired: 0, spent: 0 };
  const count = (): void => {
    // After a failure the last counts stay, and the next turn tries again.
    queries.run('countAccounts', clock.wallMs()).then(
      (fresh) => (counts = fresh),
      () => {},
    );
  };
  expose(registry, [
    { name: 'weir_accounts', help: 'Accounts, counted every 15 s.', read: () => counts.all },
    {
      name: 'weir_accounts_limited',
      help: 'Accounts that are suspended, expired or spent. One account may have several causes.',
      label: 'cause',
      read: () => ({ suspended: counts.suspended, expired: counts.expired, spent: counts.spent }),
    },
  ]);
  count();
  return every(clock, COUNT_EVERY_MS, count);
}
