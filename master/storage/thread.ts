import { getPriority, setPriority } from 'node:os';
import { Worker } from 'node:worker_threads';
import type { Database as AnyDatabase } from '../../shared/sql.js';
import type { Database } from '../../shared/sqlite.js';

const PAGE_CACHE_KIB = 2048;
const IMPORT_CACHE_KIB = 65_536;
const THREAD_YOUNG_HEAP_MIB = 6;
const NICER_BY = 10;
const NICEST = 19;

/**
 * The cache holds the inner pages of the current windows. Rollups and scans go in key order, and a
 * reader loses its cache at every commit, so more would only take memory.
 */
export function keepCacheSmall(db: Database): Database {
  db.pragma(`cache_size = -${PAGE_CACHE_KIB}`);
  return db;
}

/** An import writes all over the indexes of accounts, which would pass through a small cache many times. */
export function withLargeCache(db: AnyDatabase, work: () => void): void {
  if (!isSqlite(db)) return work();
  db.pragma(`cache_size = -${IMPORT_CACHE_KIB}`);
  try {
    work();
  } finally {
    keepCacheSmall(db);
  }
}

function isSqlite(db: AnyDatabase): db is Database {
  return 'pragma' in db;
}

/** A database thread keeps few objects, so it has no use for V8's 48 MiB young generation. */
export function startThread(script: URL, place: unknown): Worker {
  const resourceLimits = { maxYoungGenerationSizeMb: THREAD_YOUNG_HEAP_MIB };
  return new Worker(script, { workerData: place, resourceLimits });
}

/** A database thread calls this, so that grants go first when cores are short. */
export function lowerThreadPriority(): void {
  // Only Linux gives each thread a priority of its own.
  if (process.platform !== 'linux') return;
  try {
    setPriority(Math.min(getPriority() + NICER_BY, NICEST));
  } catch {
    // A sandbox may forbid it, and then grants share the cores evenly.
  }
}
