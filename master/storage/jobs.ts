import { writeMeta, type Database } from '../../shared/sql.js';
import { erase } from './erasure.js';
import { saveRecords } from './record-tables.js';
import { prune } from './prune.js';
import { append, rollUp, recover, trim, type JournalRow, type Retention } from './journal-table.js';
import { holdsLease } from './masters-table.js';
import { appendTo, forgetOldJournals, rollUpJournal } from './shared-journal.js';
import { pruneRuns } from './runs.js';
import { setCalendar } from './settings.js';
import { clearStaged, installStaged, stage, stageAccountUsage } from './snapshot.js';

/** A job changes the database. Its input and its result are copied between threads. */
export type Job = (db: Database, input: never) => unknown;

/** These are all the ways in which the core changes the database. */
export const LEDGER_JOBS = {
  recover,
  append,
  clearStaged,
  stage,
  stageAccountUsage,
  installStaged,
  saveRecords,
  erase,
  prune,
  pruneRuns: (db: Database) => pruneRuns(db),
  setCalendar,
  rollUpJournal,
  rollUp(db: Database, retention: Retention | null): void {
    rollUp(db);
    if (retention) trim(db, retention);
  },
  setMeta(db: Database, { key, value }: { key: string; value: unknown }): void {
    writeMeta(db, key, value);
  },
};

/** A job of a master that has lost its lease throws this, and must not be tried again. */
export class LeaseLost extends Error {}

/** A master runs these jobs on a shared ledger. Each fails whole once the master is fenced. */
export function sharedJobs(owner: string, others: Record<string, Job> = {}): Record<string, Job> {
  const jobs: Record<string, Job> = {
    ...LEDGER_JOBS,
    ...others,
    append: (db, rows: readonly JournalRow[]) => appendTo(db, owner, rows),
    rollUp: (db) => rollUpJournal(db, owner),
    pruneRuns: (db) => {
      forgetOldJournals(db);
      return pruneRuns(db, true);
    },
  };
  const fenced = Object.entries(jobs).map(([name, job]): [string, Job] => [
    name,
    (db, input) => {
      const result = job(db, input);
      if (!holdsLease(db, owner)) throw new LeaseLost('another master has taken over');
      return result;
    },
  ]);
  return Object.fromEntries(fenced);
}

/** This runs one job in one transaction, so nothing has changed when it throws. */
export function runJob(
  db: Database,
  name: string,
  input: unknown,
  jobs: Record<string, Job> = LEDGER_JOBS,
): unknown {
  return db.transaction(() => jobs[name]!(db, input as never)).immediate();
}
