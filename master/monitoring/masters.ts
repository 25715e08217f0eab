import type { Logger } from 'pino';
import { every, type Cancel, type Clock } from '../../shared/clock.js';
import { formatEndpoint, isLoopback } from '../../shared/net/address.js';
import type { KnownMaster, PartitionOwner } from '../partitions/partition-owner.js';
import type { Server } from '../server.js';

const LOOK_EVERY_MS = 1000;
/** A reload reaches the masters at different moments, and a killed one stays listed for two seconds. */
const LOOKS_BEFORE_LOGGING = 4;

export interface MasterStatus {
  /** The id changes whenever the master starts afresh. */
  readonly id: string;
  /** Agents reach the master here. */
  readonly address: string;
  /** It is true for the master that answers. */
  readonly self: boolean;
  /** A `silent` master has lost its partitions, which are about to move. */
  readonly state: 'active' | 'silent';
  readonly partitions: readonly number[];
  /** So many workers of agents are linked to it. */
  readonly links: number;
  /** These settings are not the same as at the master that answers. */
  readonly differs: readonly string[];
  readonly warnings: readonly string[];
}

function warningsOf({ id, address }: KnownMaster, live: readonly KnownMaster[]): string[] {
  const others = live.filter((one) => one.id !== id).map((one) => one.address);
  const advice = 'give it advertise_address';
  if (isLoopback(address.host) && others.some(({ host }) => !isLoopback(host))) {
    return [`only agents on its own machine can reach this loopback address; ${advice}`];
  }
  const isShared = others.some(({ host, port }) => host === address.host && port === address.port);
  return isShared ? [`another master names the same address; ${advice}`] : [];
}

function differences(partitions: PartitionOwner, { settings }: KnownMaster): string[] {
  const own = partitions.ownSettings();
  return Object.keys({ ...own, ...settings }).filter((name) => own[name] !== settings[name]);
}

/** The list is as of the last heartbeat, and is empty where the ledger is in SQLite. */
export function masterStatuses({ partitions }: Server): MasterStatus[] {
  if (!partitions) return [];
  const live = partitions.masters.filter(({ fenced }) => !fenced);
  return partitions.masters
    .map((master): MasterStatus => {
      const self = master.id === partitions.id;
      return {
        id: master.id,
        address: formatEndpoint(master.address),
        self,
        state: master.fenced ? 'silent' : 'active',
        partitions: master.partitions.numbers,
        links: master.agents,
        differs: self ? [] : differences(partitions, master),
        warnings: master.fenced ? [] : warningsOf(master, live),
      };
    })
    .sort((a, b) => a.address.localeCompare(b.address, 'en', { numeric: true }));
}

/** This logs each lasting difference or warning once. */
export function watchMasters(server: Server, clock: Clock, log: Logger): Cancel {
  let looks = new Map<string, number>();
  return every(clock, LOOK_EVERY_MS, () => {
    const problems = masterStatuses(server).flatMap(({ address, differs, warnings }) => [
      ...warnings.map((warning) => `the master at ${address}: ${warning}`),
      ...(differs.length > 0
        ? [`the master at ${address} differs in ${differs.join(', ')}; all must have the same`]
        : []),
    ]);
    looks = new Map(problems.map((problem) => [problem, (looks.get(problem) ?? 0) + 1]));
    for (const [problem, count] of looks) if (count === LOOKS_BEFORE_LOGGING) log.error(problem);
  });
}
