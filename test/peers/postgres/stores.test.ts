// One suite for every store. It loads dist/, because a connection to PostgreSQL runs on a thread.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { ALERT_JOBS, notifiedPercent } from '../../../dist/master/alerts/tables.js';
import { countEvents, nextEvent } from '../../../dist/master/alerts/outbox.js';
import { columnsOf, COPIED_TABLES } from '../../../dist/master/backup/copy-ledger.js';
import { openTarget } from '../../../dist/master/backup/ledger-ends.js';
import { loadPolicy } from '../../../dist/master/policy/rules-file.js';
import { PostgresCounterReader } from '../../../dist/master/postgres/counter-reader.js';
import { connect } from '../../../dist/master/postgres/database.js';
import { prepareLedger } from '../../../dist/master/postgres/prepare.js';
import { postgresRunner } from '../../../dist/master/postgres/runner.js';
import { QUERIES } from '../../../dist/master/queries/queries.js';
import { LeaseLost, LEDGER_JOBS, runJob } from '../../../dist/master/storage/jobs.js';
import { heartbeat } from '../../../dist/master/storage/masters-table.js';
import { LEDGER_SCHEMA } from '../../../dist/master/storage/schema.js';
import { followCount, followTimezone } from '../../../dist/master/storage/settings.js';
import { readsOf } from '../../../dist/master/storage/store.js';
import { termValue } from '../../../shared/accounts/records.js';
import { Calendar, DAY_MS, ENDLESS, quarterAt } from '../../../shared/calendar.js';
import { Teardown } from '../../../shared/daemon/teardown.js';
import { sql, writeMeta } from '../../../shared/sql.js';
import { openDatabase } from '../../../shared/sqlite.js';
import { PASSWORD, Postgres, POSTGRES_BIN } from '../../support/postgres.js';
import { describeUnavailable } from '../../support/programs.js';

const NOW_MS = Date.parse('2026-06-10T12:01:00Z');
const NOW = quarterAt(NOW_MS);
const calendar = new Calendar('UTC');
const windows = calendar.windowsAt(NOW);
const FIRST = { uid: '', unit: '' };
const ODD_UIDS = [
  "o'brien",
  'back\\slash',
  'nul\0here',
  'one\x01\x03',
  '@uid ? $1',
  'Émile',
  '😀',
  '\uffee',
  '100%_',
];
const byBytes = (a, b) => Buffer.compare(Buffer.from(a), Buffer.from(b));

let postgres;
const opened: { close(): void }[] = [];
beforeAll(async () => void (postgres = POSTGRES_BIN && (await Postgres.start())));
afterAll(async () => {
  for (const one of opened) one.close();
  await postgres?.close();
});

function sqlite() {
  const db = openDatabase(':memory:', LEDGER_SCHEMA);
  return {
    db,
    read: readsOf(db),
    run: (job, input) => runJob(db, job, input, { ...LEDGER_JOBS, ...ALERT_JOBS }),
  };
}

async function shared(databases: number) {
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

function storeSuite(open) {
  let store;
  let position = 0;
  const rowsOf = (entries) =>
    entries.map((fields) => {
      const entry = { run: 'r', seq: ++position, ...fields };
      return {
        position,
        run: entry.run,
        seq: entry.seq,
        body: JSON.stringify(entry),
        hasRecords: entry.type === 'records',
      };
    });
  const add = (...entries) => {
    store.run('append', rowsOf(entries));
    store.run('rollUp', null);
  };
  const report = (unit, uids, down, more = {}) => ({
    type: 'report',
    agent: 'edge',
    usage: [
      {
        quarter: NOW,
        unit,
        count: 'both',
        uids,
        down: uids.map(() => down),
        up: uids.map(() => 0),
        ...more,
      },
    ],
  });
  const change = (kind, key, values, version = NOW_MS) => ({
    type: 'records',
    atMs: NOW_MS,
    records: [{ kind, key, version, values }],
  });
  const term = (more = {}) =>
    termValue({
      id: '1',
      fromMs: NOW_MS - DAY_MS,
      expiresMs: null,
      lengthMs: null,
      startsOnUse: false,
      carriedBytes: 0,
      ...more,
    });
  const account = (name, values = {}) =>
    change('account', name, { name, createdMs: 1, ...term(), ...values });
  const query = (name, input) => QUERIES[name](store.db, input);
  const sums = (unit, uid, of = windows) => store.read.counters.read(unit, uid, of).slice(0, 3);
  const allPages = (name, input, from) => {
    const rows = [];
    while (from !== null) {
      const page = query(name, { ...input, from, count: 3 });
      rows.push(...page.rows);
      from = page.next ?? null;
    }
    return rows;
  };

  beforeAll(async () => {
    store = await open();
    followCount(store.db, 'both', 0);
    followTimezone(store.db, 'UTC', 0);
  });

  test('reports add up by quarter, day and month, for users and their total', () => {
    const at = (quarter, down) => report('a', ['ann', 'bob'], down, { quarter });
    add(at(NOW, 1), at(NOW, 2), at(NOW - 1, 10), at(NOW - 96, 100), at(NOW - 96 * 12, 1000));
    expect([sums('a', 'ann'), sums('a', ''), sums('a', 'carl')]).toEqual([
      [113, 13, 3],
      [226, 26, 6],
      [0, 0, 0],
    ]);
    expect(sums('a', 'bob', calendar.windowsAt(NOW, 20))).toEqual([1113, 13, 3]);
    expect(store.read.counters.readAround('a', 'ann', calendar.windowsAt(NOW - 96))).toMatchObject({
      day: 100,
      restOfDay: 100,
      laterDays: 13,
      rolledUp: position,
    });
    expect(store.read.runs('folded').list()).toEqual([['r', [1, position], NOW]]);
    expect(store.read.newestQuarter()).toBe(NOW);
  });

  test('a counter says how far the journal is rolled up, and a second rollup adds nothing', () => {
    store.run('append', rowsOf([report('b', ['ann'], 5)]));
    expect(store.read.counters.read('b', 'ann', windows)).toEqual([0, 0, 0, position - 1, 0]);
    for (let i = 0; i < 2; i++) store.run('rollUp', null);
    expect(store.read.counters.read('b', 'ann', windows)).toEqual([5, 5, 5, position, 0]);
  });

  test('any UID is stored as it is, and listed in the order of its bytes', () => {
    const random = fc.sample(fc.string({ unit: 'binary', minLength: 1, maxLength: 12 }), {
      seed: 19,
      numRuns: 30,
    });
    const uids = [...new Set([...ODD_UIDS, ...random])];
    add(report("c'\\", uids, 7));
    store.read.counters.together(() => {
      store.read.counters.preload(uids.map((uid) => ({ unit: "c'\\", uid, windows })));
      for (const uid of uids) expect(sums("c'\\", uid)).toEqual([7, 7, 7]);
    });
    const sorted = uids.toSorted(byBytes);
    const listed = allPages(
      'listCounters',
      { unit: "c'\\", monthNumber: windows.monthNumber },
      FIRST,
    );
    expect(listed.map(({ uid }) => uid)).toEqual(['', ...sorted]);
    const history = allPages(
      'listHistory',
      { unit: "c'\\", span: 0, lastStart: NOW },
      { ...FIRST, start: 0 },
    );
    expect(history.map(({ uid, charged }) => [uid, charged])).toEqual(
      sorted.map((uid) => [uid, 7]),
    );
    const search = (text) =>
      query('searchUids', { text, monthNumbers: [windows.monthNumber], count: 5 });
    expect([search("O'BR"), search('0%_'), search('k\\s')]).toEqual([
      ["o'brien"],
      ['100%_'],
      ['back\\slash'],
    ]);
    expect(query('lookUpUser', { uid: "o'brian", others: [] })).toEqual({
      seen: false,
      near: "o'brien",
    });
    expect(
      query('listCountersOf', { uids: ['bob', 'ann'], monthNumber: windows.monthNumber, count: 1 }),
    ).toEqual([
      { uid: 'bob', unit: 'a' },
      { uid: 'ann', unit: 'a' },
    ]);
  });

  test('sums go past 64 bits, and rank first', () => {
    for (let i = 0; i < 2; i++) add(report('d', Array(1000).fill('big'), Number.MAX_SAFE_INTEGER));
    expect(sums('d', 'big')[0]).toBeGreaterThan(2 ** 63);
    const top = query('rankCounters', {
      of: 'users',
      span: 2,
      start: windows.monthNumber,
      count: 3,
    });
    expect([top[0].uid, top[1].bytes, top[2].bytes]).toEqual(['big', 113, 113]);
  });

  test('of two adjustments with one id the earlier stays, and the audit lists it with other changes', () => {
    const topup = (atMs) => ({
      type: 'topup',
      id: 't',
      atMs,
      unit: 'a',
      uid: 'bob',
      window: 'month',
      bytes: atMs % 10,
      actor: '',
      note: '',
    });
    add(
      topup(NOW_MS + 2),
      topup(NOW_MS + 1),
      topup(NOW_MS + 3),
      change('change', 'c', { atMs: NOW_MS, subject: 'p' }),
    );
    expect(store.read.adjustments('a', 'bob', NOW)).toMatchObject([{ bytes: 1 }]);
    expect(store.read.counters.read('a', 'bob', windows)[4]).toBe(1);
    expect(store.read.adjustedBetween(NOW_MS, NOW_MS + 9)).toEqual([{ uid: 'bob', unit: 'a' }]);
    expect(allPages('listAudit', {}, undefined).map(({ id }) => id)).toEqual(['t', 'c']);
  });

  test('accounts are merged, found, listed and billed', () => {
    const expired = term({ expiresMs: NOW_MS - 1 });
    add(
      change('plan', 'gold', { month: 100 }),
      account('a1', { plan: 'gold', uids: ['10.0.0.0/8'], note: 'Nul\0 and half \ud800' }),
      account('a2', { pool: 'a3' }),
      account('a3', { suspended: true }),
      account('a4', expired),
      account('a5', { removed: true }),
      change('account', 'a1', { plan: 'old' }, 5),
      report('ACCOUNT', ['a1:1'], 40, { charged: [80], atMs: NOW_MS }),
      report('ACCOUNT', ['a1:1', 'a4:1'], 1, { charged: [2, 2], quarter: NOW - 96 }),
      {
        type: 'topup',
        id: 'u',
        atMs: NOW_MS - 5,
        unit: 'PREPAID',
        uid: 'a4:1',
        window: 'month',
        bytes: 9,
        actor: '',
        note: '',
      },
    );
    expect([
      store.read.claimants('10.0.0.0/8'),
      store.read.prefixLengths(),
      store.read.recordKeys('plan'),
    ]).toEqual([['a1'], [8], ['gold']]);
    expect(store.read.counters.readAccount('a1:1', windows)).toEqual([82, 80, 80, position]);
    expect(
      store.read.counters.readAccount('a1:1', calendar.windowsAt(NOW + 9999, 1, ENDLESS))[0],
    ).toBe(82);
    expect(query('amountsByAgent', 'a1:1')).toEqual([
      { agent: 'edge', down: 41, up: 0, charged: 82 },
    ]);
    const list = (filter) =>
      allPages(
        'listAccounts',
        { sort: 'name', descending: false, nowMs: NOW_MS, ...filter },
        undefined,
      ).join();
    expect(
      [
        {},
        { state: 'suspended' },
        { state: 'expired' },
        { state: 'active' },
        { plan: 'gold' },
        { text: 'NUL' },
        { sort: 'used', descending: true },
      ].map(list),
    ).toEqual(['a1,a2,a3,a4', 'a2,a3', 'a4', 'a1', 'a1', 'a1', 'a1,a4,a3,a2']);
    expect(query('countAccounts', NOW_MS)).toEqual({ all: 4, suspended: 1, expired: 1, spent: 0 });
    expect([
      query('countAccountsOfPlans', ['gold', 'x']),
      query('findRemovedAccount', 'a5'),
    ]).toEqual([[1, 0], 'a5']);
    expect(
      query('listAccountHistory', {
        counters: ['a1:1'],
        by: 'day',
        start: 0,
        end: NOW + 1,
        count: 9,
      }).rows,
    ).toMatchObject([{ charged: 2 }, { charged: 80 }]);
    expect(
      query('listEndedCycles', { afterMs: NOW_MS - 9, throughMs: NOW_MS - 1, accounts: 99 }).rows,
    ).toMatchObject([{ account: 'a4', charged: 2, toppedUp: 9 }]);
    expect(
      query('sweepAccounts', { afterRow: 0, rows: 99, percent: 80, expiring: [0, 1] }).ids,
    ).toEqual(['a1']);
    expect(query('listExpiring', { intervals: [[0, NOW_MS]], count: 9 })).toEqual(['a4']);
    store.run('recordAccountLevels', [
      { id: 'a1', ownSpentUntilMs: NOW_MS + 1, notified: null, events: [] },
    ]);
    expect(list({ state: 'spent' })).toBe('a1');
  });

  test('later pages of accounts come in every order, with every filter', () => {
    add(account('b1', { note: 'C:\\u0000' }));
    const listing = { nowMs: NOW_MS, count: 9 };
    for (const sort of ['name', 'created', 'expires', 'used', 'last_seen']) {
      for (const descending of [false, true]) {
        const start = descending ? { name: 'z', other: 2 ** 53 } : { name: '', other: -1 };
        const value = sort === 'name' ? start.name : start.other;
        const ids = (filter, walks) =>
          query('listAccounts', {
            ...listing,
            sort,
            descending,
            from: { value, row: 0, walks },
            ...filter,
          }).rows;
        for (const walks of [undefined, true]) {
          expect(ids({ state: 'expired' }, walks)).toEqual(['a4']);
          expect(ids({ text: ':\\u0000' }, walks)).toEqual(['b1']);
        }
      }
    }
  });

  test('a level makes one event, and a shadow hit keeps its furthest', () => {
    const level = (more) => ({
      unit: 'a',
      uid: 'bob',
      window: 'day',
      effect: 'refuse',
      starts: NOW,
      ends: NOW + 9,
      thresholds: [80],
      percent: 80,
      usedBytes: 8,
      limitBytes: 9,
      revisedAtMs: 0,
      atMs: NOW_MS,
      ...more,
    });
    store.run('recordLevels', [
      level(),
      level(),
      ...[12, 15, 13].map((usedBytes) => level({ effect: 'shadow', usedBytes })),
    ]);
    expect([countEvents(store.db), notifiedPercent(store.db, level())]).toEqual([1, 80]);
    expect(query('listShadowHits', { count: 9 }).rows).toMatchObject([
      { window: 'day', usedBytes: 15 },
    ]);
    store.run('removeEvent', { ...nextEvent(store.db, 0), refused: true });
    store.run('removeEvent', nextEvent(store.db, 0));
    expect(countEvents(store.db)).toBe(0);
  });

  test("erasing removes an account's usage and its UIDs', again after a late report", () => {
    add(
      change('account', 'a1', { removed: true, erasedAtMs: NOW_MS - 900_000, erasedUids: ['ann'] }),
    );
    expect(store.run('erase', NOW_MS)).toBe(1);
    add(
      report('a', ['ann'], 50, { quarter: NOW - 5 }),
      report('ACCOUNT', ['a1:1'], 1, { charged: [1] }),
    );
    expect([store.run('erase', NOW_MS), store.run('erase', NOW_MS)]).toEqual([1, 0]);
    expect([sums('a', 'ann'), sums('a', 'bob'), query('amountsByAgent', 'a1:1')]).toEqual([
      [3, 3, 3],
      [113, 13, 3],
      [],
    ]);
  });

  test('pruning takes old quarters and changes, and keeps months and prepaid top-ups', () => {
    const wallMs = NOW_MS + 500 * DAY_MS;
    writeMeta(store.db, 'horizon_ms', wallMs);
    expect(store.run('prune', { wallMs, elapsedMs: 0, historyDays: 90 })).toBe(false);
    store.run('tidyAlerts', { wallMs, historyDays: 90 });
    store.run('pruneRuns', undefined);
    expect(sums('a', 'bob')).toEqual([113, 0, 0]);
    expect(allPages('listAudit', {}, undefined).map(({ id }) => id)).toEqual(['u']);
    expect(query('listShadowHits', { count: 9 }).rows).toEqual([]);
  });

  test('another time zone moves the days of all users', () => {
    const uids = Array.from({ length: 20 }, (_, i) => `late${i}`);
    const quarter = NOW + 40;
    add(report('e', uids, 1, { quarter }));
    store.run('setCalendar', { timezone: 'Asia/Tokyo', earlierZones: [] });
    const moved = new Calendar('Asia/Tokyo').windowsAt(quarter);
    expect(uids.map((uid) => sums('e', uid, moved))).toEqual(uids.map(() => [1, 1, 1]));
  });
}

describe('SQLite', () => storeSuite(sqlite));

if (!POSTGRES_BIN) describeUnavailable('PostgreSQL', 'postgresql is not installed');
else {
  describe('PostgreSQL', () => storeSuite(() => shared(1)));
  describe('three databases in PostgreSQL', () => storeSuite(() => shared(3)));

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
