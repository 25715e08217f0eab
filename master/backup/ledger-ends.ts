// A copy of a ledger has two ends, and each is in SQLite or in PostgreSQL. No master may use either.
import { existsSync, renameSync, rmSync } from 'node:fs';
import type { MasterConfig } from '../../shared/config/types.js';
import { Teardown } from '../../shared/daemon/teardown.js';
import { Failure } from '../../shared/failure.js';
import { readMeta, shardsOf, sql, writeMeta, type Database } from '../../shared/sql.js';
import { lockDatabase, openDatabase, openForReading } from '../../shared/sqlite.js';
import { connect, type PostgresDatabase } from '../postgres/database.js';
import { LOCKS, prepareLedger, targetsOf, WEIR_LOCKS } from '../postgres/prepare.js';
import { endConnections } from '../postgres/runner.js';
import { hasLiveMasters } from '../postgres/store.js';
import { runJob } from '../storage/jobs.js';
import { readMasters } from '../storage/masters-table.js';
import { LEDGER_SCHEMA, ledgerPath } from '../storage/schema.js';
import { rollUpJournal } from '../storage/shared-journal.js';

const COPY_WAIT_MS = 3_600_000;

export interface Target {
  readonly db: Database;
  /** Until this is called, no master starts on the copy. */
  finish(): void;
}

export function nameOfLedger({ stores, dbPrefix }: MasterConfig): string {
  return stores?.map(({ label }) => label).join(' and ') ?? ledgerPath(dbPrefix);
}

/** The journals are rolled up, so the tables hold everything. */
export function openSource(config: MasterConfig, teardown: Teardown): Database {
  if (config.stores) {
    const db = openPostgres(config, teardown);
    if (readMeta(db, 'copying') || !readMeta(db, 'counts')) {
      throw new Failure(`${nameOfLedger(config)} holds no whole ledger to copy`);
    }
    for (const { id } of readMasters(db)) {
      // A master that is only frozen must hold no lock, and add nothing after the copy has been read.
      for (const shard of db.shards ?? [db]) endConnections(shard, id);
      sql(db, 'UPDATE masters SET fenced = 1 WHERE id = ?').run(id);
      db.transaction(() => rollUpJournal(db, id)).immediate();
    }
    return db;
  }
  const path = ledgerPath(config.dbPrefix);
  if (!existsSync(path)) throw new Failure(`there is no ledger at ${path}`);
  teardown.defer(lockDatabase(path));
  const db = teardown.add(openDatabase(path, LEDGER_SCHEMA));
  runJob(db, 'recover', { timezone: config.timezone, count: config.count, wallMs: Date.now() });
  return db;
}

/** A target that holds a ledger is refused. What an unfinished copy has left is cleared. */
export function openTarget(
  config: MasterConfig,
  tables: readonly string[],
  teardown: Teardown,
): Target {
  const refuseIfUsed = (db: Database, used: readonly string[], advice: string): void => {
    const hasRows = (shard: Database, table: string): boolean =>
      !!sql(shard, `SELECT 1 FROM ${table} LIMIT 1`).get();
    if (!shardsOf(db).some((shard) => used.some((table) => hasRows(shard, table)))) return;
    throw new Failure(
      `${nameOfLedger(config)} holds a ledger already, and is unchanged; ${advice}`,
    );
  };
  if (config.stores) {
    const db = openPostgres(config, teardown);
    if (!readMeta(db, 'copying')) refuseIfUsed(db, [...tables, 'journals'], 'name empty databases');
    writeMeta(db, 'copying', true);
    sql(db, 'UPDATE masters SET fenced = 1').run();
    for (const shard of shardsOf(db)) shard.exec(`TRUNCATE ${tables.join(', ')}`);
    return {
      db,
      finish: () => {
        for (const shard of shardsOf(db)) shard.exec(`ANALYZE ${tables.join(', ')}`);
        writeMeta(db, 'copying', false);
      },
    };
  }
  const path = ledgerPath(config.dbPrefix);
  const partial = `${path}.copying`;
  const remove = (file: string): void =>
    ['', '-wal', '-shm'].forEach((end) => rmSync(file + end, { force: true }));
  teardown.defer(lockDatabase(path));
  if (existsSync(path)) {
    const old = openForReading(path);
    try {
      // A file of an older release lacks some tables.
      const present = sql<string>(old, 'SELECT name FROM sqlite_schema').pluck().all();
      const used = [...tables, 'journal'].filter((table) => present.includes(table));
      refuseIfUsed(old, used, 'move it away, or give another db_prefix');
    } finally {
      old.close();
    }
  }
  remove(partial);
  teardown.defer(() => remove(partial));
  const db = teardown.add(openDatabase(partial, LEDGER_SCHEMA));
  return {
    db,
    finish() {
      // No entry is in the journal, so a replica has to be sent a snapshot.
      sql(db, "INSERT INTO runs SELECT 'trimmed', run, ranges, NULL FROM runs").run();
      db.close();
      remove(path);
      renameSync(partial, path);
    },
  };
}

function openPostgres(config: MasterConfig, teardown: Teardown): PostgresDatabase {
  const db = teardown.add(
    connect(targetsOf(config.stores!), { name: 'weir copy-ledger', timeoutMs: COPY_WAIT_MS }),
  );
  prepareLedger(db);
  // The lock lasts as long as the connection, and keeps out a starting master and a second copy.
  if (!db.query(`SELECT pg_try_advisory_lock(${WEIR_LOCKS}, ${LOCKS.copy})`).rows[0]![0])
    throw new Failure(
      `${nameOfLedger(config)} is in use by a copy or by a master that is starting`,
    );
  if (hasLiveMasters(db))
    throw new Failure(`masters are running on ${nameOfLedger(config)}; stop them all first`);
  return db;
}
