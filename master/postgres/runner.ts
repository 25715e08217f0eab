import { systemClock } from '../../shared/clock.js';
import { Renewer } from '../storage/renewer.js';
import { LeaseLost, runJob, sharedJobs, type Job } from '../storage/jobs.js';
import type { JournalRow } from '../storage/journal-table.js';
import { heartbeat, onlyRenews, type Heartbeat } from '../storage/masters-table.js';
import { connect, PostgresFailure, type PostgresDatabase, type Target } from './database.js';
import { literalOf } from './dialect.js';
import { lock } from './prepare.js';
import { noteRenewal, processMs, type RenewalTime } from './renewal-time.js';
import { LEASE_LOST } from './schema.js';

/** A thread of a master on PostgreSQL is started with this. */
export interface PostgresPlace {
  readonly targets: readonly Target[];
  readonly owner: string;
  /** Only the heartbeats' thread has this. */
  readonly renewalTime?: RenewalTime;
}

const JOB_WAIT_MS = 30_000;
const HEARTBEAT_WAIT_MS = 2000;
/** A master that freezes inside a heartbeat must not keep the lock on its row from those who fence it. */
const HEARTBEAT_SET_UP =
  "SET idle_in_transaction_session_timeout = '1s'; SET default_transaction_isolation = 'read committed'";
/** Acknowledged bytes must outlive a failover. */
const WRITER_SET_UP = `SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') IN ('off', 'local')`;
/** These jobs touch only what this master owns, or lock the rows that they need. */
const UNLOCKED_JOBS = ['append', 'rollUp', 'rollUpJournal', 'setMeta'];

export function connectionName(owner: string): string {
  return `weir ${owner}`;
}

export interface JobRunner {
  run(name: string, input: unknown): unknown;
  close(): void;
}

/** Each job is one transaction of the first database, and fails once its master has been fenced. */
export function postgresRunner(
  { targets, owner, renewalTime }: PostgresPlace,
  others: Record<string, Job>,
): JobRunner {
  const name = connectionName(owner);
  if (renewalTime) return heartbeatRunner(targets[0]!, name, renewalTime);
  const db = connect(targets, { name, timeoutMs: JOB_WAIT_MS, setUp: WRITER_SET_UP });
  db.beforeCommit = `SELECT require_lease(${literalOf(owner)})`;
  const jobs = sharedJobs(owner, others);
  return {
    run(job, input) {
      if (job === 'rollUpJournal')
        for (const shard of db.shards ?? [db]) endConnections(shard, input as string);
      try {
        return db
          .transaction(() => {
            if (!UNLOCKED_JOBS.includes(job)) lock(db, 'other');
            if (job === 'append' && (input as JournalRow[]).some((row) => row.hasRecords))
              lock(db, 'records');
            return runJob(db, job, input, jobs);
          })
          .immediate();
      } catch (error) {
        throw error instanceof PostgresFailure && error.code === LEASE_LOST
          ? new LeaseLost(error.message)
          : error;
      }
    },
    close: () => db.close(),
  };
}

function heartbeatRunner(target: Target, name: string, time: RenewalTime): JobRunner {
  const db = connect([target], {
    name: `${name} heartbeat`,
    timeoutMs: HEARTBEAT_WAIT_MS,
    setUp: `${WRITER_SET_UP}; ${HEARTBEAT_SET_UP}`,
  });
  const renewer = new Renewer(
    // PostgreSQL ends a transaction whose thread has to wait long for a core.
    (input) =>
      onlyRenews(input)
        ? heartbeat(db, input)
        : db.transaction(() => heartbeat(db, input)).immediate(),
    { ...systemClock, monotonicMs: processMs },
    (sentAtMs) => noteRenewal(time, sentAtMs),
  );
  return {
    run(_, input) {
      const membership = renewer.beat(input as Heartbeat);
      for (const { id, fenced } of membership.masters)
        if (fenced && membership.alive) endConnections(db, id);
      return membership;
    },
    close() {
      renewer.stop();
      db.close();
    },
  };
}

/** A frozen master may hold locks that the others need. Only its own connections carry its name. */
export function endConnections(db: PostgresDatabase, owner: string): void {
  const names = ['', ' reads'].map((end) => literalOf(connectionName(owner) + end));
  db.query(`SELECT pg_terminate_backend(pid) FROM pg_stat_activity
    WHERE application_name IN (${names.join(', ')}) AND usename = current_user`);
}
