import { expect, test, vi } from 'vitest';
import { GIB, KIB, MIB } from '../../../shared/bytes.js';
import { ManualFleet } from '../../support/manual-fleet.js';

test.each([
  ['a quarter', 'UTC', '- - 1m', '2026-06-10T12:15:00Z'],
  ['a day in Shanghai', 'Asia/Shanghai', '- 1m -', '2026-06-10T16:00:00Z'],
  ['a day in Kathmandu', 'Asia/Kathmandu', '- 1m -', '2026-06-10T18:15:00Z'],
  ['the long day in Berlin', 'Europe/Berlin', '- 1m -', '2026-10-25T23:00:00Z'],
  ['a month', 'UTC', '1m - -', '2027-01-01T00:00:00Z'],
  ['reset_day=31 in February', 'UTC', '1m - - reset_day=31', '2027-02-28T00:00:00Z'],
  ['reset_day=31 in March', 'UTC', '1m - - reset_day=31', '2027-03-31T00:00:00Z'],
])('%s ends on time', (_, timezone, limits, end) => {
  const at = new Date(Date.parse(end) - 10_000).toISOString();
  const fleet = new ManualFleet(`* * CHECK 0 1h ${limits}`, { timezone, at });
  const edge = fleet.edge();
  edge.get('ann', GIB);
  fleet.time.runTo(9500);
  expect(edge.get('ann', 1).refusal).toMatchObject({
    status: 429,
    retryAfterSeconds: 1,
    limit: { resetsAt: end },
  });
  fleet.time.runTo(10_100);
  expect(edge.get('ann', GIB).bytes).toBe(MIB);
});

test('a month from reset_day=15 goes on through the first of the next', () => {
  const fleet = new ManualFleet('* * CHECK 0 1h 3m - - reset_day=15', { at: '2026-06-14T12:00Z' });
  const edge = fleet.edge();
  for (const next of ['2026-06-15T00:00Z', '2026-07-14T23:00Z']) {
    edge.get('ann', MIB);
    fleet.jumpTo(next);
  }
  fleet.restart();
  expect(edge.get('ann', GIB).bytes).toBe(2 * MIB);
});

test('usage from a clock that was ahead still counts when its quarter really comes', () => {
  const fleet = new ManualFleet('* * CHECK 0 1d - - 3m', { at: '2026-06-10T12:20Z' });
  const edge = fleet.edge();
  edge.get('ann', MIB);
  fleet.jumpTo('2026-06-10T12:05Z');
  edge.get('ann', KIB);
  fleet.jumpTo('2026-06-10T12:20Z');
  expect(edge.get('ann', GIB).bytes).toBe(2 * MIB);
});

test('a new quarter renews grants without reading the database', () => {
  const fleet = new ManualFleet('* * CHECK 0 1d - 3m 2m', { at: '2026-06-10T12:05Z' });
  const edge = fleet.edge();
  edge.get('ann', GIB);
  const read = vi.spyOn(fleet.server.ledger, 'read');
  fleet.jumpTo('2026-06-10T12:20Z');
  expect(edge.get('ann', GIB).bytes).toBe(MIB);
  expect(read).not.toHaveBeenCalled();
});

test('a grant dies with its window', () => {
  const fleet = new ManualFleet('* * CHECK 0 1h - - 200k', { at: '2026-06-10T12:14:58Z' });
  const [a, b] = [fleet.edge(), fleet.edge()];
  a.get('ann', KIB);
  fleet.run(3000);
  expect(b.get('ann', GIB).bytes + a.get('ann', GIB).bytes).toBe(200 * KIB);
});

test.each([
  ['is still offline', false],
  ['is back', true],
])('a spent user is admitted in the new window when the agent %s', (_, returns) => {
  const fleet = new ManualFleet('* * CHECK 0 1h - 1m -', { at: '2026-06-10T23:59:50Z' });
  const edge = fleet.edge();
  edge.get('ann', GIB);
  edge.goOffline();
  expect(edge.get('ann', 1).refusal?.status).toBe(429);
  fleet.run(20_000);
  if (returns) edge.goOnline();
  expect(edge.get('ann', GIB).bytes).toBe(MIB);
});

test('bytes reported late belong to the window in which they moved', () => {
  const fleet = new ManualFleet('* * CHECK 0 1h 1g - -', { at: '2026-06-10T23:59:40Z' });
  const edge = fleet.edge();
  edge.goOffline();
  edge.get('ann', MIB);
  fleet.run(30_000);
  edge.get('ann', KIB);
  edge.goOnline();
  expect(fleet.counter('ann')).toMatchObject({ month: { used: MIB + KIB }, day: { used: KIB } });
});

test("a master's clock that goes 40 days ahead and back leaves the real month intact", () => {
  const fleet = new ManualFleet('* * CHECK 0 1h 10m - -', { at: '2026-06-10T12:01Z' });
  const edge = fleet.edge();
  edge.get('ann', 4 * MIB);
  edge.get('bob', GIB);
  fleet.jumpTo('2026-07-20T12:01Z');
  expect(edge.get('ann', GIB).bytes).toBe(10 * MIB);
  edge.get('bob', KIB);
  fleet.jumpTo('2026-06-10T12:02Z');
  expect(fleet.used('ann')).toBe(4 * MIB);
  expect(edge.get('ann', GIB).bytes).toBe(6 * MIB);
  expect(edge.get('bob', GIB).bytes).toBe(0);
});

test('after a restart in another time zone, the running day ends by that zone, and an ended month stays ended', () => {
  const fleet = new ManualFleet('* * CHECK 0 1h 10m - -', { at: '2026-06-30T15:50Z' });
  const edge = fleet.edge();
  edge.get('ann', 4 * MIB);
  fleet.jumpTo('2026-06-30T16:10Z');
  edge.get('ann', MIB);
  expect(fleet.used('ann')).toBe(5 * MIB);

  fleet.restart({ timezone: 'Asia/Shanghai' });
  expect(fleet.counter('ann')).toMatchObject({ month: { used: MIB }, day: { used: MIB } });
  edge.goOnline();
  expect(edge.get('ann', GIB).bytes).toBe(9 * MIB);
  fleet.run(1000);
  fleet.restart({ timezone: 'UTC' });
  expect(fleet.months('ann')).toMatchObject([{ charged: 4 * MIB }, { charged: 10 * MIB }]);
  edge.goOnline();
  fleet.run(1000);
  expect(edge.get('ann', 1).refusal?.limit?.resetsAt).toBe('2026-08-01T00:00:00Z');
});

test('a user spent in one time zone is let in when another has a new day', () => {
  const fleet = new ManualFleet('* * CHECK 0 1h - 1m -', { at: '2026-06-10T15:59:50Z' });
  const edge = fleet.edge();
  edge.get('ann', GIB);
  fleet.run(20_000);
  fleet.restart({ timezone: 'Asia/Shanghai' });
  edge.goOnline();
  expect(edge.get('ann', GIB).bytes).toBe(MIB);
});

test('idle users leave memory on both sides, and keep their usage', () => {
  const fleet = new ManualFleet('* * CHECK 0 10s 1m - -');
  const edge = fleet.edge();
  const inMemory = () => [
    edge.agent.master.grants.counters.size,
    fleet.server.ledger.counters.size,
  ];
  for (const uid of ['ann', 'bob']) edge.get(uid, KIB);
  fleet.run(5000);
  expect(inMemory()).toEqual([2, 2]);
  fleet.run(20_000);
  expect(inMemory()).toEqual([0, 0]);
  expect(edge.get('ann', GIB).bytes).toBe(MIB - KIB);
});
