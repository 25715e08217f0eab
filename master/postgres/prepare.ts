import { randomUUID } from 'node:crypto';
import type { PostgresConfig } from '../../shared/config/types.js';
import { Failure } from '../../shared/failure.js';
import { readMeta, writeMeta } from '../../shared/sql.js';
import { passwordIn } from '../../shared/text/password.js';
import { readTextFile } from '../../shared/text/read.js';
import type { PostgresDatabase, Target } from './database.js';
import { MIGRATIONS, SCHEMA } from './schema.js';

/** These name PostgreSQL's advisory locks. `lock` holds one to the end of a transaction. */
export const LOCKS = {
  schema: 1,
  records: 2,
  other: 3,
  nextChange: 4,
  change: 5,
  copy: 6,
} as const;
export const WEIR_LOCKS = 0x57656972;

interface Place {
  readonly ledger: string;
  readonly place: number;
  readonly of: number;
}

export function lock(db: PostgresDatabase, name: keyof typeof LOCKS): void {
  db.exec(`SELECT pg_advisory_xact_lock(${WEIR_LOCKS}, ${LOCKS[name]})`);
}

/** Without a password of its own, `pg` takes that in PGPASSWORD or in the file .pgpass. */
export function targetsOf(stores: readonly PostgresConfig[]): Target[] {
  return stores.map(({ urls, label, passwordFile, passwordEnv }) => {
    if (passwordEnv && !process.env[passwordEnv]) {
      throw new Failure(
        `${label}: the environment has no ${passwordEnv}, which password_env= names`,
      );
    }
    const password = passwordFile
      ? passwordIn(readTextFile(passwordFile))
      : passwordEnv && process.env[passwordEnv];
    const withPassword = (url: string): string =>
      `${url}${url.includes('?') ? '&' : '?'}password=${encodeURIComponent(password!)}`;
    return { label, urls: password ? urls.map(withPassword) : urls };
  });
}

/** This makes or migrates the schema in each database. Any number of masters may do so at once. */
export function prepareLedger(first: PostgresDatabase): void {
  const all = first.shards ?? [first];
  let ledger: string = randomUUID();
  all.forEach((db, place) => {
    db.transaction(() => {
      lock(db, 'schema');
      migrate(db);
      const stored = readMeta<Place>(db, 'place');
      if (place === 0) ledger = stored?.ledger ?? ledger;
      const own = { ledger, place, of: all.length };
      if (stored) checkPlace(db, stored, own);
      else if (place > 0 && readMeta(first, 'has_all_places')) {
        throw new Failure(
          `${db.target.label} is empty, but this ledger has a database ${place + 1} already; restore it, or name the right one`,
        );
      } else writeMeta(db, 'place', own);
    }).immediate();
  });
  writeMeta(first, 'has_all_places', true);
}

function migrate(db: PostgresDatabase): void {
  const { label } = db.target;
  const [encoding, exists] = db.query(
    `SELECT current_setting('server_encoding'), EXISTS (SELECT 1 FROM pg_tables WHERE (schemaname, tablename) = ('${SCHEMA}', 'meta'))`,
  ).rows[0]!;
  if (encoding !== 'UTF8') {
    throw new Failure(
      `${label} has the encoding ${String(encoding)}, which cannot hold every UID; make it with "createdb -E UTF8"`,
    );
  }
  const version = exists ? readMeta<number>(db, 'schema_version')! : 0;
  if (version > MIGRATIONS.length) {
    throw new Failure(
      `${label} was written by a newer release of Weir (schema ${version}; this one reads up to ` +
        `${MIGRATIONS.length}). It is unchanged; upgrade Weir to use it.`,
    );
  }
  if (version === MIGRATIONS.length) return;
  db.query([`CREATE SCHEMA IF NOT EXISTS ${SCHEMA}`, ...MIGRATIONS.slice(version)].join(';\n'));
  writeMeta(db, 'schema_version', MIGRATIONS.length);
}

function checkPlace({ target }: PostgresDatabase, stored: Place, own: Place): void {
  if (stored.ledger !== own.ledger) {
    throw new Failure(`${target.label} belongs to another ledger than the first store does`);
  }
  if (stored.place === own.place && stored.of === own.of) return;
  throw new Failure(
    `${target.label} is database ${stored.place + 1} of ${stored.of} in its ledger, but is named as ${own.place + 1} of ${own.of}; ` +
      'the number and the order of the stores can change only through "weir copy-ledger"',
  );
}
