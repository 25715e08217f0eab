import { statSync } from 'node:fs';
import { Registry } from 'prom-client';
import { expose, PROCESS_METRICS } from '../../shared/metrics.js';
import type { Reloader } from '../policy/reloader.js';
import type { Server } from '../server.js';
import type { PostgresStore } from '../postgres/store.js';
import type { DiskStore } from '../storage/disk-store.js';
import { agentsAway, agentStatuses, completeThroughMs } from './agents.js';
import { masterStatuses } from './masters.js';
import { replicaStatuses, type ReplicaStatus } from './replicas.js';
import type { TrafficMeter } from './traffic.js';
import { workerStates } from './workers.js';

interface MetricSources {
  readonly server: Server;
  readonly store: DiskStore | PostgresStore;
  readonly reloader: Reloader;
  readonly traffic: TrafficMeter;
}

const sizeOf = (path: string): number => statSync(path, { throwIfNoEntry: false })?.size ?? 0;

/** Other parts of the server add their metrics to this registry with `expose`. */
export function serverMetrics({ server, store, reloader, traffic }: MetricSources): Registry {
  const { agents, holders, ledger } = server;
  const perReplica = (read: (replica: ReplicaStatus) => number | boolean) => () =>
    Object.fromEntries(replicaStatuses(server).map((one) => [one.index, read(one)]));
  const registry = new Registry();
  expose(registry, [
    ...PROCESS_METRICS,
    {
      name: 'weir_role_master',
      help: '1 on the master, 0 on a replica.',
      read: () => server.cluster.role === 'master',
    },
    {
      name: 'weir_replica_in_step',
      help: '1 while that server has all that this one has acknowledged.',
      label: 'index',
      read: perReplica(({ state }) => state === 'in step'),
    },
    {
      name: 'weir_replica_lag_entries',
      help: "Entries of this server's journal that that one has not confirmed.",
      label: 'index',
      read: perReplica(({ lag_entries }) => lag_entries),
    },
    {
      name: 'weir_replica_settings_differ',
      help: '1 while that server has other rules, zones, time zone, count or election.',
      label: 'index',
      read: perReplica(({ differs }) => differs.length > 0),
    },
    {
      name: 'weir_masters',
      help: 'Active masters that share a ledger in PostgreSQL. 0 with SQLite.',
      read: () => masterStatuses(server).filter(({ state }) => state === 'active').length,
    },
    {
      name: 'weir_masters_differing',
      help: 'Masters on PostgreSQL whose rules or settings are not those of this one.',
      read: () => masterStatuses(server).filter(({ differs }) => differs.length > 0).length,
    },
    {
      name: 'weir_partitions_owned',
      help: 'Partitions, of 64, that this master on PostgreSQL may grant for. 0 with SQLite.',
      read: () => (server.partitions?.mayGrant ? ledger.owned.size : 0),
    },
    {
      name: 'weir_etcd_failing',
      help: '1 while etcd is out of reach.',
      read: () => server.cluster.lease?.trouble !== undefined,
    },
    {
      name: 'weir_ready',
      help: '1 once the server could take agents.',
      read: () => server.ready,
    },
    {
      name: 'weir_agents',
      help: 'Agents linked here, and those that are not but whose grants stay set aside.',
      label: 'state',
      read() {
        const linked = server.roster.agentsOf(agents.sessions.keys()).length;
        return { linked, unlinked: server.roster.agentsOf(holders.byName.keys()).length - linked };
      },
    },
    {
      name: 'weir_agents_away',
      help: 'Agents that have left the master and may owe reports, until they return or are retired.',
      read: () => agentsAway(server, workerStates(server)).length,
    },
    {
      name: 'weir_complete_through_seconds',
      help: 'The time, since 1970, before which every agent has reported all. 0 if that is unknown.',
      read: () => Math.floor((completeThroughMs(server, workerStates(server)) ?? 0) / 1000),
    },
    {
      name: 'weir_agents_warnings',
      help: 'Warnings that linked agents have raised, such as of a front end that is not counting.',
      read: () =>
        agentStatuses(workerStates(server)).reduce((sum, { warnings }) => sum + warnings.length, 0),
    },
    {
      name: 'weir_bytes_total',
      help: 'Bytes reported. Those that count in two units are here twice.',
      label: 'direction',
      read: () => traffic.bytes,
    },
    {
      name: 'weir_entries_total',
      help: 'Reports, top-ups, resets and undos applied.',
      label: 'type',
      read: () => traffic.entries,
    },
    { name: 'weir_grants_total', help: 'Grants made.', read: () => agents.grants.totals.grants },
    {
      name: 'weir_recalls_total',
      help: 'Times that an agent was asked to return what it holds.',
      read: () => agents.grants.totals.recalls,
    },
    {
      name: 'weir_spent_answers_total',
      help: 'Times that an agent was told that nothing is left.',
      read: () => agents.grants.totals.refusals,
    },
    {
      name: 'weir_grants_held',
      help: 'Grants that agents hold now.',
      read: () => [...holders.byName.values()].reduce((sum, one) => sum + one.holdingCount, 0),
    },
    {
      name: 'weir_counters_in_memory',
      help: 'Counters in memory.',
      read: () => ledger.counters.size,
    },
    { name: 'weir_rules', help: 'Rules in force.', read: () => server.policy.rules.size },
    {
      name: 'weir_reload_failed',
      help: '1 while the last reload has failed, and older rules are in force.',
      read: () => reloader.error !== undefined,
    },
    {
      name: 'weir_storage_failing',
      help: '1 while the database takes no writes.',
      read: () => store.trouble !== undefined,
    },
    {
      name: 'weir_database_bytes',
      help: 'The size of the database, and of its write-ahead log.',
      label: 'file',
      read: (): Record<string, number> =>
        'path' in store ? { main: sizeOf(store.path), wal: sizeOf(`${store.path}-wal`) } : {},
    },
  ]);
  return registry;
}
