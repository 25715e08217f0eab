import Sqlite from 'better-sqlite3';
import { afterEach, expect, onTestFinished, test, vi } from 'vitest';
import {
  ACCOUNT_SORTS,
  ACCOUNT_STATES,
  countAccounts,
  listAccounts,
} from '../../../master/queries/accounts.js';
import { LEDGER_SCHEMA } from '../../../master/storage/schema.js';

const NOW = 1000;
/** So many accounts make some filters leave few, and others too many to sort. */
const COUNT = 9000;

const accounts = Array.from({ length: COUNT }, (_, i) => ({
  id: `id-${i}`,
  name: `user-${(i * 7919) % COUNT}`,
  plan: i % 50 === 0 ? 'rare' : 'usual',
  pool: i > 100 && i % 11 === 0 ? `id-${i % 7}` : null,
  suspended: Number(i % 97 === 1),
  expires: i % 31 === 2 ? NOW - (i % 3) : i % 2 === 0 ? null : NOW + 1 + (i % 5),
  created: i % 3,
  used: i % 4 === 0 ? i : 0,
  last_seen: i % 4 === 0 ? i % 10 : null,
  spent: i % 41 === 3 ? NOW + 1 : i % 2,
  body: JSON.stringify({
    values: { uids: [`port-${i}`], note: i % 300 === 0 ? 'Paid 100%' : '100 paid' },
  }),
}));
type Account = (typeof accounts)[number];

const db = new Sqlite(':memory:');
db.exec(LEDGER_SCHEMA.migrations.join('\n'));
const insert = db.prepare(
  `INSERT INTO accounts (id, name, plan, pool, suspended, expires_ms, created_ms, used, last_seen_ms, spent_until_ms, body)
   VALUES (@id, @name, @plan, @pool, @suspended, @expires, @created, @used, @last_seen, @spent, @body)`,
);
db.transaction(() => accounts.forEach((account) => insert.run(account)))();

function stateOf(account: Account) {
  const both = account.pool ? [account, accounts[Number(account.pool.slice(3))]] : [account];
  if (both.some(({ suspended }) => suspended)) return 'suspended';
  if (both.some(({ expires }) => (expires ?? Infinity) <= NOW)) return 'expired';
  return both.some(({ spent }) => spent > NOW) ? 'spent' : 'active';
}

type Listing = Parameters<typeof listAccounts>[1];

const FILTERS: [Partial<Listing>, (account: Account) => boolean][] = [
  [{}, () => true],
  ...ACCOUNT_STATES.map((state): (typeof FILTERS)[number] => [
    { state },
    (one) => stateOf(one) === state,
  ]),
  [{ plan: 'rare' }, ({ plan }) => plan === 'rare'],
  [{ plan: 'usual', state: 'active' }, (one) => one.plan === 'usual' && stateOf(one) === 'active'],
  [{ pool: 'id-2' }, ({ pool }) => pool === 'id-2'],
  [{ text: 'USER-' }, () => true],
  [{ text: 'user', state: 'active' }, (one) => stateOf(one) === 'active'],
  [{ text: 'ort-77' }, ({ id }) => id.startsWith('id-77')],
  [{ text: '100%' }, ({ body }) => body.includes('%')],
];

function allPages(listing: Omit<Listing, 'nowMs'>) {
  const pages = [listAccounts(db, { ...listing, nowMs: NOW })];
  for (let from; (from = pages.at(-1)!.next);)
    pages.push(listAccounts(db, { ...listing, from, nowMs: NOW }));
  return pages.map(({ rows }) => rows);
}

afterEach(() => vi.restoreAllMocks());

test.each(ACCOUNT_SORTS)('pages by %s give each match once and in order, both ways', (sort) => {
  const valueOf = (one: Account) => one[sort] ?? (sort === 'expires' ? Infinity : 0);
  const sorted = accounts.toSorted(
    (a, b) => Number(valueOf(a) > valueOf(b)) - Number(valueOf(a) < valueOf(b)),
  );
  for (const [filter, matches] of FILTERS) {
    const wanted = sorted.filter(matches).map(({ id }) => id);
    expect(wanted.length).toBeGreaterThan(20);
    const count = Math.ceil(wanted.length / 3.5);
    for (const descending of [false, true]) {
      const found = allPages({ ...filter, sort, descending, count }).flat();
      expect(found.join(), JSON.stringify(filter)).toBe(
        (descending ? wanted.toReversed() : wanted).join(),
      );
    }
  }
});

test('the gauges count each cause by itself', () => {
  const countOf = (holds: (account: Account) => unknown) => accounts.filter(holds).length;
  expect(countAccounts(db, NOW)).toEqual({
    all: COUNT,
    suspended: countOf(({ suspended }) => suspended),
    expired: countOf(({ expires }) => (expires ?? Infinity) <= NOW),
    spent: countOf(({ spent }) => spent > NOW),
  });
});

test('pages that run out of time are short, and together still have every match', () => {
  let nowMs = 0;
  vi.spyOn(performance, 'now').mockImplementation(() => (nowMs += 1000));
  const pages = allPages({ state: 'active', sort: 'created', descending: false, count: COUNT });
  expect(pages.length).toBeGreaterThan(1);
  const active = accounts.filter((one) => stateOf(one) === 'active');
  expect(pages.flat().sort()).toEqual(active.map(({ id }) => id).sort());
});

test.each([
  ['no pool', "'id-0'"],
  ['a pool', "'id-2'"],
])('a long list of expired accounts by end date is whole where %s has expired', (_, pool) => {
  db.exec(`BEGIN; UPDATE accounts SET suspended = 0, pool = iif(rowid % 10 = 0, ${pool}, NULL),
    expires_ms = iif(rowid % 10 < 2, ${NOW} + rowid % 2 + 1, ${NOW} - rowid % 3)`);
  onTestFinished(() => void db.exec('ROLLBACK'));
  for (const descending of [false, true]) {
    const ids = allPages({ state: 'expired', sort: 'expires', descending, count: 1000 }).flat();
    expect([ids.length, new Set(ids).size]).toEqual(
      Array(2).fill(COUNT * (pool === "'id-2'" ? 0.9 : 0.8)),
    );
  }
});

test('a search whose first matches all fail another filter goes on to the later ones', () => {
  db.exec(
    'BEGIN; UPDATE accounts SET suspended = 0, pool = NULL, expires_ms = NULL, spent_until_ms = 0',
  );
  db.exec("UPDATE accounts SET suspended = 1 WHERE name < 'user-95'");
  onTestFinished(() => void db.exec('ROLLBACK'));
  const pages = allPages({
    text: 'user',
    state: 'active',
    sort: 'name',
    descending: false,
    count: 100,
  });
  expect(pages[0]).toEqual([]);
  expect(pages.flat()).toHaveLength(accounts.filter(({ name }) => name >= 'user-95').length);
});
