import type { Logger } from 'pino';
import type { Registry } from 'prom-client';
import { systemClock } from '../../shared/clock.js';
import type { MasterConfig } from '../../shared/config/types.js';
import type { Teardown } from '../../shared/daemon/teardown.js';
import { Failure } from '../../shared/failure.js';
import { expose } from '../../shared/metrics.js';
import type { QueryRunner } from '../queries/query-runner.js';
import type { Server } from '../server.js';
import { keepPruning } from '../storage/prune.js';
import { ensureToken, readToken } from '../token-file.js';
import { AccountWatcher } from './account-watcher.js';
import { countEvents } from './outbox.js';
import { WebhookSender } from './sender.js';
import { EventSharing } from './sharing.js';
import type { AlertStore } from './tables.js';
import { LimitWatcher } from './watcher.js';

const SECRET = 'webhook secret';

interface AlertContext {
  readonly config: MasterConfig;
  readonly server: Server;
  readonly store: AlertStore;
  readonly queries: QueryRunner;
  readonly metrics: Registry;
  readonly log: Logger;
}

/** Hits of shadow rules and spent accounts are always recorded, and events are sent only with a `webhook`. */
export function startAlerts(context: AlertContext, teardown: Teardown): void {
  const { config, server, store, queries, metrics, log } = context;
  const { webhook, historyDays } = config;
  teardown.defer(
    keepPruning(systemClock, (_, done) =>
      store.write('tidyAlerts', { historyDays, wallMs: Date.now() }, done),
    ),
  );
  let droppedEvents = 0;
  const dropped = (events: number): void => {
    if (events > 0 && droppedEvents === 0) {
      log.error('the webhook outbox is full, and its oldest events are being dropped');
    }
    droppedEvents += events;
  };
  teardown.add(new LimitWatcher(server.ledger, store, queries, webhook?.thresholds, dropped, log));
  teardown.add(new AccountWatcher(server.ledger, store, queries, webhook, dropped, log));
  if (!webhook) return;

  if (!webhook.secretFile && config.servers.length > 1) {
    log.warn('each server signs events with a secret of its own; give webhook a secret_file=');
  }
  const secret = webhook.secretFile
    ? readToken(webhook.secretFile, SECRET)
    : ensureToken(`${config.dbPrefix}webhook.secret`, SECRET);
  const receiver = { url: new URL(webhook.url), secret };
  const sender = teardown.add(new WebhookSender(server, store, receiver, log));
  const { cluster } = server;
  if (cluster.peers.length > 0) {
    cluster.replication.events = teardown.add(new EventSharing(cluster, store));
  }
  let waiting = 0;
  const countWaiting = (): number => {
    try {
      if (!server.partitions || server.ready) waiting = countEvents(store.db);
    } catch (error) {
      // The other metrics are needed most while the database is away, so the last count stays.
      if (!(error instanceof Failure)) throw error;
    }
    return waiting;
  };
  expose(metrics, [
    {
      name: 'weir_webhook_attempts_total',
      help: 'Attempts to deliver an event: delivered or failed.',
      label: 'result',
      read: () => sender.totals,
    },
    {
      name: 'weir_webhook_events_waiting',
      help: 'Events in the outbox. A replica has them too, in case it takes over.',
      read: countWaiting,
    },
    {
      name: 'weir_webhook_events_dropped_total',
      help: 'Events that a full outbox has pushed out.',
      read: () => droppedEvents,
    },
  ]);
}
