// Each check gives its complaint, or nothing.
import { SPAN, startOf } from '../../../master/storage/schema.js';
import { Calendar, WINDOWS } from '../../../shared/calendar.js';
import { sql } from '../../../shared/sqlite.js';
import type { Fleet, ServerLife } from '../fleet.js';
import type { World } from '../world/world.js';
import { nameOf } from './books.js';
import type { Traffic } from './traffic.js';

type Complaint = string | undefined;

/** Whether a server has said that `replica_backlog` was too small on both sides of a split. */
export function mergedInexactly(world: World): boolean {
  return [...world.counts.keys()].some((text) => text.includes('may be too low'));
}

export function oneMaster(fleet: Fleet): Complaint {
  const masters = fleet.liveServers.filter(({ server }) => server.cluster.role === 'master');
  if (masters.length !== 1) return `there are ${masters.length} masters`;
  const { agents } = masters[0]!.server;
  const stray = fleet.liveAgents.find(
    ({ node, agent }) => !agents.sessions.has(node.host) || !agent.wallet.requests.open,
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
      const { holdings } = counter;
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
    if (!counter.windows) continue;
    const { used, extra } = ledger.read(counter.unit, counter.uid, counter.windows);
    const wrong = WINDOWS.find((w) => counter[w] !== used[w] || counter.extra[w] !== extra[w]);
    if (wrong) {
      const counter = `the ${wrong} of ${nameOf(counter)}`;
      return `${node.host} has ${counter[wrong]} in memory for ${counter}, and ${used[wrong]} stored`;
    }
  }
  return undefined;
}

function storedUsage({ store }: ServerLife): Map<string, number> {
  const usage = new Map<string, number>();
  type Row = { span: number; start: number; uid: string; unit: string; down: number; up: number };
  for (const row of sql<Row>(store.db, 'SELECT * FROM usage').all()) {
    for (const direction of ['down', 'up'] as const) {
      const key = `${nameOf(row)} ${direction} in ${row.span}/${row.start}`;
      if (row[direction] > 0) usage.set(key, row[direction]);
    }
  }
  return usage;
}

function deliveredUsage({ saved }: Traffic, calendar: Calendar): Map<string, number> {
  const usage = new Map<string, number>();
  for (const direction of ['down', 'up'] as const) {
    for (const [counter, quarter, bytes] of saved[direction].rows()) {
      for (const window of WINDOWS) {
        const start = startOf(calendar.windowsAt(quarter), window);
        const key = `${counter} ${direction} in ${SPAN[window]}/${start}`;
        usage.set(key, (usage.get(key) ?? 0) + bytes);
      }
    }
  }
  return usage;
}

/** Every byte once, on every server. The caller owes rolled up journals. */
export function ledgersExact(fleet: Fleet, traffic: Traffic): Complaint {
  const delivered = deliveredUsage(traffic, new Calendar(fleet.profile.timezone));
  const ledgers = fleet.liveServers.map(storedUsage);
  const mayBeLow = mergedInexactly(fleet.world);
  for (const key of new Set([delivered, ...ledgers].flatMap((usage) => [...usage.keys()]))) {
    const bytes = delivered.get(key) ?? 0;
    const counted = ledgers.map((usage) => usage.get(key) ?? 0);
    if (counted.some((one) => one !== counted[0] || one > bytes || (one < bytes && !mayBeLow))) {
      return `the ledgers have ${counted.join(', ')} for ${key}, and ${bytes} bytes moved`;
    }
  }
  return undefined;
}

/** All servers have the same top-ups and resets, and every one that was confirmed. */
export function adjustmentsKept({ liveServers }: Fleet, confirmed: readonly string[]): Complaint {
  const lists = liveServers.map(({ store }) =>
    sql<string>(store.db, 'SELECT id FROM adjustments ORDER BY id').pluck().all(),
  );
  if (lists.some((ids) => ids.join() !== lists[0]!.join())) return 'the adjustments differ';
  const lost = confirmed.find((id) => !lists[0]!.includes(id));
  return lost && `the adjustment ${lost} was confirmed and is gone`;
}
