import { formatEndpoint } from '../../shared/net/address.js';
import type { Role } from '../agents/leadership.js';
import type { Server } from '../server.js';
import type { ReplicationSender } from '../cluster/replication-sender.js';

/** Another server, as this one sees it. */
export interface ReplicaStatus {
  readonly index: number;
  readonly host: string;
  readonly port: number;
  /** Null while nothing is heard from it. */
  readonly role: Role | null;
  /** Its admin port on that host, which answers only if its `admin_address` allows. Null likewise. */
  readonly admin_url: string | null;
  readonly state: 'in step' | 'catching up' | 'copying a snapshot' | 'unreachable';
  /** Entries of this server's journal that it has not confirmed. */
  readonly lag_entries: number;
  /** The settings in which it differs: rules, zones, timezone, count or election. */
  readonly differs: readonly string[];
}

export function adminUrlOf(host: string, adminPort: number): string {
  return `http://${formatEndpoint({ host, port: adminPort })}`;
}

function stateOf(sender: ReplicationSender | undefined): ReplicaStatus['state'] {
  if (!sender) return 'unreachable';
  if (sender.sendingSnapshot) return 'copying a snapshot';
  return sender.inStep ? 'in step' : 'catching up';
}

export function replicaStatuses({ cluster, ledger }: Server): ReplicaStatus[] {
  const { master } = cluster;
  return cluster.peers.map(({ server, status, sender, confirmed }) => ({
    ...server,
    role: status ? (status.serving || master?.index === server.index ? 'master' : 'replica') : null,
    admin_url: status ? adminUrlOf(server.host, status.adminPort) : null,
    state: stateOf(sender),
    lag_entries: ledger.journal.head - confirmed,
    differs: cluster.differences(status),
  }));
}
