import { mkdirSync } from 'node:fs';
import { LEDGER_SCHEMA } from '../../../master/storage/schema.js';
import { DAY_MS } from '../../../shared/calendar.js';
import { openDatabase } from '../../../shared/sqlite.js';
import type { Master } from '../../support/fleet.js';

/**
 * This writes the rows directly, as a million changes would take minutes. Names are in no order. A
 * fifth of the accounts have expired, one in 200 is suspended, and one in 1,000 has the rare plan.
 */
export function seedAccounts({ dbDir, dbFile }: Master, count: number) {
  mkdirSync(dbDir, { recursive: true });
  const db = openDatabase(dbFile, LEDGER_SCHEMA);
  const indexes = db
    .prepare<[], { name: string; sql: string }>(
      "SELECT name, sql FROM sqlite_schema WHERE name LIKE 'accounts_by_%'",
    )
    .all();
  db.exec(`PRAGMA cache_size = -400000; BEGIN; ${indexes.map(({ name }) => `DROP INDEX ${name};`).join('')}
    WITH RECURSIVE numbers(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM numbers WHERE i + 1 < ${count}),
    fields AS (SELECT i, printf('%020x', i) AS id, 'customer' || (i * 7919 % ${count}) AS name,
      iif(i % 1000 = 7, 'rare', 'usual') AS plan, i % 200 = 3 AS suspended, ${Date.now() - 100 * DAY_MS} AS created,
      ${Date.now()} + (i * 31 % 100 - 20) * ${DAY_MS} + ${DAY_MS / 2} AS expires FROM numbers)
    INSERT INTO accounts (id, name, plan, suspended, expires_ms, created_ms, counter, used, last_seen_ms, body)
    SELECT id, name, plan, suspended, expires, created, id || ':t', i % 2 * i, iif(i % 2, created + i, NULL),
      json_object('kind', 'account', 'key', id, 'version', created, 'values', json_object(
        'name', name, 'createdMs', created, 'plan', plan, 'suspended', json(iif(suspended, 'true', 'false')),
        'note', 'mail' || i || '@example.com', 'link', hex(randomblob(12)), 'password', hex(randomblob(37)),
        'term:t', json_object('id', 't', 'fromMs', created, 'expiresMs', expires, 'lengthMs', NULL,
          'startsOnUse', json('false'), 'carriedBytes', i % 2 * i)))
    FROM fields;
    INSERT INTO claims SELECT name, id FROM accounts ORDER BY name;
    ${indexes.map(({ sql }) => `${sql};`).join('')} COMMIT`);
  db.close();
}
