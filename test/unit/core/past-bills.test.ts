import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { runJob } from '../../../master/storage/jobs.js';
import { LEDGER_SCHEMA } from '../../../master/storage/schema.js';
import { GIB, MIB } from '../../../shared/bytes.js';
import { AnnouncedCalendar, Calendar, quarterAt } from '../../../shared/calendar.js';
import { openDatabase } from '../../../shared/sqlite.js';
import { ManualFleet } from '../../support/manual-fleet.js';
import { scratch } from '../../support/scratch.js';

const RULES = '* * CHECK 0 1h 10m - -';
const JANUARY = { at: '2027-01-10T12:01:00Z' };

test('a new count prices only the bytes that move after it', () => {
  const fleet = new ManualFleet(RULES, JANUARY);
  const [edge, away] = [fleet.edge(), fleet.edge()];
  edge.use('ann', 2 * MIB, { up: 6 * MIB });
  away.goOffline();
  away.use('ann', 1, { up: 2 });
  fleet.jumpTo('2027-02-10T12:01:00Z');
  edge.use('ann', 10, { up: 20 });
  fleet.run(10_000);
  fleet.restart({ count: 'download' });
  for (const one of [edge, away]) one.goOnline();
  fleet.run(500);
  edge.use('ann', 100, { up: 200 });
  edge.use('ann', 1000, { up: 2000, ageMs: 5000 });
  expect(fleet.months('ann')).toMatchObject([{ charged: 8 * MIB + 3 }, { charged: 3130 }]);
  expect(edge.get('ann', GIB).bytes).toBe(10 * MIB - 3130);
});

test('a report of 0.2.0, which names no count, is priced by that of its quarter', () => {
  const fleet = new ManualFleet(RULES, JANUARY);
  fleet.jumpTo('2027-02-10T12:01:00Z');
  fleet.restart({ count: 'download' });
  const usage = ['2027-01-31', '2027-02-11'].map((day) => {
    return { quarter: quarterAt(Date.parse(day)), unit: '*', uids: ['ann'], down: [2], up: [6] };
  });
  fleet.server.ledger.apply({ type: 'report', run: 'old', seq: 1, usage });
  expect(fleet.months('ann')).toMatchObject([{ charged: 8 }, { charged: 2 }]);
});

test('usage of the first schema is priced once, by the count of the first start', () => {
  const path = join(scratch(), 'weir.db');
  const old = openDatabase(path, { ...LEDGER_SCHEMA, migrations: [LEDGER_SCHEMA.migrations[0]] });
  old.exec("INSERT INTO usage VALUES (2, 24324, 'ann', '*', 2, 6)");
  old.close();
  const db = openDatabase(path, LEDGER_SCHEMA);
  onTestFinished(() => void db.close());
  for (const count of ['upload', 'both'] as const) {
    runJob(db, 'recover', { timezone: 'UTC', count, wallMs: Date.now() });
    expect(db.prepare('SELECT charged FROM usage').pluck().all()).toEqual([6]);
  }
});

test.each(['Pacific/Kiritimati', 'Pacific/Pago_Pago'])(
  'a move to %s leaves the months that have ended as they were',
  (timezone) => {
    const fleet = new ManualFleet(RULES, { at: '2026-12-31T23:00:00Z' });
    const edge = fleet.edge();
    edge.use('ann', 1);
    ['2027-01-01T01:00Z', '2027-01-31T23:00Z', '2027-02-01T01:00Z', '2027-02-10T12:00Z'].forEach(
      (at, i) => {
        fleet.jumpTo(at);
        edge.use('ann', 10 ** (i + 1));
      },
    );
    const before = fleet.months('ann');
    expect(before).toMatchObject([{ charged: 1 }, { charged: 110 }, { charged: 11_000 }]);
    fleet.restart({ timezone });
    expect(fleet.months('ann')).toEqual(before);
    const march = new Calendar(timezone).windowsAt(quarterAt(Date.parse('2027-03-10'))).month.start;
    expect(quarterAt(Date.parse(fleet.counter('ann').month.resets_at))).toBe(march);
    fleet.jumpTo('2027-04-10T12:00Z');
    fleet.restart({ timezone: 'Europe/Berlin' });
    expect(fleet.months('ann')).toEqual(before);
  },
);

test.each([
  'America/Vancouver',
  'Africa/Casablanca',
  'Australia/Lord_Howe',
  'America/Havana',
  'Asia/Kathmandu',
])('the day starts that a master announces give its windows in %s for three years', (timezone) => {
  const now = quarterAt(Date.parse(JANUARY.at));
  const calendar = new Calendar(timezone, [[Date.parse('2026-12-01') / 86_400_000, 'Asia/Tokyo']]);
  const announced = new AnnouncedCalendar(calendar.dayStartsAround(now));
  for (let quarter = now - 40 * 96; quarter < now + 1040 * 96; quarter += 95) {
    expect(announced.windowsAt(quarter, 7)).toEqual(calendar.windowsAt(quarter, 7));
  }
});

test("an agent has the master's windows, whatever its own time zone data says, also after a restart", () => {
  // The master's data has this zone three hours from where the agent's has it.
  const { startOfDay } = Calendar.prototype;
  const fleet = new ManualFleet('* * CHECK 0 1h - 1m -', { at: '2027-01-10T20:59:00Z' });
  vi.spyOn(fleet.server.ledger.calendar, 'startOfDay').mockImplementation(function (day) {
    return startOfDay.call(this, day) - 12;
  });
  fleet.server.ledger.calendar.setEarlierZones([]);
  const edge = fleet.edge();
  expect(edge.get('ann', GIB).refusal!.limit!.resetsAt).toBe('2027-01-10T21:00:00Z');
  edge.goOffline();
  fleet.run(1000);
  edge.restart();
  expect(edge.get('ann', GIB).bytes).toBe(0);
  fleet.run(60_000);
  expect(edge.get('ann', GIB).bytes).toBe(MIB);
});

test.each([
  ['America/New_York', '2027-01-20T02:00Z', '2027-01-25T12:00Z', 10 * MIB],
  ['Asia/Tokyo', '2027-01-19T20:00Z', '2027-01-25T12:00Z', 0],
  ['America/New_York', '2027-01-20T00:30Z', '2027-01-20T02:00Z', 10 * MIB],
])(
  'a move to %s keeps the start of a month with a reset_day (spent at %s)',
  (timezone, at, movedAt, used) => {
    const fleet = new ManualFleet(`${RULES} reset_day=20`, { at });
    const edge = fleet.edge();
    edge.get('ann', GIB);
    fleet.jumpTo(movedAt);
    fleet.restart({ timezone });
    edge.goOnline();
    expect([fleet.used('ann'), edge.get('ann', GIB).bytes]).toEqual([used, 10 * MIB - used]);
  },
);
