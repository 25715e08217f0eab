import { formatEndpoint } from '../../shared/net/address.js';
import type { Role } from '../agents/leadership.js';
import type { ReplicationSender } from '../cluster/replication-sender.js';
import type { Server } from '../server.js';

export interface ReplicaStatus {
  readonly index: number;
  readonly host: string;
  readonly port: number;
  /** The role and the admin URL are null while nothing is heard from the replica. */
  readonly role: Role | null;
  /** This URL answers only if the replica's `admin_address` allows it. */
  readonly admin_url: string | null;
  readonly state: 'in step' | 'catching up' | 'copying a snapshot' | 'unreachable';
  /** The replica has not confirmed this many entries of this server's journal. */
  readonly lag_entries: number;
  /** The replica may differ in rules, zones, timezone, count or election. */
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
