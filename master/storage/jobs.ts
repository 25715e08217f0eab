import { shrinkWal, writeMeta, type Database } from '../../shared/sqlite.js';
import { recordLevels, removeEvent, removeEventsBefore } from '../alerts/tables.js';
import { prune } from './prune.js';
import { append, rollUp, recover, trim, type Retention } from './journal-table.js';
import { pruneRuns } from './runs.js';
import { setCalendar } from './settings.js';
import { clearStaged, installStaged, stage } from './snapshot.js';

/** Every way in which the database changes. Arguments and results cross between threads. */
const JOBS = {
  recover,
  append,
  clearStaged,
  stage,
  installStaged,
  recordLevels,
  removeEvent,
  removeEventsBefore,
  prune,
  pruneRuns,
  setCalendar,
  rollUp(db: Database, retention: Retention | null): void {
    rollUp(db);
    if (retention) trim(db, retention);
  },
  setMeta(db: Database, { key, value }: { key: string; value: unknown }): void {
    writeMeta(db, key, value);
  },
};

export type JobName = keyof typeof JOBS;
export type JobInput<Name extends JobName> = Parameters<(typeof JOBS)[Name]>[1];
export type JobResult<Name extends JobName> = ReturnType<(typeof JOBS)[Name]>;

/** Runs one job in one transaction. When it throws, nothing has changed. */
export function runJob<Name extends JobName>(
  db: Database,
  name: Name,
  input: JobInput<Name>,
): JobResult<Name> {
  if (name === 'rollUp') shrinkWal(db);
  const job = JOBS[name] as (db: Database, input: JobInput<Name>) => JobResult<Name>;
  return db.transaction(job).immediate(db, input);
}
