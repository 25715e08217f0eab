import type { MetricSpec } from '../../shared/metrics.js';
import type { Server } from '../server.js';
import { replicaStatuses, type ReplicaStatus } from './replicas.js';

export function clusterMetrics(server: Server): MetricSpec[] {
  const each = (read: (replica: ReplicaStatus) => number | boolean): MetricSpec['read'] => {
    return () => Object.fromEntries(replicaStatuses(server).map((one) => [one.index, read(one)]));
  };
  return [
    {
      name: 'weir_role_master',
      help: '1 on the master, 0 on a replica.',
      read: () => server.cluster.role === 'master',
    },
    {
      name: 'weir_replica_in_step',
      help: '1 while that server has all that this one has acknowledged.',
      label: 'index',
      read: each(({ state }) => state === 'in step'),
    },
    {
      name: 'weir_replica_lag_entries',
      help: "Entries of this server's journal that that one has not confirmed.",
      label: 'index',
      read: each(({ lag_entries }) => lag_entries),
    },
    {
      name: 'weir_replica_settings_differ',
      help: '1 while that server has other rules, zones, time zone, count or election.',
      label: 'index',
      read: each(({ differs }) => differs.length > 0),
    },
    {
      name: 'weir_etcd_failing',
      help: '1 while etcd is out of reach.',
      read: () => server.cluster.lease?.trouble !== undefined,
    },
  ];
}
