import { isoTime } from '../../shared/calendar.js';
import type { Server } from '../server.js';

export interface AgentStatus {
  readonly name: string;
  /** False for one that is away. It stays listed until it returns or is retired. */
  readonly linked: boolean;
  readonly grants: number;
  /** Null if this server has not heard from it. */
  readonly last_contact: string | null;
  /** All that it counted before this time has been reported. Null if that is unknown. */
  readonly complete_through: string | null;
  /** What a linked agent says is wrong, such as a front end that is not counting. */
  readonly warnings: readonly string[];
}

export function timeOrNull(atMs: number | null | undefined): string | null {
  return typeof atMs === 'number' ? isoTime(atMs) : null;
}

/** Every agent that is linked, holds grants or may still owe reports, by name. */
export function agentStatuses({ roster, holders, agents }: Server): AgentStatus[] {
  const listed = new Map(roster.list().map((agent) => [agent.name, agent]));
  return Array.from(new Set([...listed.keys(), ...holders.byName.keys()]), (name) => ({
    name,
    linked: agents.sessions.has(name),
    grants: holders.byName.get(name)?.holdingCount ?? 0,
    last_contact: timeOrNull(listed.get(name)?.lastContactMs),
    complete_through: timeOrNull(listed.get(name)?.completeThroughMs),
    warnings: agents.sessions.get(name)?.status?.warnings ?? [],
  })).sort((a, b) => a.name.localeCompare(b.name));
}

/** Only the master can tell, as no agent links to a replica. */
export function agentsAway(server: Server): AgentStatus[] {
  if (server.cluster.role !== 'master') return [];
  return agentStatuses(server).filter(({ linked }) => !linked);
}

/** Null if that is unknown, as on a server that is catching up and may not know every agent. */
export function completeThroughMs({ roster, cluster }: Server): number | null {
  return cluster.ready ? roster.completeThroughMs() : null;
}
