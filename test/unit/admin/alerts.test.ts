import { expect, test } from 'vitest';
import { percentReached } from '../../../master/alerts/levels.js';
import * as outbox from '../../../master/alerts/outbox.js';
import * as tables from '../../../master/alerts/tables.js';
import { runJob } from '../../../master/storage/jobs.js';
import { LEDGER_SCHEMA } from '../../../master/storage/schema.js';
import { QUARTER_MS } from '../../../shared/calendar.js';
import { openDatabase } from '../../../shared/sqlite.js';
import { numbered } from '../../support/seed.js';

const LEVEL: tables.Level = {
  unit: '*',
  uid: 'ann',
  window: 'quarter',
  effect: 'refuse',
  starts: 10,
  ends: 11,
  thresholds: [80, 100],
  percent: 80,
  usedBytes: 80,
  limitBytes: 100,
  revisedAtMs: 0,
  atMs: 0,
};

const record = (db, levels) => runJob(db, 'recordLevels', levels, tables.ALERT_JOBS);

test.each([
  [0, 0, 0],
  [1, 0, 100],
  [79, 100, 0],
  [80, 100, 80],
  [99, 100, 80],
  [100, 100, 100],
  [7205759403792792, 2 ** 53 - 1, 0],
  [7205759403792793, 2 ** 53 - 1, 80],
])('%d of %d has reached %d%%', (used, limit, percent) => {
  expect(percentReached(used, limit, [80, 100])).toBe(percent);
});

test('each window has events of its own, even when its usage comes late', () => {
  const db = openDatabase(':memory:', LEDGER_SCHEMA);
  const earlier = { ...LEVEL, starts: 9, ends: 10 };
  record(db, [LEVEL, earlier, LEVEL, earlier]);
  expect(db.prepare('SELECT DISTINCT id FROM outbox').all()).toHaveLength(2);
  expect(outbox.countEvents(db)).toBe(2);
});

test('a full outbox drops its oldest events, and says how many', () => {
  const db = openDatabase(':memory:', LEDGER_SCHEMA);
  const uids = numbered(outbox.MAX_OUTBOX_EVENTS / 2 + 1);
  const levels = uids.map((uid) => ({ ...LEVEL, uid, percent: 100 }));
  expect(record(db, levels)).toBe(2);
  expect(outbox.countEvents(db)).toBe(outbox.MAX_OUTBOX_EVENTS);
  expect(JSON.parse(outbox.nextEvent(db, 0)!.body).uid).toBe(uids[1]);
});

test('a month that gets other bounds repeats no event, and the month after it has its own', () => {
  const db = openDatabase(':memory:', LEDGER_SCHEMA);
  const recordMonth = (starts: number, ends: number, quarter: number) => {
    const month = { window: 'month', starts, ends, percent: 100, atMs: quarter * QUARTER_MS };
    record(db, [{ ...LEVEL, ...month }]);
    return outbox.countEvents(db);
  };
  expect([
    recordMonth(100, 400, 150),
    recordMonth(0, 300, 200),
    recordMonth(100, 400, 210),
  ]).toEqual([2, 2, 2]);
  expect([recordMonth(0, 300, 220), recordMonth(300, 600, 301)]).toEqual([2, 4]);
});
