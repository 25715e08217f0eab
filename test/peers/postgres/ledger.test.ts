// These tests cover what only a ledger in PostgreSQL has: fencing, copies and several databases.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { columnsOf, COPIED_TABLES } from '../../../dist/master/backup/copy-ledger.js';
import { openTarget } from '../../../dist/master/backup/ledger-ends.js';
import { loadPolicy } from '../../../dist/master/policy/rules-file.js';
import { connect } from '../../../dist/master/postgres/database.js';
import { prepareLedger } from '../../../dist/master/postgres/prepare.js';
import { postgresRunner } from '../../../dist/master/postgres/runner.js';
import { LeaseLost } from '../../../dist/master/storage/jobs.js';
import { writeRows } from '../../../dist/master/storage/many-rows.js';
import { heartbeat } from '../../../dist/master/storage/masters-table.js';
import { Calendar, quarterAt } from '../../../shared/calendar.js';
import { Teardown } from '../../../shared/daemon/teardown.js';
import { MANY_ROWS, sql, writeMeta } from '../../../shared/sql.js';
import { POSTGRES_BIN } from '../../support/postgres.js';
import { describeUnavailable } from '../../support/programs.js';
import { opened, postgres, shared, sqlite, withPostgres } from './open-stores.js';

const NOW_MS = Date.parse('2026-06-10T12:01:00Z');
const NOW = quarterAt(NOW_MS);
const windows = new Calendar('UTC').windowsAt(NOW);

withPostgres();

if (!POSTGRES_BIN) describeUnavailable('A ledger in PostgreSQL', 'postgresql is not installed');
else {
  test('both schemas have the same columns, and a copy takes every table that is not its own', async () => {
    const { db } = await shared(1);
    const tables = sql(sqlite().db, "SELECT name FROM sqlite_schema WHERE type = 'table'")
      .pluck()
      .all();
    const left = tables.filter((name) => !(name in COPIED_TABLES));
    expect(left.sort()).toEqual([
      'event_states',
      'journal',
      'meta',
      'sqlite_sequence',
      'staged_account_usage',
      'staged_usage',
    ]);
    for (const table of Object.keys(COPIED_TABLES)) {
      const columns = db.query(`SELECT * FROM ${table}`).columns;
      expect(columns.filter((name) => !['position', 'rowid', 'text'].includes(name))).toEqual(
        columnsOf(table),
      );
    }
  });

  test('a fenced master writes nothing, and a rollup that failed midway counts once', async () => {
    const { db, run, read, targets } = await shared(2);
    const uids = Array.from({ length: 20 }, (_, i) => `user${i}`);
    const usage = [
      {
        quarter: NOW,
        unit: 'a',
        count: 'both',
        uids,
        down: uids.map(() => 1),
        up: uids.map(() => 0),
      },
    ];
    const row = (seq) => ({
      position: seq,
      body: JSON.stringify({ type: 'report', run: 'r', seq, usage }),
    });
    for (let i = 0; i < 2; i++) run('append', [row(1)]);
    const [{ beat }] = heartbeat(db, { id: 'n', info: '{}', joins: true }).masters;
    heartbeat(db, { id: 'n', info: '{}', silent: [{ id: 'm', beat }] });
    expect(() => run('append', [row(2)])).toThrow(LeaseLost);
    // The second database commits its share before the first finds the lease gone.
    expect(() => run('rollUp', null)).toThrow(LeaseLost);
    const counted = () => uids.map((uid) => read.counters.read('a', uid, windows)[0]);
    expect(new Set(counted())).toEqual(new Set([0, 1]));
    const other = postgresRunner({ targets, owner: 'n' }, {});
    opened.push(other);
    other.run('rollUpJournal', 'm');
    expect(counted()).toEqual(uids.map(() => 1));
  });

  test('a commit that is under way holds up a fence, and no heartbeat', async () => {
    const { db, targets } = await shared(1);
    const other = connect(targets, {
      name: 'test',
      timeoutMs: 30_000,
      setUp: "SET lock_timeout = '200ms'",
    });
    opened.push(other);
    const beatAndFence = () => {
      const [{ beat }] = heartbeat(other, { id: 'm', info: '{}' }).masters;
      const fence = { id: 'n', info: '{}', joins: true, silent: [{ id: 'm', beat }] };
      return () => heartbeat(other, fence).masters[0].fenced;
    };
    db.transaction(() => {
      db.query("SELECT require_lease('m')");
      expect(beatAndFence()).toThrow('lock timeout');
    }).immediate();
    expect(beatAndFence()()).toBe(1);
    expect(() => db.query("SELECT require_lease('m')")).toThrow('another master has taken over');
  });

  test('a failure among many rows undoes all, though later rows were on their way', async () => {
    const { db } = await shared(1);
    const write = (keys: string[]) => () =>
      db
        .transaction(() => {
          // The server's log is a pipe that nobody reads while this thread waits.
          db.exec('SET LOCAL log_min_error_statement = panic');
          writeRows(
            db,
            `INSERT INTO records SELECT 'k', * FROM ${MANY_ROWS} AS given`,
            keys.map((key) => [key, 'x'.repeat(100)]),
          );
        })
        .immediate();
    const keys = Array.from({ length: 16_000 }, (_, i) => `key${i}`);
    const count = () => db.query('SELECT count(*) FROM records').rows[0][0];
    for (const twice of [1, 7000, 15_999]) {
      expect(write(keys.with(twice, keys[0]))).toThrow('duplicate key');
      expect(count()).toBe(0);
    }
    write(keys)();
    expect(count()).toBe(keys.length);
  });

  test('a copy spares a ledger that is only in a journal, and keeps a second copy out', async () => {
    const { run, targets } = await shared(1);
    run('append', [{ position: 1, body: '{}' }]);
    const teardown = new Teardown();
    const open = () => openTarget({ stores: targets }, Object.keys(COPIED_TABLES), teardown);
    expect(open).toThrow('holds a ledger already');
    expect(open).toThrow('is in use by a copy');
    await teardown.run();
  });

  test('the longest unit that rules may have fits a key, with the longest UID', async () => {
    const { run, read, targets } = await shared(1);
    const varied = (length, first) =>
      String.fromCodePoint(...Array.from({ length }, (_, i) => first + ((i * i * 7919) % 20_000)));
    const [unit, uid] = [`ab/${varied(499, 0x4e00)}`, varied(255, 0x20000)];
    const file = join(postgres.dir, 'rules.txt');
    const load = (dst, stores) => {
      writeFileSync(file, `* * DENY\n* ${dst} MIXED 0 1h 1m - - 1g - -`);
      const settings = { timezone: 'UTC', count: 'both', zones: [], stores };
      return loadPolicy(file, settings, { warn() {} });
    };
    await load(unit, targets);
    await load(`${unit}x`, undefined);
    await expect(load(`${unit}x`, targets)).rejects.toThrow('the limit on PostgreSQL');
    const usage = [{ quarter: NOW, unit, count: 'both', uids: [uid], down: [1], up: [0] }];
    run('append', [
      { position: 1, body: JSON.stringify({ type: 'report', run: 'r', seq: 1, usage }) },
    ]);
    run('rollUp', null);
    expect(read.counters.read(unit, uid, windows)[0]).toBe(1);
  });

  test('the databases of a ledger keep their number and order', async () => {
    const [{ targets }, other] = [await shared(2), await shared(1)];
    const open = (list) => () => {
      const db = connect(list, { name: 'test', timeoutMs: 30_000 });
      opened.push(db);
      prepareLedger(db);
    };
    expect(open(targets.toReversed())).toThrow(
      'is database 2 of 2 in its ledger, but is named as 1 of 2',
    );
    expect(open([targets[0]])).toThrow('is named as 1 of 1');
    expect(open([targets[0], other.targets[0]])).toThrow('belongs to another ledger');
    writeMeta(other.db, 'schema_version', 99);
    expect(open(other.targets)).toThrow('newer release');
  });
}
