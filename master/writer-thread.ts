// Only this connection writes. It has a thread to itself, so that a slow disk or a large rollup
// delays acknowledgements and never a grant.
import { parentPort, workerData } from 'node:worker_threads';
import { explainDatabaseError, isDamage, openDatabase } from '../shared/sqlite.js';
import { ALERT_JOBS } from './alerts/tables.js';
import type { FromWriter, ToWriter } from './storage/disk-store.js';
import { LEDGER_JOBS, runJob } from './storage/jobs.js';
import { LEDGER_SCHEMA } from './storage/schema.js';
import { lowerThreadPriority, keepCacheSmall } from './storage/thread.js';

const JOBS = { ...LEDGER_JOBS, ...ALERT_JOBS };
const RETRY_MS = 100;

lowerThreadPriority();
const port = parentPort!;
const db = keepCacheSmall(openDatabase(workerData as string, LEDGER_SCHEMA));
const neverWoken = new Int32Array(new SharedArrayBuffer(4));
const reply = (message: FromWriter): void => port.postMessage(message);

port.on('message', (job: ToWriter) => {
  if (job === 'close') {
    db.close();
    return port.close();
  }
  for (;;) {
    try {
      return reply({ result: runJob(db, job.name, job.input, JOBS) });
    } catch (error) {
      reply({ trouble: explainDatabaseError(error), damaged: isDamage(error) });
      Atomics.wait(neverWoken, 0, 0, RETRY_MS);
    }
  }
});
