import { availableParallelism } from 'node:os';
import { parseInteger } from '../text/values.js';

export const MAX_WORKERS = 256;
/** Any machine may run this many workers, even if it has fewer cores. */
const MIN_WORKER_LIMIT = 8;

/** The original takes any number of threads, and 0, so its configs must not be refused for one. */
export function parseWorkers(text: string): number {
  if (text === 'auto') return Math.min(availableParallelism(), MAX_WORKERS);
  return Math.max(1, parseInteger(text, 'auto or a number of workers', 0, 65_535));
}

/** Each worker is a process, so a large number that was meant for threads could fill the memory. */
export function limitWorkers(wanted: number, warn: (text: string) => void): number {
  const limit = Math.min(Math.max(availableParallelism(), MIN_WORKER_LIMIT), MAX_WORKERS);
  if (wanted > limit) warn(`this machine runs at most ${limit} workers; "auto" gives one a core`);
  return Math.min(wanted, limit);
}
