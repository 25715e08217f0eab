import { chmodSync, existsSync, mkdirSync, statSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname } from 'node:path';
import Sqlite from 'better-sqlite3';
import { codeOf, Failure, messageOf } from './failure.js';
import { MIB } from './bytes.js';

export type Database = Sqlite.Database;
type Statement<Row> = Sqlite.Statement<unknown[], Row>;

export interface Schema {
  readonly title: string;
  /** This is SQLite's `application_id`, which tells our files from others and from each other. */
  readonly id: number;
  /** Step N takes a database from version N to N + 1. Released steps never change. */
  readonly migrations: readonly (string | ((db: Database) => void))[];
}

const WAL_LIMIT_BYTES = 16 * MIB;

const DAMAGE = /^SQLITE_(CORRUPT|NOTADB)/;

const ADVICE: [RegExp, string][] = [
  [DAMAGE, 'it is damaged; move it away, and restore a backup if there is one'],
  [/^(SQLITE_FULL|ENOSPC|SQLITE_IOERR_SHMSIZE)/, 'the disk is full'],
  [/^SQLITE_IOERR/, 'the disk is full or failing'],
  [/^(SQLITE_(READONLY|CANTOPEN|PERM)|EACCES|EROFS)/, 'this user cannot write to it or its folder'],
  [/^SQLITE_BUSY/, 'another program has locked it'],
];

export function explainDatabaseError(error: unknown): string {
  if (codeOf(error) === 'ERR_DLOPEN_FAILED' || messageOf(error).includes('bindings file')) {
    const folder = dirname(createRequire(import.meta.url).resolve('better-sqlite3/package.json'));
    return `SQLite is not built for this Node; run "npm run install" in ${folder}`;
  }
  const advice = ADVICE.find(([code]) => code.test(codeOf(error) ?? ''))?.[1];
  return advice ? `${advice} (${messageOf(error)})` : messageOf(error);
}

/** A read has come upon a damaged page. */
export class DamagedRead extends Failure {}

/** No retry will mend damage. */
export function isDamage(error: unknown): boolean {
  return DAMAGE.test(codeOf(error) ?? '');
}

/**
 * Every failed read of the connection becomes a `Failure` that names the file and the cause. Damage
 * is found only when its page is read, which may be anywhere and at any time.
 */
export function explainReads(db: Database, onDamage?: (failure: Failure) => void): Database {
  function explained(error: unknown): unknown {
    if (!(error instanceof Sqlite.SqliteError)) return error;
    const message = `cannot read ${db.name}: ${explainDatabaseError(error)}`;
    if (!isDamage(error)) return new Failure(message);
    const failure = new DamagedRead(message);
    onDamage?.(failure);
    return failure;
  }
  const explaining =
    <Result>(read: (...args: never[]) => Result) =>
    (...args: never[]): Result => {
      try {
        return read(...args);
      } catch (error) {
        throw explained(error);
      }
    };
  const prepare = explaining(db.prepare.bind(db) as (text: string) => Statement<unknown>);
  return Object.assign(db, {
    prepare(text: never) {
      const statement = prepare(text);
      const [get, all] = [statement.get.bind(statement), statement.all.bind(statement)];
      const rowsOf = statement.iterate.bind(statement);
      function* iterate(...args: unknown[]): Generator<unknown> {
        try {
          yield* rowsOf(...args);
        } catch (error) {
          throw explained(error);
        }
      }
      return Object.assign(statement, { get: explaining(get), all: explaining(all), iterate });
    },
  });
}

function opening<Result>(path: string, open: () => Result): Result {
  try {
    return open();
  } catch (error) {
    if (error instanceof Failure) throw error;
    throw new Failure(`cannot open ${path}: ${explainDatabaseError(error)}`);
  }
}

export class DatabaseInUse extends Failure {}

/**
 * Other daemons are kept away until the result is called. The lock is the kernel's, so it ends with
 * the process. It is on a file of its own, so backups and readers still work.
 */
export function lockDatabase(path: string): () => void {
  return opening(path, () => {
    mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
    const lock = new Sqlite(`${path}.lock`, { timeout: 0 });
    try {
      lock.pragma('journal_mode = MEMORY');
      lock.exec('BEGIN EXCLUSIVE');
    } catch (error) {
      lock.close();
      if (codeOf(error) !== 'SQLITE_BUSY') throw error;
      throw new DatabaseInUse(
        `${path} is in use by another Weir daemon; stop that one, or use another folder`,
      );
    }
    return () => void lock.close();
  });
}

/** The database is created or migrated as needed. A file that is refused stays untouched. */
export function openDatabase(path: string, schema: Schema): Database {
  return opening(path, () => {
    const version = existsSync(path) ? versionOf(path, schema) : 0;
    const db = new Sqlite(path, { timeout: 2000 });
    try {
      // The database's folder may be open to all. SQLite gives the WAL the same mode.
      if (version === 0 && !db.memory) chmodSync(path, 0o600);
      db.pragma('journal_mode = WAL');
      db.pragma('synchronous = FULL');
      // What was erased must not stay readable in a page that is in use. This costs no extra writes.
      db.pragma('secure_delete = FAST');
      db.pragma(`journal_size_limit = ${WAL_LIMIT_BYTES}`);
      if (version < schema.migrations.length) migrate(db, schema, version);
      // From here on a lock is the caller's to retry, so that nothing blocks on it.
      db.pragma('busy_timeout = 0');
      return db;
    } catch (error) {
      db.close();
      throw error;
    }
  });
}

export function openForReading(path: string): Database {
  return new Sqlite(path, { readonly: true, fileMustExist: true });
}

function versionOf(path: string, schema: Schema): number {
  const db = openForReading(path);
  try {
    if (db.prepare('SELECT 1 FROM sqlite_schema').get() === undefined) return 0;
    if (db.pragma('application_id', { simple: true }) !== schema.id) {
      throw new Failure(`${path} is not ${schema.title}`);
    }
    const version = db.pragma('user_version', { simple: true }) as number;
    if (version <= schema.migrations.length) return version;
    throw new Failure(
      `${path} was written by a newer release of Weir (schema ${version}; this one reads up to ` +
        `${schema.migrations.length}). It is unchanged; upgrade Weir to open it.`,
    );
  } finally {
    db.close();
  }
}

function migrate(db: Database, schema: Schema, version: number): void {
  db.transaction(() => {
    for (const step of schema.migrations.slice(version)) {
      if (typeof step === 'string') db.exec(step);
      else step(db);
    }
    db.pragma(`application_id = ${schema.id}`);
    db.pragma(`user_version = ${schema.migrations.length}`);
  }).immediate();
}

/** The WAL grows under a long reader, and can shrink only once that reader has gone. */
export function shrinkWal(db: Database): void {
  const wal = db.memory ? undefined : statSync(`${db.name}-wal`, { throwIfNoEntry: false });
  if (wal && wal.size > WAL_LIMIT_BYTES) db.pragma('wal_checkpoint(TRUNCATE)');
}
