import { describe, expect, test } from 'vitest';
import { runJob } from '../../../master/storage/jobs.js';
import { GIB, KIB, MIB } from '../../../shared/bytes.js';
import { undoId } from '../../../shared/wire/entry.js';
import { ManualFleet } from '../../support/manual-fleet.js';
import { numbered } from '../../support/seed.js';

const RULES = '* * CHECK 0 1h 10m - -';

function start(rules = RULES, at = '2027-01-05T12:01:00Z') {
  const fleet = new ManualFleet(rules, { at });
  return { fleet, edge: fleet.edge() };
}

describe('a reset forgives what moved before it and nothing else', () => {
  test.each([
    ['reset_day becomes its day', (fleet) => fleet.reload(`${RULES} reset_day=20`)],
    ['reset_day becomes an earlier day', (fleet) => fleet.reload(`${RULES} reset_day=10`)],
    ['reset_day becomes a later day', (fleet) => fleet.reload(`${RULES} reset_day=25`)],
    ['count changes', (fleet) => fleet.restart({ count: 'download' })],
    ['the time zone moves east', (fleet) => fleet.restart({ timezone: 'Pacific/Kiritimati' })],
    ['the time zone moves west', (fleet) => fleet.restart({ timezone: 'Pacific/Honolulu' })],
  ])('when %s', (_, change) => {
    const { fleet, edge } = start(RULES, '2026-12-28T12:01:00Z');
    edge.get('ann', 3 * MIB);
    fleet.jumpTo('2027-01-05T12:01:00Z');
    edge.use('ann', 4 * MIB, { up: 6 * MIB });
    fleet.jumpTo('2027-01-20T12:01:00Z');
    fleet.adjust('reset', 'ann');
    change(fleet);
    edge.goOnline();
    expect(edge.get('ann', GIB).bytes).toBe(10 * MIB);
    expect(fleet.used('ann')).toBe(10 * MIB);
    for (const at of ['2027-01-20T12:05:00Z', '2027-01-20T15:00:00Z', '2027-01-23T00:00:00Z']) {
      fleet.jumpTo(at);
      fleet.restart();
      edge.goOnline();
      expect([edge.get('ann', GIB).bytes, fleet.used('ann')]).toEqual([0, 10 * MIB]);
    }
  });

  test('when the quarters of its day have been pruned', () => {
    const { fleet, edge } = start();
    edge.get('ann', MIB);
    fleet.jumpTo('2027-01-05T14:01:00Z');
    edge.goOffline();
    edge.use('ann', 2 * MIB);
    fleet.run(20 * 60_000);
    fleet.adjust('reset', 'ann');
    edge.goOnline();
    edge.get('ann', 4 * MIB);
    fleet.jumpTo('2027-01-15T12:00:00Z');
    runJob(fleet.db, 'prune', { wallMs: Date.parse('2027-01-15'), elapsedMs: 0, historyDays: 1 });
    expect(fleet.db.prepare('SELECT * FROM usage WHERE span = 0').all()).toEqual([]);
    expect(fleet.used('ann')).toBe(4 * MIB);
  });

  test.each([
    ['a day', 86_400_000],
    ['an hour', 3_600_000],
    ['a second', 1000],
  ])('when bytes from %s before it are reported after it', (_, beforeMs) => {
    const { fleet, edge } = start('* * MIXED 0 1h 10m - - 1g - -');
    const other = fleet.edge();
    edge.goOffline();
    edge.use('ann', 8 * MIB);
    if (beforeMs > 1000)
      fleet.jumpTo(new Date(Date.parse('2027-01-05T12:01Z') + beforeMs).toJSON());
    fleet.adjust('reset', 'ann');
    fleet.adjust('reset', null);
    other.get('ann', KIB);
    edge.goOnline();
    expect([fleet.used('ann'), fleet.used(null)]).toEqual([KIB, KIB]);
    expect(other.get('ann', GIB).bytes).toBe(10 * MIB - KIB);
    expect(fleet.months('ann')).toMatchObject([{ charged: 18 * MIB }]);
    fleet.restart();
    expect(fleet.used('ann')).toBe(10 * MIB);
  });

  test('when an agent that is cut off moves bytes on both sides of it', () => {
    const { fleet, edge } = start();
    edge.goOffline();
    edge.use('ann', 8 * MIB);
    fleet.adjust('reset', 'ann');
    edge.use('ann', MIB);
    edge.goOnline();
    expect(fleet.counter('ann')).toMatchObject({
      month: { used: MIB },
      day: { used: MIB },
      quarter: { used: MIB },
    });
  });

  test('when it comes between a download and its report', () => {
    const { fleet, edge } = start();
    for (let round = 0; round < 5; round++) {
      edge.get('ann', 100 * KIB);
      fleet.adjust('reset', 'ann');
      edge.get('ann', 7);
      expect(fleet.used('ann')).toBe(7);
      fleet.run(37);
    }
  });

  test('when a log line from before it is read after it', () => {
    const { fleet, edge } = start();
    fleet.run(60_000);
    fleet.adjust('reset', 'ann');
    edge.agent.charge({ uid: 'ann', dst: 'site.example', down: 5, up: 0 });
    edge.use('ann', 8 * MIB, { ageMs: 30_000 });
    expect(fleet.used('ann')).toBe(5);
  });

  test.each(['2027-01-05T12:10:00Z', '2027-01-06T12:00:00Z'])(
    'when it was made by a clock that had jumped ahead to %s',
    (at) => {
      const { fleet, edge } = start();
      edge.get('ann', GIB);
      fleet.jumpTo(at);
      fleet.adjust('reset', 'ann');
      fleet.jumpTo('2027-01-05T12:02:00Z');
      expect(edge.get('ann', GIB).bytes).toBe(10 * MIB);
    },
  );
});

test('an undo takes back a top-up or a reset, also from an agent that holds its bytes', () => {
  const { fleet, edge } = start();
  const undo = (id: string) => fleet.adjust('undo', 'ann', { id: undoId(id), undoes: id });
  edge.get('ann', 4 * MIB);
  const first = fleet.adjust('reset', 'ann');
  edge.get('ann', 2 * MIB);
  const second = fleet.adjust('reset', 'ann');
  const topup = fleet.adjust('topup', 'ann', { window: 'month', bytes: 500 * GIB });
  edge.get('ann', MIB);
  undo(topup);
  undo(second);
  expect(fleet.counter('ann').month).toMatchObject({ used: 3 * MIB, limit: 10 * MIB });
  undo(first);
  expect(edge.get('ann', GIB).bytes).toBe(3 * MIB);
  fleet.run(500);
  fleet.restart();
  expect(fleet.counter('ann').month).toMatchObject({ used: 10 * MIB, limit: 10 * MIB });
  expect(fleet.server.ledger.findAdjustment(undoId(topup))).toMatchObject({
    type: 'undo',
    undoes: topup,
  });
});

test('an undo holds when it is made by a clock that is still in the month before', () => {
  const { fleet, edge } = start(RULES, '2027-02-01T00:00:01Z');
  edge.get('ann', MIB);
  fleet.run(500);
  const reset = fleet.adjust('reset', 'ann');
  fleet.jumpTo('2027-01-31T23:59:40Z');
  fleet.adjust('undo', 'ann', { id: undoId(reset), undoes: reset });
  fleet.jumpTo('2027-02-01T00:01:00Z');
  fleet.restart();
  expect(fleet.used('ann')).toBe(MIB);
});

test('a grant from before a new reset_day stays set aside while its agent is cut off', () => {
  const { fleet, edge } = start('* * CHECK 0 1h 200k - -', '2027-01-19T23:59:00Z');
  const other = fleet.edge();
  edge.get('ann', KIB);
  fleet.run(1000);
  edge.goOffline();
  fleet.run(70_000);
  fleet.reload('* * CHECK 0 1h 200k - - reset_day=20');
  expect([other.get('ann', GIB).bytes, edge.get('ann', GIB).bytes]).toEqual([0, 199 * KIB]);
});

test('an agent that returns after many resets costs few entries, and refuses nobody meanwhile', () => {
  const { fleet, edge } = start('* * CHECK 0 1h 10k - -');
  const other = fleet.edge();
  const users = numbered(200);
  edge.goOffline();
  for (let round = 0; round < 100; round++) {
    for (const uid of users) edge.agent.charge({ uid, dst: 'a', down: KIB, up: 0 });
    fleet.run(1000);
  }
  for (const uid of users) fleet.adjust('reset', uid);
  const { journal } = fleet.server.ledger;
  const before = journal.head;
  edge.goOnline();
  expect(other.get(users[199], GIB).bytes).toBe(10 * KIB);
  fleet.run(2000);
  expect(journal.head - before).toBeLessThan(1000);
  fleet.restart();
  expect(users.slice(0, -1).filter((uid) => fleet.used(uid) !== 0)).toEqual([]);
});
