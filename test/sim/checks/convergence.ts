// Each check gives its complaint, or nothing.
import { WINDOWS } from '../../../shared/calendar.js';
import { sum } from '../../../shared/collections.js';
import { PARTITIONS } from '../../../shared/partitions.js';
import type { Fleet, ServerLife } from '../fleet.js';
import type { World } from '../world/world.js';
import { nameOf } from './books.js';

export type Complaint = string | undefined;

/** Whether a server has said that `replica_backlog` was too small on both sides of a split. */
export function mergedInexactly(world: World): boolean {
  return [...world.counts.keys()].some((text) => text.includes('may be too low'));
}

/** In a strict run only one server at a time takes reports, so even such a merge loses none. */
export function mayBeTooLow({ world, profile }: Fleet): boolean {
  return !profile.strict && mergedInexactly(world);
}

/** The masters have even shares, and every agent is linked to each of them. */
function evenShares({ liveServers, liveAgents, database }: Fleet): Complaint {
  const sizes = liveServers.map(({ server }) => server.ledger.owned.size);
  if (sum(sizes) !== PARTITIONS || Math.max(...sizes) - Math.min(...sizes) > 1) {
    return `the masters have ${sizes} partitions`;
  }
  for (const { node, server, leaving } of liveServers) {
    const { id, mayGrant } = server.partitions!;
    const isLeased = database!.partitionsOf(id)?.text === server.ledger.owned.text;
    if (leaving || !mayGrant || !isLeased) return `${node.host} has no lease`;
    const stray = liveAgents.find(
      ({ node: { host }, agent }) =>
        !server.agents.sessions.has(host) || !agent.master.grants.linked,
    );
    if (stray) return `${stray.node.host} is not with ${node.host}`;
  }
  return undefined;
}

/** Each counter has one master, and every agent is with it. */
export function oneMaster(fleet: Fleet): Complaint {
  if (fleet.database) return evenShares(fleet);
  const masters = fleet.liveServers.filter(({ server }) => server.cluster.role === 'master');
  if (masters.length !== 1) return `there are ${masters.length} masters`;
  const { agents } = masters[0]!.server;
  const stray = fleet.liveAgents.find(
    ({ node, agent }) => !agents.sessions.has(node.host) || !agent.master.grants.linked,
  );
  return stray && `${stray.node.host} is not with the master`;
}

export function allInStep({ liveServers }: Fleet): Complaint {
  for (const { node, server } of liveServers) {
    const { ready, peers } = server.cluster;
    if (!ready) return `${node.host} is not ready`;
    const late = peers.find(({ sender }) => !sender?.inStep);
    if (late) return `${late.server.host} is not in step with ${node.host}`;
    const members = server.cluster.members?.size ?? Infinity;
    if (members <= peers.length) return `etcd names only ${members} members`;
  }
  return undefined;
}

export function nothingSetAside({ liveServers }: Fleet): Complaint {
  for (const { node, server } of liveServers) {
    for (const counter of server.ledger.counters.values()) {
      const [holdings] = server.holders.holdingsOf(counter);
      if (holdings)
        return `${node.host} keeps ${nameOf(counter)} aside for ${holdings.holder.name}`;
    }
  }
  return undefined;
}

/** The sums that grants go by are those of the tables and the journal. */
export function memoryAgrees({ node, server }: ServerLife): Complaint {
  const { ledger, cluster } = server;
  // A snapshot is in the tables a moment before the server hears that it is.
  if (cluster.replication.installing) return undefined;
  for (const counter of ledger.counters.values()) {
    if (!counter.windows || !ledger.owned.hasCounter(counter.unit, counter.uid)) continue;
    const { used, extra } = ledger.read(counter.unit, counter.uid, counter.windows);
    const wrong = WINDOWS.find((w) => counter[w] !== used[w] || counter.extra[w] !== extra[w]);
    if (wrong) {
      const what = `the ${wrong} of ${nameOf(counter)}`;
      return `${node.host} has ${counter[wrong]} in memory for ${what}, and ${used[wrong]} stored`;
    }
  }
  return undefined;
}
