import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { runJob } from '../../master/storage/jobs.js';
import { rolledUpPosition } from '../../master/storage/journal-table.js';
import { LEDGER_SCHEMA } from '../../master/storage/schema.js';
import { quarterAt } from '../../shared/calendar.js';
import { openDatabase, type Database } from '../../shared/sqlite.js';
import { newRunId } from '../../shared/wire/run-id.js';
import type { Count } from '../../shared/zone.js';

export interface Seed {
  uids: string[];
  /** For each user, or by their place in `uids`. */
  down: number | ((index: number) => number);
  up?: number;
  unit?: string;
  /** Now by default. */
  at?: string | number;
}

/** Counts usage the way that reports are counted, at any date. */
export function addUsage(db: Database, seeds: Seed[], timezone = 'UTC', count: Count = 'both') {
  runJob(db, 'recover', { timezone, count, wallMs: Date.now() });
  const run = newRunId();
  const rows = seeds.map(({ uids, down, up = 0, unit = '*', at = Date.now() }, seq) => {
    const usage = {
      quarter: quarterAt(new Date(at).getTime()),
      unit,
      uids,
      down: uids.map((_, i) => (typeof down === 'number' ? down : down(i))),
      up: uids.map(() => up),
    };
    const body = JSON.stringify({ type: 'report', run, seq, usage: [usage] });
    return { position: rolledUpPosition(db) + seq + 1, run, seq, body };
  });
  runJob(db, 'append', rows);
  runJob(db, 'rollUp', { confirmed: Infinity, maxBytes: 0 });
}

/** The same, in the database of a master that is not running. */
export function seedMaster(
  { dbDir }: { dbDir: string },
  seeds: Seed[],
  timezone?: string,
  count?: Count,
) {
  mkdirSync(dbDir, { recursive: true });
  const db = openDatabase(join(dbDir, 'weir.db'), LEDGER_SCHEMA);
  try {
    addUsage(db, seeds, timezone, count);
  } finally {
    db.close();
  }
}

export function numbered(count: number, prefix = 'user-') {
  return Array.from({ length: count }, (_, i) => prefix + String(i).padStart(7, '0'));
}
