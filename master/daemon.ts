import { setTimeout as pause } from 'node:timers/promises';
import type { Logger } from 'pino';
import { systemClock } from '../shared/clock.js';
import type { MasterConfig } from '../shared/config/types.js';
import type { Daemon } from '../shared/daemon/run.js';
import { keepHeapTight } from '../shared/heap.js';
import { Teardown } from '../shared/daemon/teardown.js';
import { messageOf } from '../shared/failure.js';
import { loadCredentials, type Credentials } from '../shared/link/credentials.js';
import { dialer } from '../shared/link/dial.js';
import { serveLinks } from '../shared/link/server.js';
import { formatEndpoint } from '../shared/net/address.js';
import { startServerTransport } from '../shared/net/transport.js';
import { fromAgent, type FromAgent, type ToAgent } from '../shared/wire/agent.js';
import {
  fromFollower,
  holdsAccounts,
  toFollower,
  type FromFollower,
  type ToFollower,
} from '../shared/wire/peer.js';
import { newRunId } from '../shared/wire/run-id.js';
import { addressesOf, answerOtherMasters } from './admin/http/other-masters.js';
import type { AdminContext } from './admin/http/route.js';
import { serveAdmin } from './admin/server.js';
import { startAlerts } from './alerts/start.js';
import type { ClusterSettings } from './cluster/cluster.js';
import type { Etcd } from './cluster/etcd.js';
import { exposeAccounts } from './monitoring/accounts.js';
import { watchMasters } from './monitoring/masters.js';
import { serverMetrics } from './monitoring/metrics.js';
import { TrafficMeter } from './monitoring/traffic.js';
import type { MasterInfo } from './partitions/partition-owner.js';
import { shortDigest } from './policy/policy.js';
import { Reloader } from './policy/reloader.js';
import { servePortal } from './portal/server.js';
import { PostgresStore } from './postgres/store.js';
import { QueryRunner } from './queries/query-runner.js';
import { Server } from './server.js';
import { DiskStore } from './storage/disk-store.js';
import { keepPruning } from './storage/prune.js';
import { ledgerPath } from './storage/schema.js';

const START_AGAIN_MS = 1000;
/** A master on PostgreSQL may have thousands of links, which each full collection has to visit. */
const SHARED_HEAP_GROWTH_PERCENT = 100;
const HAND_OVER_WAIT_MS = 10_000;

function clusterSettings(
  config: MasterConfig,
  credentials: Credentials,
  log: Logger,
): ClusterSettings {
  const index = config.selfIndex;
  const link = {
    ...credentials,
    caller: { role: 'server', index } as const,
    schema: fromFollower,
    holdsAccounts,
    log,
  };
  return {
    index,
    adminPort: config.admin.port,
    peers: config.servers
      .filter((server) => server.index !== index)
      .map((server) => ({ server, dial: dialer({ ...link, endpoint: server }) })),
    retryMs: config.replicaRetryMs,
    reconcileEveryMs: config.updateIntervalMs,
    backlogBytes: config.replicaBacklogBytes,
  };
}

/** The module is loaded on demand, as its HTTP client is the largest library that a server has. */
async function openEtcd(urls: readonly string[], { tls }: Credentials): Promise<Etcd> {
  const module = await import('./cluster/etcd.js');
  return new module.Etcd(urls, tls);
}

/** A master on PostgreSQL whose partitions another has taken over starts afresh, under a new id. */
export async function startMaster(
  config: MasterConfig,
  log: Logger,
  reopenLogs: () => void,
): Promise<Daemon> {
  keepHeapTight(config.stores && SHARED_HEAP_GROWTH_PERCENT);
  const stopping = new AbortController();
  let running: Promise<Teardown | undefined>;
  async function startAgain(old: Teardown | undefined): Promise<Teardown | undefined> {
    await old?.run();
    for (let cause; !stopping.signal.aborted;) {
      try {
        return await start();
      } catch (error) {
        if (cause !== messageOf(error))
          log.error(`cannot start afresh, and will try on: ${(cause = messageOf(error))}`);
        await pause(START_AGAIN_MS, undefined, stopping).catch(() => {});
      }
    }
    return undefined;
  }
  // The reloader outlives a server, so a new one has the rules that were in force, whatever is on disk.
  const reloader = new Reloader(config, log);
  const start = (): Promise<Teardown> =>
    startServer(
      { config, log, reopenLogs, reloader },
      () => void (running = running.then(startAgain)),
    );
  return Teardown.guard(async (teardown) => {
    await teardown.add(reloader).loadFirst();
    await (running = start());
    teardown.defer(async () => {
      stopping.abort();
      await (await running)?.run();
    });
    // A failed reload has logged itself.
    return { reload: () => reloader.reload().catch(() => {}), stop: () => teardown.run() };
  });
}

/** A database that is away never answers, and the other masters then take over by themselves. */
function stopServer(server: Server): Promise<void> {
  return new Promise((resolve) => {
    const deadline = setTimeout(resolve, HAND_OVER_WAIT_MS);
    server.stop(() => {
      clearTimeout(deadline);
      resolve();
    });
  });
}

/** Any master may send webhooks or prune history, so all must do those alike. */
function comparedSettings({ webhook, historyDays }: MasterConfig): MasterInfo['settings'] {
  const events = webhook && [
    new URL(webhook.url).origin,
    webhook.thresholds,
    webhook.expiryNoticesMs,
  ];
  return {
    webhook: events && shortDigest(JSON.stringify(events)),
    history_days: String(historyDays),
  };
}

function startServer(
  {
    config,
    log,
    reopenLogs,
    reloader,
  }: Pick<AdminContext, 'config' | 'log' | 'reopenLogs' | 'reloader'>,
  fenced: () => void,
): Promise<Teardown> {
  return Teardown.guard(async (teardown) => {
    const credentials = loadCredentials(config);
    const settings = { timezone: config.timezone, count: config.count, wallMs: Date.now() };
    const writerScript = new URL('./writer-thread.js', import.meta.url);
    const run = newRunId();
    const store = teardown.add(
      config.stores
        ? new PostgresStore(config, run, writerScript, log)
        : new DiskStore(ledgerPath(config.dbPrefix), settings, writerScript, log),
    );
    const partitions =
      store instanceof PostgresStore
        ? {
            address: store.address,
            heartbeats: store,
            compared: comparedSettings(config),
          }
        : undefined;
    const { election } = config;
    const leaseStore =
      election.kind === 'etcd'
        ? teardown.add(await openEtcd(election.urls, credentials))
        : undefined;
    const cluster = { ...clusterSettings(config, credentials, log), leaseStore };
    const server = new Server({
      run,
      store,
      policy: reloader.policy,
      cluster,
      partitions,
      clock: systemClock,
      log,
    });
    teardown.defer(() => stopServer(server));
    server.partitions?.on('fenced', fenced);
    reloader.deliverTo((fresh) => server.setPolicy(fresh));
    const queries = teardown.add(new QueryRunner(store.place));
    const traffic = new TrafficMeter(systemClock);
    server.ledger.on('entry', (entry) => traffic.add(entry));
    const metrics = serverMetrics({ server, store, reloader, traffic });
    teardown.defer(exposeAccounts(metrics, queries, systemClock));
    const context = { config, server, store, reloader, queries, traffic, metrics, log, reopenLogs };
    const { journal } = server.ledger;
    teardown.defer(
      keepPruning(systemClock, (ms, done) => journal.prune(config.historyDays, ms, done)),
    );
    startAlerts(context, teardown);
    answerOtherMasters(context);
    if (partitions) teardown.defer(watchMasters(server, systemClock, log));

    // The transport stops after the links, so that agents hear why they end.
    if (config.transport) {
      const stateDir = `${config.dbPrefix}transport`;
      teardown.add(await startServerTransport(config.transport, config.listen, stateDir, log));
    }
    teardown.add(
      await serveLinks<FromAgent, ToAgent, ToFollower, FromFollower>({
        ...credentials,
        listen: config.listen,
        log,
        agent: {
          schema: fromAgent,
          open: (caller, channel, address) => server.agents.open({ ...caller, address }, channel),
        },
        server: {
          schema: toFollower,
          open: ({ index }, channel) => server.cluster.open(index, channel),
        },
      }),
    );
    teardown.add(await serveAdmin(context));
    if (config.portal) {
      const parts = { ...context, addressesOf: (user: string) => addressesOf(context, user) };
      teardown.add(await servePortal(config.portal, parts));
    }
    const { listen, admin } = config;
    log.info({ links: formatEndpoint(listen), admin: formatEndpoint(admin) }, 'listening');
    return teardown;
  });
}
