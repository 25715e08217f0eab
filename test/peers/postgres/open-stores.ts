// This opens a ledger in each store. It loads dist/, because a connection to PostgreSQL runs on a thread.
import { afterAll, beforeAll } from 'vitest';
import { ALERT_JOBS } from '../../../dist/master/alerts/tables.js';
import { PostgresCounterReader } from '../../../dist/master/postgres/counter-reader.js';
import { connect } from '../../../dist/master/postgres/database.js';
import { prepareLedger } from '../../../dist/master/postgres/prepare.js';
import { postgresRunner } from '../../../dist/master/postgres/runner.js';
import { LEDGER_JOBS, runJob } from '../../../dist/master/storage/jobs.js';
import { heartbeat } from '../../../dist/master/storage/masters-table.js';
import { LEDGER_SCHEMA } from '../../../dist/master/storage/schema.js';
import { readsOf } from '../../../dist/master/storage/store.js';
import { openDatabase } from '../../../shared/sqlite.js';
import { PASSWORD, Postgres, POSTGRES_BIN } from '../../support/postgres.js';

export let postgres;
export const opened: { close(): void }[] = [];

/** A test file calls this once, to have a server for all its tests. */
export function withPostgres() {
  beforeAll(async () => void (postgres = POSTGRES_BIN && (await Postgres.start())));
  afterAll(async () => {
    for (const one of opened) one.close();
    await postgres?.close();
  });
}

export function sqlite() {
  const db = openDatabase(':memory:', LEDGER_SCHEMA);
  return {
    db,
    read: readsOf(db),
    run: (job, input) => runJob(db, job, input, { ...LEDGER_JOBS, ...ALERT_JOBS }),
  };
}

export async function shared(databases: number) {
  const { names } = await postgres.newLedger(databases);
  const targets = names.map((label) => ({
    label,
    urls: [`${postgres.url(label)}?password=${encodeURIComponent(PASSWORD)}`],
  }));
  const db = connect(targets, { name: 'test', timeoutMs: 30_000 });
  prepareLedger(db);
  heartbeat(db, { id: 'm', info: '{}', joins: true });
  const runner = postgresRunner({ targets, owner: 'm' }, ALERT_JOBS);
  opened.push(db, runner);
  return {
    db,
    names,
    targets,
    run: runner.run,
    read: { ...readsOf(db, 'm'), counters: new PostgresCounterReader(db, 'm') },
  };
}
