import { getOrAdd, sum } from '../../shared/collections.js';
import { ignoredSettings } from '../agents/ignored-settings.js';
import { storedThroughOf } from '../agents/roster.js';
import type { Server } from '../server.js';

export interface WorkerTraffic {
  readonly sinceMs: number;
  readonly down: number;
  readonly up: number;
  readonly downPerSecond: number;
  readonly upPerSecond: number;
}

/** This is what a server knows of one worker of an agent. Masters send it to each other as JSON. */
export interface WorkerState {
  readonly name: string;
  readonly agent: string;
  readonly linked: boolean;
  readonly mayOwe: boolean;
  /** The server keeps this worker's grants set aside, even if there are none. */
  readonly isHolder: boolean;
  readonly grants: number;
  readonly address?: string;
  readonly release?: string;
  /** It is undefined if the server has never heard from the worker. */
  readonly lastContactMs?: number;
  readonly completeThroughMs: number | null;
  readonly traffic?: WorkerTraffic;
  readonly warnings?: readonly string[];
  readonly ignores?: readonly string[];
  /** The worker is linked to some masters, but not to those at these addresses. */
  readonly unlinkedFrom?: readonly string[];
}

export function workerStates({ roster, holders, agents, policy, ledger }: Server): WorkerState[] {
  const records = new Map(roster.all().map((record) => [record.name, record]));
  return Array.from(new Set([...records.keys(), ...holders.byName.keys()]), (name) => {
    const record = records.get(name);
    const holder = holders.byName.get(name);
    const session = agents.sessions.get(name);
    const traffic = roster.traffic.get(name);
    return {
      name,
      agent: roster.agentOf(name),
      linked: session !== undefined,
      mayOwe: record?.mayOwe ?? false,
      isHolder: holder !== undefined,
      grants: holder?.holdingCount ?? 0,
      address: record?.address,
      release: record?.release,
      lastContactMs: record?.lastContactMs,
      completeThroughMs: record ? storedThroughOf(record) : null,
      traffic: traffic && {
        sinceMs: traffic.sinceMs,
        ...traffic.bytes,
        downPerSecond: traffic.perSecond('down'),
        upPerSecond: traffic.perSecond('up'),
      },
      warnings: session?.status?.warnings,
      ignores: ignoredSettings(session, policy, ledger.accounts.inUse),
    };
  });
}

export function sumTraffic(workers: readonly WorkerState[]): WorkerTraffic | undefined {
  const parts = workers.flatMap(({ traffic }) => traffic ?? []);
  if (parts.length === 0) return undefined;
  const total = (field: keyof WorkerTraffic): number => sum(parts.map((part) => part[field]));
  return {
    sinceMs: Math.min(...parts.map(({ sinceMs }) => sinceMs)),
    down: total('down'),
    up: total('up'),
    downPerSecond: total('downPerSecond'),
    upPerSecond: total('upPerSecond'),
  };
}

export function latestOf(workers: readonly WorkerState[]): WorkerState | undefined {
  return workers.toSorted((a, b) => (b.lastContactMs ?? 0) - (a.lastContactMs ?? 0))[0];
}

/**
 * This joins what each master knows. An agent speaks of all its reports when it says how far it has
 * come, or that it stops, so the master that has heard most is right.
 */
export function mergeWorkers(
  masters: readonly { address: string; workers: readonly WorkerState[] }[],
): WorkerState[] {
  const byName = new Map<string, Map<string, WorkerState>>();
  for (const { address, workers } of masters) {
    for (const one of workers) getOrAdd(byName, one.name, () => new Map()).set(address, one);
  }
  return Array.from(byName.values(), (byMaster) => {
    const states = [...byMaster.values()];
    const linked = states.filter((one) => one.linked);
    const times = states.flatMap((one) => one.completeThroughMs ?? []);
    const grants = sum(states.map((one) => one.grants));
    const addresses = linked.length > 0 ? masters.map(({ address }) => address) : [];
    return {
      ...(latestOf(linked) ?? latestOf(states)!),
      isHolder: grants > 0,
      grants,
      completeThroughMs: times.length > 0 ? Math.max(...times) : null,
      traffic: sumTraffic(states),
      unlinkedFrom: addresses.filter((address) => !byMaster.get(address)?.linked),
    };
  });
}
