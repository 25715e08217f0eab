import { describe, expect, test } from 'vitest';
import { ACCOUNT, PREPAID } from '../../../shared/accounts/counters.js';
import { GIB, KIB, MIB } from '../../../shared/bytes.js';
import { DAY_MS } from '../../../shared/calendar.js';
import { ManualFleet } from '../../support/manual-fleet.js';

const RULES = `
  * * ALLOW 0
  * free.example ALLOW 0 weight=0
  * dear.example ALLOW 0 weight=2.5
  * cheap.example ALLOW 0 weight=0.333
  * small.example CHECK 0 1h 1m - -`;

function setUp(settings = {}) {
  const fleet = new ManualFleet(RULES);
  return { fleet, edge: fleet.edge(settings) };
}

/** Starts a transfer that moves one byte and then stays open. */
function idle(fleet, edge, uid, dst = 'site.example') {
  const state: { cut?: unknown; transfer? } = {};
  edge.agent.admit({ uid, dst }, (transfer) => {
    state.transfer = transfer;
    transfer.spend('down', 1);
    transfer.onCut = (refusal) => (state.cut = refusal);
  });
  fleet.runUntil('the admission', () => state.transfer);
  return state;
}

test('a total covers all sites, UIDs and agents, and the rules still hold', () => {
  const { fleet, edge } = setUp();
  const other = fleet.edge();
  fleet.account('ann', { total: 10 * MIB, uids: ['phone', '10.1.0.0/16'] });
  expect(edge.get('ann', GIB, 'small.example')).toMatchObject({
    bytes: MIB,
    refusal: { limit: { scope: 'user' } },
  });
  const all = [
    edge.begin('ann', GIB, 'a.example'),
    other.begin('phone', GIB, 'b.example'),
    other.begin('10.1.2.3', GIB, 'c.example'),
  ];
  fleet.runUntil('the cut', () => all.every(({ over }) => over()));
  expect(all.reduce((sum, { outcome }) => sum + outcome.bytes, 0)).toBe(9 * MIB);
  expect(all[0]!.outcome.refusal).toMatchObject({
    status: 429,
    retryAfterSeconds: undefined,
    limit: { scope: 'account', window: 'total' },
  });
  expect(fleet.standing('ann')).toMatchObject({
    state: 'spent',
    usage: { total: { used: 10 * MIB } },
  });
  expect(edge.get('10.2.0.1', 20 * MIB)).toEqual({ bytes: 20 * MIB });
});

test('a total and its top-up outlast the month, where a monthly limit renews', () => {
  const { fleet, edge } = setUp();
  fleet.account('ann', { total: 5 * MIB, month: 4 * MIB });
  fleet.adjust('topup', 'ann:1', { unit: PREPAID, window: 'month', bytes: 2 * MIB });
  expect(edge.get('ann', GIB).bytes).toBe(4 * MIB);
  fleet.adjust('topup', 'ann:1', { unit: ACCOUNT, window: 'month', bytes: MIB });
  expect(edge.get('ann', GIB).bytes).toBe(MIB);
  fleet.jumpTo('2026-09-02T00:00:00Z');
  fleet.restart();
  expect(edge.get('ann', GIB).bytes).toBe(2 * MIB);
});

test('a cycle begins at the time of day of the term, and not again in a term of its length', () => {
  const { fleet, edge } = setUp();
  fleet.account('ann', { month: MIB, cycleDays: 30 });
  fleet.account('bob', { month: MIB, cycleDays: 30, term: { lengthMs: 30 * DAY_MS } });
  for (const uid of ['ann', 'bob']) expect(edge.get(uid, GIB).bytes).toBe(MIB);
  fleet.jumpTo('2026-07-10T11:50:00Z');
  expect(edge.get('ann', GIB).refusal?.limit?.resetsAt).toBe('2026-07-10T12:15:00Z');
  expect(edge.get('bob', GIB)).toMatchObject({ bytes: 0, refusal: { status: 429 } });
  fleet.jumpTo('2026-07-10T12:16:00Z');
  expect(edge.get('ann', GIB).bytes).toBe(MIB);
  expect(edge.get('bob', GIB)).toMatchObject({ bytes: 0, refusal: { status: 403 } });
  fleet.run(3000);
  fleet.restart();
  expect(fleet.standing('ann').usage).toMatchObject({
    month: { used: MIB },
    total: { used: 2 * MIB },
  });
});

describe('weights', () => {
  test.each([
    ['dear.example', undefined, 2.5],
    ['cheap.example', undefined, 0.333],
    ['site.example', 3000, 3],
    ['dear.example', 1001, 2.5025],
  ])('%s at an agent of weight %s costs %s a byte, to the last byte', (dst, weight, factor) => {
    const { fleet, edge } = setUp({ weight });
    const total = 3 * MIB + 1;
    fleet.account('ann', { total, day: 2 * total });
    const { bytes, refusal } = edge.get('ann', GIB, dst);
    expect(refusal?.status).toBe(429);
    expect(bytes).toBeLessThanOrEqual(total / factor);
    expect(bytes).toBeGreaterThan(total / factor - 4);
    expect(fleet.standing('ann').usage.total.used).toBe(total);
    expect(fleet.used('ann', dst === 'site.example' ? '*' : dst)).toBe(bytes);
  });

  test('many small requests are not rounded up one by one', () => {
    const { fleet, edge } = setUp();
    fleet.account('ann', { total: MIB });
    for (let i = 0; i < 1000; i++) edge.get('ann', 1, 'cheap.example');
    expect(fleet.standing('ann').usage.total.used).toBe(333);
  });

  test('a free site is open to a spent account, and not to a suspended one', () => {
    const { fleet, edge } = setUp();
    fleet.account('ann', { total: KIB });
    edge.get('ann', GIB);
    expect(edge.get('ann', 5 * MIB, 'free.example')).toEqual({ bytes: 5 * MIB });
    expect(fleet.standing('ann').usage.total.used).toBe(KIB);
    fleet.account('ann', { suspended: true });
    expect(edge.get('ann', 1, 'free.example').refusal?.status).toBe(403);
  });

  test('apply to bytes from a log, and to an estimate', () => {
    const { fleet, edge } = setUp();
    fleet.account('ann', { total: 10 * MIB });
    fleet.run(10_000);
    for (const ageMs of [0, 0, 5000]) {
      edge.agent.charge({ uid: 'ann', dst: 'dear.example', down: MIB, up: 0, ageMs });
      fleet.run(100);
    }
    expect(fleet.standing('ann').usage.total.used).toBe(7.5 * MIB);
    const estimate = edge.agent.estimate('ann', 'dear.example');
    for (let i = 0; i < 10; i++) {
      estimate.set(MIB / 2, 0);
      fleet.run(100);
    }
    expect(fleet.edge().get('ann', GIB).bytes).toBe(1.25 * MIB);
  });
});

test('a pool binds its members together, and each has its own limit too', () => {
  const { fleet, edge } = setUp();
  fleet.account('family', { total: 5 * MIB });
  fleet.account('ann', { pool: 'family', total: 2 * MIB });
  fleet.account('bob', { pool: 'family' });
  expect(edge.get('ann', GIB).bytes).toBe(2 * MIB);
  expect(edge.get('bob', GIB)).toMatchObject({
    bytes: 3 * MIB,
    refusal: { limit: { scope: 'pool' } },
  });
  expect(fleet.standing('bob')).toMatchObject({
    state: 'spent',
    usage: { total: { used: 3 * MIB } },
  });
  fleet.account('family', { suspended: true });
  expect(edge.get('bob', 1).refusal?.message).toMatch(/pool .* is suspended/);
});

test.each([
  ['a suspension', { suspended: true }, /suspended/],
  ['a removal', { removed: true }, /no account/],
  ['taking the UID away', { uids: [] }, /no account/],
])('%s cuts an idle transfer', (_, change, message) => {
  const { fleet, edge } = setUp();
  fleet.account('ann', { uids: ['phone'] });
  const open = idle(fleet, edge, 'phone');
  fleet.account('ann', change);
  expect(open.cut).toMatchObject({ status: 403, message: expect.stringMatching(message) });
});

test('a suspension that was made while the link was down cuts when it is back', () => {
  const { fleet, edge } = setUp();
  fleet.account('ann', {});
  const open = idle(fleet, edge, 'ann');
  edge.goOffline();
  fleet.account('ann', { suspended: true });
  edge.goOnline();
  fleet.run(50);
  expect(open.cut).toMatchObject({ reason: 'account' });
});

test('the first account reaches a transfer that is open, and counts from then on', () => {
  const { fleet, edge } = setUp();
  const { transfer } = idle(fleet, edge, 'ann');
  fleet.account('ann', { total: KIB });
  let moved = 0;
  const move = () => {
    moved += transfer.spend('down', MIB);
    transfer.wait('down', move);
  };
  move();
  fleet.run(1000);
  expect(moved).toBe(KIB);
  expect(fleet.standing('ann').usage.total.used).toBe(KIB);
});

test('a plan gives what the account leaves out, and a change to it reaches grants in hand', () => {
  const { fleet, edge } = setUp();
  const plan = (values) => fleet.server.change([{ kind: 'plan', key: 'basic', values }], () => {});
  plan({ month: GIB, day: KIB });
  fleet.account('ann', { plan: 'basic', day: 'unlimited' });
  edge.get('ann', 64 * KIB);
  expect(edge.agent.consume('ann', 'site.example', KIB, 0)).toBe(true);
  expect(edge.agent.consume('ann', 'site.example', KIB, 0)).toBe(true);
  plan({ month: 66 * KIB });
  fleet.run(1100);
  expect(edge.agent.consume('ann', 'site.example', KIB, 0)).toBe(false);
  expect(edge.get('ann', GIB).bytes).toBe(0);
  expect(fleet.standing('ann').usage.month.used).toBe(66 * KIB);
});

test('an account has its own zone, and a slower one once it is spent', () => {
  const zone = (number) => ({ number });
  const { fleet, edge } = setUp({ zones: [zone(1), zone(2)] });
  fleet.account('ann', { total: MIB, zone: 1, exhausted: 2 });
  const { transfer } = idle(fleet, edge, 'ann');
  expect(transfer.zone.number).toBe(1);
  expect(edge.get('ann', 3 * MIB)).toEqual({ bytes: 3 * MIB });
  expect(transfer.zone.number).toBe(2);
});

describe('terms', () => {
  test('a renewal has fresh counters, now or when the old term ends', () => {
    const { fleet, edge } = setUp();
    fleet.account('ann', { total: MIB, day: MIB });
    edge.get('ann', GIB);
    const endMs = fleet.server.ledger.nowMs() + 60_000;
    fleet.account('ann', { term: { id: '2', expiresMs: endMs } });
    fleet.account('ann', { term: { id: '3', fromMs: endMs } });
    const open = idle(fleet, edge, 'ann');
    expect(edge.get('ann', GIB).bytes).toBe(MIB - 1);
    fleet.run(60_000);
    expect(open.cut).toBeUndefined();
    expect(edge.get('ann', GIB).bytes).toBe(MIB);
  });

  test('one that starts on use gets its end from the first byte', () => {
    const { fleet, edge } = setUp();
    fleet.account('ann', { term: { startsOnUse: true, lengthMs: 10_000 } });
    fleet.run(60_000);
    expect(fleet.standing('ann').term).toMatchObject({ startMs: null, expiresMs: null });
    const open = idle(fleet, edge, 'ann');
    fleet.run(9800);
    expect(open.cut).toBeUndefined();
    fleet.run(400);
    expect(open.cut).toMatchObject({ status: 403, message: expect.stringMatching(/expired at/) });
  });

  test("imported usage counts in the total and the month, and not in today's limit", () => {
    const { fleet, edge } = setUp();
    fleet.account('ann', { total: 10 * MIB, day: 2 * MIB, term: { carriedBytes: 7 * MIB } });
    expect(edge.get('ann', GIB).bytes).toBe(2 * MIB);
    fleet.jumpTo('2026-06-11T12:00:00Z');
    expect(edge.get('ann', GIB).bytes).toBe(MIB);
    expect(fleet.standing('ann').usage.month.used).toBe(10 * MIB);
  });
});

describe('without its master', () => {
  test('a restarted agent knows the accounts that it has served, their passwords and ends', () => {
    const { fleet, edge } = setUp();
    fleet.account('ann', { password: 'hash', term: { lengthMs: 60_000 } });
    edge.get('ann', KIB);
    fleet.run(1000);
    edge.goOffline();
    edge.restart();
    const logins: unknown[] = [];
    for (const name of ['ann', 'bob']) edge.agent.findLogin(name, (login) => logins.push(login));
    expect(edge.get('ann', 20 * MIB)).toEqual({ bytes: 20 * MIB });
    fleet.run(60_000);
    expect(logins).toEqual([{ uid: 'ann', hash: 'hash' }, 'unavailable']);
    expect(edge.get('ann', 1).refusal?.message).toMatch(/expired/);
  });

  test('an unknown UID gets the outage allowance, and its account pays later, also after a kill', () => {
    const { fleet, edge } = setUp({ outageAllowanceBytes: MIB });
    fleet.account('ann', { total: GIB });
    edge.goOffline();
    expect(edge.get('ann', GIB, 'dear.example')).toMatchObject({
      bytes: MIB,
      refusal: { status: 503 },
    });
    edge.use('ann', KIB);
    edge.use('bob', KIB);
    edge.restart();
    edge.goOnline();
    expect(fleet.standing('ann').usage.total.used).toBe(2.5 * MIB + KIB);
    edge.restart();
    edge.goOnline();
    expect(fleet.standing('ann').usage.total.used).toBe(2.5 * MIB + KIB);
    expect(edge.agent.master.charger.isWaiting).toBe(false);
  });
});

test('accounts_required refuses a UID without an account, and a reload applies it', () => {
  const { fleet, edge } = setUp();
  const open = idle(fleet, edge, 'bob');
  fleet.server.setPolicy({ ...fleet.server.policy, accountsRequired: true });
  fleet.account('ann', {});
  expect(open.cut).toMatchObject({ status: 403, reason: 'account' });
  expect(edge.agent.consume('bob', 'site.example', 1, 0)).toBe(false);
  expect(edge.get('ann', KIB)).toEqual({ bytes: KIB });
  edge.goOffline();
  expect(edge.get('carl', 1).refusal?.status).toBe(503);
});

test('erasing leaves nothing of the account but its UIDs, also when reports come late', () => {
  const { fleet, edge } = setUp();
  const late = fleet.edge();
  fleet.account('ann', { note: 'Ann Smith', password: 'hash' });
  for (const one of [edge, late]) one.get('ann', KIB);
  edge.get('bob', KIB);
  fleet.run(5000);
  late.goOffline();
  late.use('ann', KIB);
  fleet.account('ann', {
    removed: true,
    erasedAtMs: fleet.server.ledger.nowMs(),
    erasedUids: ['ann'],
  });
  expect(fleet.months('ann')).toEqual([]);
  late.goOnline();
  fleet.run(16 * 60_000);
  edge.get('ann', 7);
  expect(fleet.months('ann')).toMatchObject([{ down: 7 }]);
  expect(fleet.used('bob')).toBe(KIB);
  expect(fleet.used(null)).toBe(4 * KIB + 7);
  expect(fleet.db.prepare('SELECT * FROM account_usage').all()).toEqual([]);
  expect(JSON.stringify(fleet.db.prepare('SELECT * FROM records').all())).not.toMatch(/Smith|hash/);
  for (const { db } of [edge, late]) {
    expect(db.prepare("SELECT * FROM marks WHERE key LIKE 'account:%'").all()).toEqual([]);
  }
});
