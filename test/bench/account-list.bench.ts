import { mkdirSync } from 'node:fs';
import type { AccountAnswer, Page } from '../../master/admin/answers.js';
import { LEDGER_SCHEMA } from '../../master/storage/schema.js';
import { DAY_MS } from '../../shared/calendar.js';
import { openDatabase } from '../../shared/sqlite.js';
import { Fleet, type Master } from '../support/fleet.js';
import type { Benchmark } from './harness/bench.js';
import { timedMs } from './harness/gauges.js';

const PAGE = 50;

/**
 * This writes the rows directly, as a million changes would take minutes. Names are in no order. A
 * fifth of the accounts have expired, one in 200 is suspended, and one in 1,000 has the rare plan.
 */
function seedAccounts({ dbDir, dbFile }: Master, count: number) {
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

export default {
  title: 'pages of the list of a million accounts',
  async run(bench) {
    const count = bench.size(1_000_000, 20_000);
    const fleet = new Fleet();
    bench.defer(() => fleet.close());
    const master = await fleet.master({ rules: '* * CHECK 0 1h - - -', start: false });
    seedAccounts(master, count);
    await master.start();
    for (const plan of ['usual', 'rare'])
      await master.send('PUT', `plans/${plan}`, { total: '1t' });

    const page = (query: string, wanted?: number) => () =>
      timedMs(async () => {
        const { items } = await master.api<Page<AccountAnswer>>(`accounts?limit=${PAGE}&${query}`);
        if (items.length !== (wanted ?? items.length))
          throw new Error(`${query}: ${items.length} accounts`);
      });
    const from = (sort: string, value: unknown, row: number) =>
      `sort=${sort}&cursor=${Buffer.from(JSON.stringify({ sort, value, row })).toString('base64url')}`;
    const answers = await bench.rounds({
      'the first page': page('', PAGE),
      'a page near the end': page(from('name', 'customer99', 0), PAGE),
      'deep among equal values': page(from('used', 0, count - 1000), PAGE),
      'the heaviest users': page('sort=-used', PAGE),
      'suspended, by end date': page('state=suspended&sort=expires', PAGE),
      'active, by last use': page('state=active&sort=-last_seen', PAGE),
      'a rare plan, by usage': page('plan=rare&sort=used', Math.min(PAGE, count / 1000)),
      'search, one match': page(`q=mail${count - 1}@&sort=-used`, 1),
      'search, no match': page('q=nobody', 0),
      'search, matches at the end': page('q=customer9', PAGE),
      'expired, latest end first': page('state=expired&sort=-expires', PAGE),
    });
    for (const [label, samples] of Object.entries(answers))
      bench.figure(label, samples, 'ms', { atMost: 200 });
  },
} satisfies Benchmark;
