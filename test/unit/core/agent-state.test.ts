// An agent's clock may be wrong, its state may be a copy, and what it remembers may be stale.
import { describe, expect, test } from 'vitest';
import { GIB, KIB, MIB } from '../../../shared/bytes.js';
import { DAY_MS } from '../../../shared/calendar.js';
import { ManualFleet } from '../../support/manual-fleet.js';
import { numbered } from '../../support/seed.js';

function start(rules = '* * CHECK 0 1h 10m - -') {
  const fleet = new ManualFleet(rules, { at: '2027-01-10T12:01:00Z' });
  const edge = fleet.edge();
  edge.bootId = 'first';
  edge.restart();
  fleet.run(3000);
  const warnings = () => JSON.stringify(fleet.logged.lines);
  return { fleet, edge, warnings };
}

describe('an agent that restarts without its master', () => {
  test.each([
    [-40, 'first'],
    [40, 'first'],
    [-40, 'second'],
    [-20_000, undefined],
  ])('with its clock moved by %d days, in the boot %s, keeps the time', (days, bootId) => {
    const { fleet, edge, warnings } = start();
    edge.get('spent', GIB);
    edge.goOffline();
    fleet.run(1000);
    Object.assign(edge, { clockShiftMs: days * DAY_MS, bootId }).restart();
    expect(edge.get('spent', GIB)).toMatchObject({ bytes: 0, refusal: { status: 429 } });
    expect(edge.get('ann', 8 * MIB).bytes).toBe(8 * MIB);
    edge.goOnline();
    expect(fleet.months('ann')).toMatchObject([{ month: '2027-01', charged: 8 * MIB }]);
    expect(warnings()).toContain("this machine's clock has jumped");
  });

  test.each([1, 2])(
    '%d times after a reboot, with its clock ahead, dates its bytes again',
    (times) => {
      const { fleet, edge, warnings } = start();
      edge.goOffline();
      Object.assign(edge, { clockShiftMs: 40 * DAY_MS, bootId: 'second' });
      for (let time = 0; time < times; time++) {
        edge.restart();
        edge.use('ann', MIB);
      }
      edge.agent.charge({ uid: 'ann', dst: 'site.example', down: 5, up: 0 });
      edge.goOnline();
      expect(fleet.months('ann')).toMatchObject([{ month: '2027-01', charged: times * MIB + 5 }]);
      expect(warnings()).toContain('dated again');
    },
  );

  test('after days of downtime, with a clock that stood still, dates its bytes again', () => {
    const { fleet, edge } = start();
    edge.goOffline();
    fleet.jumpTo('2027-02-02T00:00:00Z');
    Object.assign(edge, { clockShiftMs: -DAY_MS, bootId: 'second' }).restart();
    edge.use('ann', MIB);
    edge.goOnline();
    expect(fleet.months('ann')).toMatchObject([{ month: '2027-02', charged: MIB }]);
  });

  test('forgets no usage id because a clock has jumped ahead', () => {
    const { fleet, edge } = start();
    edge.agent.setCheckpoint('id', '1', 120_000);
    fleet.jumpTo('2027-06-01T00:00:00Z');
    Object.assign(edge, { clockShiftMs: 40 * DAY_MS }).restart();
    fleet.run(61_000);
    expect(edge.agent.getCheckpoint('id')).toBe('1');
    fleet.run(120_000);
    expect(edge.agent.getCheckpoint('id')).toBeUndefined();
  });
});

describe('a copy of the state that is put back', () => {
  test.each([
    ['small reports', 1],
    ['a batch that was still open', 9000],
  ])('counts %s once', (_, users) => {
    const { fleet, edge } = start('* * ALLOW 0');
    const visit = () => {
      for (const uid of numbered(users)) edge.agent.charge({ uid, dst: 'a', down: 1, up: 0 });
      fleet.run(200);
    };
    edge.goOffline();
    for (let i = 0; i < 6; i++) visit();
    const putBack = edge.copyState();
    expect(edge.db.prepare('SELECT * FROM draft_bytes').all()).toHaveLength(users > 1 ? 1 : 0);
    visit();
    edge.goOnline();
    expect(fleet.used(null)).toBe(7 * users);
    putBack();
    edge.goOnline();
    visit();
    fleet.run(1000);
    expect(fleet.used(null)).toBe(8 * users);
  });

  test.each(['before', 'after'])('counts no log line again that it reads %s its link', (when) => {
    const { fleet, edge, warnings } = start();
    const putBack = edge.copyState();
    fleet.run(10_000);
    edge.use('ann', 100);
    fleet.run(10_000);
    edge.goOffline();
    fleet.run(10_000);
    putBack();
    if (when === 'after') edge.goOnline();
    edge.use('ann', 100, { ageMs: 20_400 });
    edge.use('ann', 20, { ageMs: 5000 });
    edge.use('ann', 3);
    edge.goOnline();
    expect(fleet.used('ann')).toBe(123);
    expect(warnings()).toContain('state_dir is an older copy');
  });

  test('counts no log line again after a restart that comes before it has read them', () => {
    const { fleet, edge } = start();
    const putBack = edge.copyState();
    edge.use('ann', 100);
    fleet.run(10_000);
    putBack();
    fleet.run(500);
    edge.restart();
    edge.use('ann', 100, { ageMs: 10_500 });
    edge.use('ann', 3);
    expect(fleet.used('ann')).toBe(103);
  });

  test('counts no log line again when a second copy follows the first', () => {
    const { fleet, edge } = start();
    const putBackFirst = edge.copyState();
    for (let save = 0; save < 30; save++) {
      edge.agent.charge({ uid: 'bob', dst: 'site.example', down: 1, up: 0 });
      edge.agent.flush(() => {});
      fleet.run(10);
    }
    const putBackSecond = edge.copyState();
    putBackFirst();
    fleet.run(3000);
    edge.use('ann', 100);
    fleet.run(3000);
    putBackSecond();
    fleet.run(500);
    edge.use('ann', 100, { ageMs: 3900 });
    edge.use('ann', 3);
    expect(fleet.used('ann')).toBe(103);
  });

  test('is not suspected of a state that was only restarted', () => {
    const { fleet, edge, warnings } = start();
    edge.use('ann', 100);
    fleet.run(10_000);
    edge.restart();
    edge.use('ann', 20, { ageMs: 5000 });
    expect(fleet.used('ann')).toBe(120);
    expect(warnings()).not.toContain('older copy');
  });
});

test('a long outage takes little room in the spool, and loses nothing', () => {
  const { fleet, edge } = start('* * ALLOW 0');
  const users = numbered(200);
  edge.goOffline();
  for (let tick = 0; tick < 3000; tick++) {
    for (const uid of users) edge.agent.charge({ uid, dst: 'a', down: 1, up: 0 });
    fleet.run(200);
  }
  expect(edge.agent.master.reporter.outbox.unacknowledged).toBeLessThan(300);
  edge.goOnline();
  expect(fleet.used(null)).toBe(3000 * 200);
});

describe('a user who was spent and has been topped up gets the allowance in an outage', () => {
  const topUp = (fleet) => fleet.adjust('topup', 'ann', { window: 'month', bytes: GIB });
  const blip = (fleet, edge, meanwhile = () => {}) => {
    edge.goOffline();
    fleet.run(1000);
    meanwhile();
    edge.goOnline();
    fleet.run(500);
  };
  test.each([
    [
      'after a blip, a download and an eviction',
      (fleet, edge) => {
        blip(fleet, edge);
        topUp(fleet);
        edge.get('ann', KIB);
        fleet.run(30_000);
        expect(edge.agent.master.grants.counters.size).toBe(0);
      },
    ],
    ['without having come since', topUp],
    ['during a blip', (fleet, edge) => blip(fleet, edge, () => topUp(fleet))],
  ])('%s', (_, story) => {
    const { fleet, edge } = start('* * CHECK 0 10s 10m - -');
    edge.get('ann', GIB);
    story(fleet, edge);
    edge.goOffline();
    expect(edge.get('ann', 2 * MIB)).toEqual({ bytes: 2 * MIB });
  });

  test('and one who has not been stays refused, after a blip too', () => {
    const { fleet, edge } = start();
    edge.get('ann', GIB);
    blip(fleet, edge);
    edge.goOffline();
    expect(edge.get('ann', GIB)).toMatchObject({ bytes: 0, refusal: { status: 429 } });
  });
});

test('runs that share a wrong time since one reboot are all dated again', () => {
  const { fleet, edge } = start();
  edge.goOffline();
  fleet.jumpTo('2027-02-05T12:00:00Z');
  edge.bootId = 'second';
  for (const bytes of [8 * MIB, MIB]) {
    edge.restart();
    edge.use('ann', bytes);
    if (bytes > MIB) fleet.adjust('reset', 'ann');
  }
  edge.goOnline();
  expect(fleet.months('ann')).toMatchObject([{ month: '2027-02', charged: 9 * MIB }]);
  expect(fleet.used('ann')).toBe(MIB);
});

test.each([
  ['first', 'before'],
  ['first', 'after'],
  ['second', 'before'],
  ['second', 'after'],
])(
  'a line that was logged before a jump of the clock keeps its month (boot %s, read %s the link)',
  (bootId, when) => {
    const { fleet, edge } = start();
    edge.goOffline();
    fleet.run(60_000);
    Object.assign(edge, { clockShiftMs: 40 * DAY_MS, bootId }).restart();
    if (when === 'after') edge.goOnline();
    edge.use('ann', 100, { ageMs: 40 * DAY_MS + 30_000, byWallClock: true });
    edge.use('ann', 20, { ageMs: 5000, byWallClock: true });
    edge.goOnline();
    expect(fleet.months('ann')).toMatchObject([{ month: '2027-01', charged: 120 }]);
  },
);

test.each([100, 5000])(
  'a copy skips a line of %d ms ago that was reported just before a kill',
  (ageMs) => {
    const { fleet, edge } = start();
    const putBack = edge.copyState();
    fleet.run(10_000);
    edge.use('ann', 100, { ageMs });
    putBack();
    edge.use('ann', 100, { ageMs: ageMs + 400 - 10 });
    expect(fleet.used('ann')).toBe(100);
  },
);
