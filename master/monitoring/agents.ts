import { DAY_MS, isoTime } from '../../shared/calendar.js';
import { getOrAdd, sum } from '../../shared/collections.js';
import type { Server } from '../server.js';
import { latestOf, sumTraffic, type WorkerState } from './workers.js';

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
  /** Among many masters, the agent is linked to some, but not to those at these addresses. */
  readonly unlinked_from?: readonly string[];
}

export function timeOrNull(atMs: number | null | undefined): string | null {
  return typeof atMs === 'number' ? isoTime(atMs) : null;
}

function reportedTraffic(workers: readonly WorkerState[]): ReportedTraffic | null {
  const traffic = sumTraffic(workers);
  if (!traffic) return null;
  return {
    since: isoTime(traffic.sinceMs),
    down: traffic.down,
    up: traffic.up,
    down_per_second: traffic.downPerSecond,
    up_per_second: traffic.upPerSecond,
  };
}

function byAgent(workers: readonly WorkerState[]): [string, WorkerState[]][] {
  const groups = new Map<string, WorkerState[]>();
  for (const worker of workers) getOrAdd(groups, worker.agent, () => []).push(worker);
  return [...groups];
}

/** Such a worker is linked, holds grants or may have reports to send. */
export function isListed({ linked, mayOwe, isHolder }: WorkerState): boolean {
  return linked || mayOwe || isHolder;
}

/** The list has every agent that has a listed worker. */
export function agentStatuses(workers: readonly WorkerState[]): AgentStatus[] {
  return byAgent(workers)
    .filter(([, all]) => all.some(isListed))
    .map(([name, all]): AgentStatus => {
      const listed = all.filter(isListed);
      const linked = listed.filter((one) => one.linked);
      const owing = listed.filter(({ mayOwe }) => mayOwe);
      const latest = latestOf(owing);
      const throughMs = Math.min(...owing.map((one) => one.completeThroughMs ?? -Infinity));
      const unlinkedFrom = [...new Set(linked.flatMap((one) => one.unlinkedFrom ?? []))];
      return {
        name,
        linked: linked.length > 0,
        workers: linked.length,
        workers_away: listed.length - linked.length,
        grants: sum(listed.map(({ grants }) => grants)),
        address: latest?.address ?? null,
        version: latest?.release ?? null,
        // The traffic of a worker that has stopped still belongs to its agent.
        traffic: reportedTraffic(all),
        last_contact: timeOrNull(latest?.lastContactMs),
        complete_through: Number.isFinite(throughMs) ? isoTime(throughMs) : null,
        warnings: [...new Set(linked.flatMap(({ warnings }) => warnings ?? []))],
        ignores: linked[0]?.ignores,
        unlinked_from: unlinkedFrom.length > 0 ? unlinkedFrom : undefined,
      };
    })
    .sort((a, b) => a.name.localeCompare(b.name));
}

/** Only the master can tell which agents are away, because no agent links to a replica. */
export function agentsAway({ cluster }: Server, workers: readonly WorkerState[]): AgentStatus[] {
  return cluster.role === 'master' ? agentStatuses(workers).filter(({ linked }) => !linked) : [];
}

/** The time is null on a server that is not ready, because it may not know every agent. */
export function completeThroughMs(server: Server, workers: readonly WorkerState[]): number | null {
  const throughMs = workers
    .filter(({ mayOwe }) => mayOwe)
    .reduce((ms, one) => Math.min(ms, one.completeThroughMs ?? -Infinity), server.ledger.nowMs());
  return server.ready && Number.isFinite(throughMs) ? throughMs : null;
}

export function completeThrough(server: Server, workers: readonly WorkerState[]): string | null {
  return timeOrNull(completeThroughMs(server, workers));
}

/** These stopped with everything reported, or were retired. No export waits for them. */
export function stoppedAgents(
  workers: readonly WorkerState[],
): { name: string; last_contact: string }[] {
  return byAgent(workers)
    .filter(([, all]) => !all.some(isListed))
    .flatMap(([name, all]) => all.filter((one) => one.name === name))
    .filter(({ lastContactMs = 0 }) => Date.now() - lastContactMs < STOPPED_SHOWN_MS)
    .map(({ name, lastContactMs }) => ({ name, last_contact: isoTime(lastContactMs!) }));
}
