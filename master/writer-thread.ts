// Only this connection writes. It has a thread to itself, so that a slow disk or a large rollup
// delays acknowledgements and never a grant.
import { parentPort, workerData } from 'node:worker_threads';
import { explainDatabaseError, isDamage, openDatabase, shrinkWal } from '../shared/sqlite.js';
import { ALERT_JOBS } from './alerts/tables.js';
import { postgresRunner, type JobRunner, type PostgresPlace } from './postgres/runner.js';
import type { FromWriter, ToWriter } from './storage/job-thread.js';
import { LeaseLost, LEDGER_JOBS, runJob } from './storage/jobs.js';
import { LEDGER_SCHEMA } from './storage/schema.js';
import { lowerThreadPriority, keepCacheSmall } from './storage/thread.js';

const RETRY_MS = 100;

function sqliteRunner(path: string): JobRunner {
  const db = keepCacheSmall(openDatabase(path, LEDGER_SCHEMA));
  const jobs = { ...LEDGER_JOBS, ...ALERT_JOBS };
  return {
    run(name, input) {
      if (name === 'rollUp') shrinkWal(db);
      return runJob(db, name, input, jobs);
    },
    close: () => db.close(),
  };
}

const place = workerData as string | PostgresPlace;
// With PostgreSQL, partitions wait for this thread when they move, and it does little work itself.
if (typeof place === 'string') lowerThreadPriority();
const runner = typeof place === 'string' ? sqliteRunner(place) : postgresRunner(place, ALERT_JOBS);
const port = parentPort!;
const neverWoken = new Int32Array(new SharedArrayBuffer(4));
const reply = (message: FromWriter): void => port.postMessage(message);

function close(): void {
  runner.close();
  port.removeAllListeners('message').close();
}

port.on('message', (job: ToWriter) => {
  if (job === 'close') return close();
  for (;;) {
    try {
      return reply({ result: runner.run(job.name, job.input) });
    } catch (error) {
      // The master learns of this from its next heartbeat, and starts afresh.
      if (error instanceof LeaseLost) return close();
      reply({ trouble: explainDatabaseError(error), damaged: isDamage(error) });
      Atomics.wait(neverWoken, 0, 0, RETRY_MS);
    }
  }
});
