import { DAY_MS, isoTime } from '../../shared/calendar.js';
import type { AgentTraffic } from '../agents/agent-traffic.js';
import { ignoredSettings } from '../agents/ignored-settings.js';
import type { Server } from '../server.js';

const STOPPED_SHOWN_MS = 40 * DAY_MS;

interface ReportedTraffic {
  /** `down` and `up` are the bytes that the agent has reported to this server since this time. */
  readonly since: string;
  readonly down: number;
  readonly up: number;
  readonly down_per_second: number;
  readonly up_per_second: number;
}

export interface AgentStatus {
  readonly name: string;
  /** An agent that is not linked stays listed until it returns or is retired. */
  readonly linked: boolean;
  readonly grants: number;
  /** The agent's latest link came from this IP address. */
  readonly address: string | null;
  /** The version is null for an agent of 0.2.0, which does not tell it. */
  readonly version: string | null;
  /** The traffic is null if the agent has not linked to this server since the server started. */
  readonly traffic: ReportedTraffic | null;
  /** The time is null if this server has never heard from the agent. */
  readonly last_contact: string | null;
  /** The agent has reported all that it counted before this time, which is null if unknown. */
  readonly complete_through: string | null;
  /** A linked agent says what is wrong with it, such as a front end that is not counting. */
  readonly warnings: readonly string[];
  /** The agent's release is too old to apply these settings. */
  readonly ignores?: readonly string[];
}

export function timeOrNull(atMs: number | null | undefined): string | null {
  return typeof atMs === 'number' ? isoTime(atMs) : null;
}

function reportedTraffic(traffic: AgentTraffic | undefined): ReportedTraffic | null {
  if (!traffic) return null;
  return {
    since: isoTime(traffic.sinceMs),
    ...traffic.bytes,
    down_per_second: traffic.perSecond('down'),
    up_per_second: traffic.perSecond('up'),
  };
}

/** The list has every agent that is linked, holds grants or may still have reports to send. */
export function agentStatuses({ roster, holders, agents, policy, ledger }: Server): AgentStatus[] {
  const listed = new Map(roster.list().map((agent) => [agent.name, agent]));
  return Array.from(new Set([...listed.keys(), ...holders.byName.keys()]), (name) => ({
    name,
    linked: agents.sessions.has(name),
    grants: holders.byName.get(name)?.holdingCount ?? 0,
    address: listed.get(name)?.address ?? null,
    version: listed.get(name)?.release ?? null,
    traffic: reportedTraffic(roster.traffic.get(name)),
    last_contact: timeOrNull(listed.get(name)?.lastContactMs),
    complete_through: timeOrNull(listed.get(name)?.completeThroughMs),
    warnings: agents.sessions.get(name)?.status?.warnings ?? [],
    ignores: ignoredSettings(agents.sessions.get(name), policy, ledger.accounts.inUse),
  })).sort((a, b) => a.name.localeCompare(b.name));
}

/** Only the master can tell which agents are away, because no agent links to a replica. */
export function agentsAway(server: Server): AgentStatus[] {
  if (server.cluster.role !== 'master') return [];
  return agentStatuses(server).filter(({ linked }) => !linked);
}

/** The time is null on a server that is catching up, because it may not know every agent. */
export function completeThroughMs({ roster, cluster }: Server): number | null {
  return cluster.ready ? roster.completeThroughMs() : null;
}

export function completeThrough(server: Server): string | null {
  return timeOrNull(completeThroughMs(server));
}

/** These stopped with everything reported, or were retired. No export waits for them. */
export function stoppedAgents({ roster }: Server): { name: string; last_contact: string }[] {
  const stopped = roster.all().filter(({ mayOwe }) => !mayOwe);
  return stopped
    .filter(({ lastContactMs }) => Date.now() - lastContactMs < STOPPED_SHOWN_MS)
    .map(({ name, lastContactMs }) => ({ name, last_contact: isoTime(lastContactMs) }));
}
