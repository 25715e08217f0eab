// Masters that share a ledger in PostgreSQL. Benchmarks use this file too, so it does not import vitest.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { partitionOf, PARTITIONS } from '../../shared/partitions.js';
import type { Fleet, Master } from './fleet.js';
import { until } from './wait.js';

const SETTLE_WAIT_MS = 90_000;

/** A file in the fleet's folder that all its masters can name. */
export function sharedFile(fleet: Fleet, name: string, text: string) {
  writeFileSync(join(fleet.dir, name), text);
  return join(fleet.dir, name);
}

/** Starts them all at once, and waits until they have shared out the partitions. */
export async function startMasters(
  fleet: Fleet,
  count: number,
  options: Parameters<Fleet['master']>[0],
) {
  const masters = await Promise.all(Array.from({ length: count }, () => fleet.master(options)));
  await untilBalanced(masters);
  return masters;
}

/** Waits until each of these masters sees just these, with even shares and at least so many links. */
export async function untilBalanced(masters: Master[], links = 0) {
  const least = Math.floor(PARTITIONS / masters.length);
  const isBalanced = async (master: Master) => {
    const { ready, masters: seen = [] } = await master.status();
    return (
      ready &&
      seen.length === masters.length &&
      seen.flatMap(({ partitions }) => partitions).length === PARTITIONS &&
      seen.every((one) => one.state === 'active' && one.partitions.length >= least) &&
      seen.every((one) => one.partitions.length <= least + 1 && one.links >= links)
    );
  };
  const allAre = async () => (await Promise.all(masters.map(isBalanced))).every(Boolean);
  await until(`${masters.length} masters to share the partitions`, allAre, SETTLE_WAIT_MS);
}

export async function partitionsOf(master: Master) {
  return (await master.status()).masters!.find(({ self }) => self)!.partitions;
}

/** A UID that starts with `prefix`, and lies in this partition. */
export function userIn(partition: number, prefix = 'user') {
  for (let i = 0; ; i++)
    if (partitionOf('*', `${prefix}-${i}`) === partition) return `${prefix}-${i}`;
}
