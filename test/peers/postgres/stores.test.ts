// One suite for every store.
import fc from 'fast-check';
import { beforeAll, describe, expect, test } from 'vitest';
import { notifiedPercent } from '../../../dist/master/alerts/tables.js';
import { countEvents, nextEvent } from '../../../dist/master/alerts/outbox.js';
import { QUERIES } from '../../../dist/master/queries/queries.js';
import { followCount, followTimezone } from '../../../dist/master/storage/settings.js';
import { termValue } from '../../../shared/accounts/records.js';
import { Calendar, DAY_MS, ENDLESS, quarterAt } from '../../../shared/calendar.js';
import { writeMeta } from '../../../shared/sql.js';
import { POSTGRES_BIN } from '../../support/postgres.js';
import { describeUnavailable } from '../../support/programs.js';
import { shared, sqlite, withPostgres } from './open-stores.js';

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

withPostgres();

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
    const uids = [...new Set([...ODD_UIDS, 'NULL', ' {"a",b}\\', ...random])];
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
}
