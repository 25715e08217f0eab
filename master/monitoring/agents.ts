import { DAY_MS, isoTime } from '../../shared/calendar.js';
import { getOrAdd, sum } from '../../shared/collections.js';
import type { AgentTraffic } from '../agents/agent-traffic.js';
import { ignoredSettings } from '../agents/ignored-settings.js';
import type { Roster } from '../agents/roster.js';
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
  /** So many of its workers are linked here. */
  readonly workers: number;
  /** So many are not linked here, and hold grants or may have reports to send. */
  readonly workers_away: number;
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

function reportedTraffic(workers: readonly AgentTraffic[]): ReportedTraffic | null {
  if (workers.length === 0) return null;
  const total = (read: (one: AgentTraffic) => number): number => sum(workers.map(read));
  return {
    since: isoTime(Math.min(...workers.map(({ sinceMs }) => sinceMs))),
    down: total(({ bytes }) => bytes.down),
    up: total(({ bytes }) => bytes.up),
    down_per_second: total((one) => one.perSecond('down')),
    up_per_second: total((one) => one.perSecond('up')),
  };
}

function byAgent(roster: Roster, workers: Iterable<string>): Map<string, string[]> {
  const groups = new Map<string, string[]>();
  for (const name of new Set(workers)) getOrAdd(groups, roster.agentOf(name), () => []).push(name);
  return groups;
}

/** This gives, for each agent, its workers that are linked, hold grants or may have reports to send. */
export function listedWorkers({ roster, holders }: Server): Map<string, string[]> {
  return byAgent(roster, [...roster.list().map(({ name }) => name), ...holders.byName.keys()]);
}

/** The list has every agent that is linked, holds grants or may still have reports to send. */
export function agentStatuses(server: Server): AgentStatus[] {
  const { roster, holders, agents, policy, ledger } = server;
  const listed = new Map(roster.list().map((record) => [record.name, record]));
  // The traffic of a worker that has stopped still belongs to its agent.
  const everLinked = byAgent(roster, roster.traffic.keys());
  return Array.from(listedWorkers(server), ([name, workers]): AgentStatus => {
    const sessions = workers.flatMap((worker) => agents.sessions.get(worker) ?? []);
    const records = workers.flatMap((worker) => listed.get(worker) ?? []);
    const [latest] = records.sort((a, b) => b.lastContactMs - a.lastContactMs);
    const throughMs = Math.min(...records.map((one) => one.completeThroughMs ?? -Infinity));
    return {
      name,
      linked: sessions.length > 0,
      workers: sessions.length,
      workers_away: workers.length - sessions.length,
      grants: sum(workers.map((worker) => holders.byName.get(worker)?.holdingCount ?? 0)),
      address: latest?.address ?? null,
      version: latest?.release ?? null,
      traffic: reportedTraffic((everLinked.get(name) ?? []).map((one) => roster.traffic.get(one)!)),
      last_contact: timeOrNull(latest?.lastContactMs),
      complete_through: Number.isFinite(throughMs) ? isoTime(throughMs) : null,
      warnings: [...new Set(sessions.flatMap(({ status }) => status?.warnings ?? []))],
      ignores: ignoredSettings(sessions[0], policy, ledger.accounts.inUse),
    };
  }).sort((a, b) => a.name.localeCompare(b.name));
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
export function stoppedAgents(server: Server): { name: string; last_contact: string }[] {
  const listed = listedWorkers(server);
  return server.roster
    .all()
    .filter(({ name, mayOwe, workerOf }) => !mayOwe && !workerOf && !listed.has(name))
    .filter(({ lastContactMs }) => Date.now() - lastContactMs < STOPPED_SHOWN_MS)
    .map(({ name, lastContactMs }) => ({ name, last_contact: isoTime(lastContactMs) }));
}
