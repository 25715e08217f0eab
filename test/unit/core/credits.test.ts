import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { NO_RECORD, CreditTable } from '../../../local/grants/credit-table.js';
import { GIB, KIB, MIB } from '../../../shared/bytes.js';
import { ManualFleet } from '../../support/manual-fleet.js';
import { zoneOf } from '../../support/zone.js';

const SITE = 'site.example';

/** It looks past the table, which would settle the credit before it hands out the counter. */
const recordOf = (agent, uid: string) =>
  agent.master.grants.counters.entries.get('*', uid).creditRecord;

/** An agent at which Ann holds a grant and has credit, with 300 bytes used. */
function withCredit(rules = '* * CHECK 0 1h 10m - 5m', settings = {}) {
  const fleet = new ManualFleet(rules, settings);
  const edge = fleet.edge();
  const consume = (down: number, up = 0) => edge.agent.consume('ann', SITE, down, up);
  edge.get('ann', 100);
  expect([consume(100), consume(100)]).toEqual([true, true]);
  expect(recordOf(edge.agent, 'ann')).not.toBe(NO_RECORD);
  return { fleet, edge, consume };
}

test('whole requests and transfers at two agents share out a quota and a total exactly', () => {
  const step = fc.record({
    edge: fc.nat(1),
    uid: fc.constantFrom('ann', 'bob', 'Zoë', '李'),
    bytes: fc.integer({ min: 1, max: 40 * KIB }),
    times: fc.integer({ min: 1, max: 30 }),
    pauseMs: fc.constantFrom(0, 0, 1, 250),
  });
  const property = fc.property(fc.array(step, { minLength: 40, maxLength: 80 }), (steps) => {
    const fleet = new ManualFleet('* * MIXED 0 1h 3m - - 8m - -');
    const edges = [fleet.edge(), fleet.edge()];
    const moved = { ann: 0, bob: 0, Zoë: 0, 李: 0 };
    for (const { edge, uid, bytes, times, pauseMs } of steps) {
      for (let i = 0; i < times; i++) {
        const whole = edges[edge].agent.consume(uid, SITE, bytes, 0);
        moved[uid] += whole ? bytes : edges[edge].get(uid, bytes).bytes;
      }
      fleet.run(pauseMs);
    }
    for (const uid of ['ann', 'bob', 'Zoë', '李'] as const) {
      moved[uid] += edges[0].get(uid, 4 * MIB).bytes;
      expect(moved[uid]).toBeLessThanOrEqual(3 * MIB);
      expect(fleet.used(uid)).toBe(moved[uid]);
    }
    expect(fleet.used(null)).toBe(8 * MIB);
  });
  fc.assert(property, { seed: 3, numRuns: 15 });
});

test('what is spent on credit reaches the disk in time, and counts once across a kill', () => {
  const { fleet, edge, consume } = withCredit();
  consume(7, 3);
  fleet.run(200);
  edge.restart();
  expect(fleet.used('ann')).toBe(310);
});

test("many users' credits are in each saved batch, and in the balances afterwards", () => {
  const fleet = new ManualFleet('* * CHECK 0 1h 1000 - -');
  const edge = fleet.edge();
  const users = Array.from({ length: 9000 }, (_, i) => `user${i}`);
  const firsts = users.map((uid) => edge.begin(uid, 1));
  fleet.runUntil('their grants', () => firsts.every(({ over }) => over()));
  const visit = () => {
    expect(users.every((uid) => edge.agent.consume(uid, SITE, 10, 0))).toBe(true);
    fleet.run(200);
  };
  for (let i = 0; i < 8; i++) visit();
  expect(edge.get('user0', 2000).bytes).toBe(919);
  users.shift();
  visit();
  edge.restart();
  expect([fleet.used('user1'), fleet.used(null)]).toEqual([91, 1000 + 8999 * 91]);
});

test('credit asks for more in time, and is not taken for idle, so a steady user never waits', () => {
  const { fleet, consume } = withCredit('* * CHECK 0 1s 1g - -');
  for (let i = 0; i < 500; i++) {
    expect(consume(10 * KIB)).toBe(true);
    fleet.run(100);
  }
  expect(fleet.used('ann')).toBe(300 + 5000 * KIB);
});

test('credit ends with its quarter, and its bytes stay there', () => {
  const { fleet, consume } = withCredit();
  fleet.jumpTo('2026-06-10T12:14:56Z');
  expect(consume(50)).toBe(true);
  fleet.run(1500);
  expect(consume(1)).toBe(false);
  expect(fleet.counter('ann')).toMatchObject({ month: { used: 350 }, quarter: { used: 0 } });
});

test.each([
  ['a lower limit', '* * CHECK 0 1h 300 - -'],
  ['a denial', '* * DENY'],
  ['a zone', '* * CHECK 1 1h 10m - 5m'],
])('%s reaches a user with credit', (_, rules) => {
  const { fleet, consume } = withCredit(undefined, { zones: [zoneOf({ requestsPerSecond: 1 })] });
  fleet.reload(rules);
  expect(consume(1)).toBe(false);
  expect(fleet.used('ann')).toBe(300);
});

test('only the counted direction comes out of the quota', () => {
  const { fleet, edge, consume } = withCredit(undefined, { count: 'download' });
  for (let i = 0; i < 100; i++) expect(consume(1, MIB)).toBe(true);
  expect(edge.get('ann', 6 * MIB).bytes).toBe(5 * MIB - 400);
  expect(fleet.used('ann')).toBe(5 * MIB);
});

test('a user without limits may move more than 32 bits hold, between two saves', () => {
  const { fleet, consume } = withCredit('* * ALLOW 0');
  for (const bytes of [GIB - 1, GIB - 1, GIB - 1, 5 * GIB, 3]) expect(consume(bytes)).toBe(true);
  expect(fleet.used('ann')).toBe(8 * GIB + 300);
});

test('credit goes with its idle counter, and nothing is spent on the grant that was given back', () => {
  const { fleet, edge, consume } = withCredit('* * CHECK 0 1s 10m - -');
  fleet.runUntil('the counter to leave', () => edge.agent.master.grants.counters.size === 0);
  expect(consume(1)).toBe(false);
  expect(fleet.edge().get('ann', 11 * MIB).bytes).toBe(10 * MIB - 300);
});

test('no byte is lost when the table of credits is full and starts afresh', () => {
  const fleet = new ManualFleet('* * ALLOW 0');
  const { agent } = fleet.edge();
  const uidOf = (user: number) => `${user}`.padEnd(255, '.');
  for (let user = 0; user < 62_000; user++) {
    for (const bytes of [1, 2]) agent.consume(uidOf(user), SITE, bytes, 0);
  }
  expect(recordOf(agent, uidOf(0))).toBe(NO_RECORD);
  fleet.run(1000);
  expect(fleet.used(null)).toBe(3 * 62_000);
});

test('an agent that restarts in an outage knows what the fast path had spent', () => {
  const { fleet, edge, consume } = withCredit();
  consume(400 * KIB);
  edge.goOffline();
  consume(KIB);
  fleet.run(1000);
  edge.restart();
  fleet.run(6000);
  expect(edge.get('ann', 6 * MIB).bytes).toBe(5 * MIB - 401 * KIB - 300);
});

test.each([
  ['records', (i: number) => `${i}`, 2 ** 18],
  ['bytes', (i: number) => `${i}`.padEnd(252, 'é'), 61_678],
  ['wide text', (i: number) => `${i}`.padStart(6, '李') + '😀'.repeat(249), 16_320],
])('the table finds all that it holds, until it is full of %s', (_, uidOf, most) => {
  const table = new CreditTable();
  const unitOf = (i: number) => (i % 2 ? '*' : SITE);
  let count = 0;
  for (; !table.full; count++) table.add(unitOf(count), uidOf(count >> 1));
  expect(count).toBe(most);
  const misplaced = table.places.filter((at, i) => table.find(unitOf(i), uidOf(i >> 1)) !== at);
  expect([misplaced, table.find('*', uidOf(count))]).toEqual([[], NO_RECORD]);
  table.clear();
  expect([table.full, table.find('*', uidOf(0))]).toEqual([false, NO_RECORD]);
});

describe('a transfer on credit', () => {
  function setUp(rules = '* * CHECK 0 1h 4m - -', settings = {}) {
    const fleet = new ManualFleet(rules);
    const edge = fleet.edge(settings);
    const open = () => {
      edge.get('ann', KIB);
      const state: { transfer?; cut? } = {};
      edge.agent.admit({ uid: 'ann', dst: 'site.example' }, (transfer) => {
        state.transfer = Object.assign(transfer, { onCut: (refusal) => (state.cut = refusal) });
      });
      expect(state.transfer.spend('down', KIB)).toBe(KIB);
      expect(state.transfer.credit).toBeDefined();
      return state;
    };
    return { fleet, edge, open };
  }

  test('is counted, leaves the rest to other agents, and stops at the limit', () => {
    const { fleet, open } = setUp();
    const { transfer } = open();
    expect(fleet.edge().get('ann', 8 * MIB).bytes).toBe(4 * MIB - 2 * KIB);
    expect(transfer.spend('down', 1)).toBe(0);
    transfer.finish();
    expect(transfer.standings()).toMatchObject([{ leftBytes: 0 }]);
    expect(fleet.used('ann')).toBe(4 * MIB);
  });

  test('is cut by a new rule', () => {
    const { fleet, open } = setUp();
    const state = open();
    fleet.reload('* * DENY');
    expect(state.cut).toMatchObject({ reason: 'denied' });
  });

  test.each([{ suspended: true }, { removed: true }, { pool: 'closed' }])(
    'is cut by %j of its account',
    (change) => {
      const { fleet, edge, open } = setUp();
      fleet.account('closed', { suspended: true });
      fleet.account('ann', { total: MIB });
      // The first request waits to hear whose the UID is, and leaves no credit.
      edge.get('ann', KIB);
      const state = open();
      expect(fleet.standing('ann').usage.total.used).toBe(3 * KIB);
      fleet.account('ann', change);
      expect(state.cut).toMatchObject({ reason: 'account' });
    },
  );

  test('moves nothing unshaped once another has spent an exhausted= limit', () => {
    const { edge, open } = setUp('* * CHECK 0 1h 1m - - exhausted=1', { zones: [{ number: 1 }] });
    const { transfer } = open();
    edge.get('ann', 2 * MIB);
    expect(transfer.spend('down', KIB)).toBe(0);
    expect(transfer.zone.number).toBe(1);
  });
});
