import { expect, test, vi } from 'vitest';
import { Journal } from '../../../master/ledger/journal.js';
import { UsageSums } from '../../../master/storage/usage-sums.js';
import { UsedNames } from '../../../master/ledger/used-names.js';
import { runJob } from '../../../master/storage/jobs.js';
import { LEDGER_SCHEMA, SPAN } from '../../../master/storage/schema.js';
import { readsOf, type Store } from '../../../master/storage/store.js';
import { openDatabase } from '../../../shared/sqlite.js';
import { ManualClock } from '../../support/manual-clock.js';
import { ManualFleet } from '../../support/manual-fleet.js';
import { numbered } from '../../support/seed.js';

const SITE = 'site.example';

test('new users cost no read of the database, and no stored user is taken for new', () => {
  const fleet = new ManualFleet('* * CHECK 0 1h 1000 - - reset_day=20', {
    at: '2026-05-25T12:01:00Z',
  });
  const edge = fleet.edge();
  const users = numbered(1200);
  for (const uid of users) edge.agent.charge({ uid, dst: SITE, down: 400, up: 0 });
  fleet.jumpTo('2026-06-10T12:01:00Z');
  const topup = { id: 'a', unit: '*', uid: 'vip', window: 'month', actor: '', note: '' } as const;
  fleet.server.adjust({ type: 'topup', bytes: 500, ...topup }, () => {});
  fleet.run(100);

  fleet.restart();
  const { ledger } = fleet.server;
  const used = (uid: string) => ledger.read('*', uid, ledger.windowsOf('*', uid)).used.month;
  for (let tick = 0; tick < 8; tick++) {
    expect(users.filter((uid) => used(uid) !== 400)).toEqual([]);
    fleet.run(50);
  }
  const read = vi.spyOn(ledger.stored.counters, 'read');
  expect(numbered(1000, 'new-').filter(used)).toEqual([]);
  // One in 28,000 may be taken for an old name.
  expect(read.mock.calls.length).toBeLessThan(5);
  expect([edge.get('vip', 9000).bytes, edge.get(users[1199], 9000).bytes]).toEqual([1500, 600]);
});

test('a user who comes with a snapshot is not taken for new', () => {
  const fleet = new ManualFleet('* * CHECK 0 1h 1000 - -');
  fleet.run(1000);
  const { ledger } = fleet.server;
  const windows = ledger.windowsOf('*', 'ann');
  ledger.journal.write('stage', [[SPAN.month, windows.monthNumber, 'ann', '*', 400, 0, 400]]);
  const seen: number[] = [];
  const look = () => seen.push(ledger.read('*', 'ann', windows).used.month);
  ledger.mergeStaged({ runs: [], horizon: 0, timezone: 'UTC', earlierZones: [] }, look);
  fleet.run(1000);
  look();
  expect(seen).toEqual([400, 400]);
});

test('a read that fails while names are loaded is made again, and none counts as new meanwhile', () => {
  const names = new UsedNames();
  let failures = 2;
  names.load(function* () {
    yield [{ unit: '*', uid: 'ann' }];
    if (failures-- > 0) throw new Error('the disk is failing');
    yield [{ unit: '*', uid: 'bob' }];
  }, 0);
  for (let tick = 0; tick < 10; tick++) {
    expect(names.mayHave('*', 'bob', 0)).toBe(true);
    names.tick();
  }
  expect(['eve', 'joe'].every((uid) => names.mayHave('*', uid, 0))).toBe(false);
});

test('a clock that is set back by months finds the usage of that time', () => {
  const fleet = new ManualFleet('* * CHECK 0 1h 1000 - -', { at: '2026-01-10T12:01:00Z' });
  fleet.edge().get('ann', 400);
  fleet.jumpTo('2026-06-10T12:01:00Z');
  fleet.restart();
  fleet.run(1000);
  fleet.jumpTo('2026-01-11T12:01:00Z');
  expect(fleet.used('ann')).toBe(400);
});

test.each([
  [1, 1],
  [1000, 4],
])('200 reports of %d rows take %d jobs, and each is durable only once on disk', (rows, jobs) => {
  const db = openDatabase(':memory:', LEDGER_SCHEMA);
  const clock = new ManualClock();
  const write = vi.fn<Store['write']>((name, input, done) =>
    clock.after(1, () => done(runJob(db, name, input))),
  );
  const ones = Array(rows).fill(1);
  const usage = [{ quarter: 1, unit: '*', uids: numbered(rows), down: ones, up: ones }];
  const journal = new Journal({ read: readsOf(db), write, freeze: () => readsOf(db) }, clock);
  const stored = db.prepare('SELECT count(*) FROM journal').pluck();
  const onDisk: boolean[] = [];
  for (let seq = 1; seq <= 200; seq++) {
    journal.add({ type: 'report', run: 'r', seq, usage });
    journal.whenDurable(() => onDisk.push((stored.get() as number) >= seq));
  }
  clock.runTo(100);
  expect(onDisk).toEqual(Array(200).fill(true));
  expect(write).toHaveBeenCalledTimes(jobs);
});

test('sums that are used again start from nothing', () => {
  const sums = new UsageSums();
  const add = (quarter: number, unit: string, uids: string[]) =>
    sums.add({ quarter, unit, uids, down: uids.map(() => 5), up: uids.map(() => 1) }, 'both');
  add(1, '*', numbered(100));
  add(2, '*', ['ann']);
  sums.clear();
  add(3, SITE, ['李', 'ann', '李']);
  const rows = [...sums.quarters].flatMap(([quarter, one]) =>
    [...one.counters.sorted()].map((row) => [
      quarter,
      one.counters.uid(row),
      one.down(row),
      one.up(row),
    ]),
  );
  expect(rows).toEqual([
    [3, '', 15, 3],
    [3, 'ann', 5, 1],
    [3, '李', 10, 2],
  ]);
});
