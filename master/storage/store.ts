import { readMeta, type Database } from '../../shared/sql.js';
import {
  adjustedBetween,
  CounterReader,
  findAdjustment,
  newestAdjustmentMs,
  newestQuarter,
  readAdjustments,
  storedNames,
} from './counter-queries.js';
import type { Job, LEDGER_JOBS } from './jobs.js';
import { readJournal, rolledUpPosition } from './journal-table.js';
import {
  claimants,
  hasAccounts,
  lastSeenMs,
  poolMembers,
  prefixLengths,
  readRecord,
  recordKeys,
} from './record-tables.js';
import { readRuns } from './runs.js';
import { readCalendar, readCounts } from './settings.js';
import { journalOwners } from './shared-journal.js';
import { snapshotPages } from './snapshot.js';

/** These are all the short reads that the core makes. It never sees a connection or any SQL. */
const READS = {
  adjustedBetween,
  adjustment: findAdjustment,
  adjustments: readAdjustments,
  calendar: readCalendar,
  claimants,
  counts: readCounts,
  hasAccounts,
  journal: readJournal,
  lastSeenMs,
  journalOwners,
  meta: readMeta<unknown>,
  names: storedNames,
  newestAdjustmentMs,
  newestQuarter,
  poolMembers,
  prefixLengths,
  record: readRecord,
  recordKeys,
  rolledUpPosition,
  runs: readRuns,
  snapshotPages,
};

type Bound<Read> = Read extends (db: Database, ...rest: infer Rest) => infer Result
  ? (...rest: Rest) => Result
  : never;
export type Reads = { [Name in keyof typeof READS]: Bound<(typeof READS)[Name]> } & {
  readonly counters: CounterReader;
  close(): void;
};

/** `owner` names the journal of one of many masters. */
export function readsOf(db: Database, owner?: string): Reads {
  const bound = Object.entries(READS).map(([name, read]) => [name, (read as Job).bind(null, db)]);
  return {
    ...Object.fromEntries(bound),
    counters: new CounterReader(db, owner),
    ...(owner !== undefined && { rolledUpPosition: () => 0 }),
    close: () => db.close(),
  } as Reads;
}

/** Jobs run in order, and one that fails is tried until it works. `done` runs once it is on disk. */
export type Write<Jobs extends Record<string, Job> = typeof LEDGER_JOBS> = <
  Name extends keyof Jobs & string,
>(
  name: Name,
  input: Parameters<Jobs[Name]>[1],
  done?: (result: ReturnType<Jobs[Name]>) => void,
) => void;

/** This is the database as the core sees it. Reads answer at once, and writes take their time. */
export interface Store {
  /** A read sees each job whole or not at all, and may see it before the job's `done` has run. */
  readonly read: Reads;
  readonly write: Write;
  /** This returns reads that keep seeing the database as it is now. The caller closes them. */
  freeze(): Reads;
}
