import { expect, test } from 'vitest';
import { runJob } from '../../../master/storage/jobs.js';
import { saveAdjustment } from '../../../master/storage/journal-table.js';
import { LEDGER_SCHEMA, SPAN } from '../../../master/storage/schema.js';
import { DAY_MS, type WindowName } from '../../../shared/calendar.js';
import { openDatabase } from '../../../shared/sqlite.js';
import { addUsage, numbered } from '../../support/seed.js';

const NOW = Date.parse('2027-03-15T12:00:00Z');

/** A ledger with one user's usage on each of the last 100 days. */
function ledger(historyDays: number) {
  const db = openDatabase(':memory:', LEDGER_SCHEMA);
  const days = Array.from({ length: 100 }, (_, ago) => NOW - ago * DAY_MS);
  addUsage(
    db,
    days.map((at) => ({ uids: ['ann'], down: 1, at })),
  );
  const job = (wallMs: number, elapsedMs = 0) =>
    runJob(db, 'prune', { wallMs, elapsedMs, historyDays });
  const bytes = (window: WindowName) =>
    db
      .prepare("SELECT total(down) FROM usage WHERE span = ? AND uid = 'ann'")
      .pluck()
      .get(SPAN[window]);
  return { db, job, kept: () => [bytes('quarter'), bytes('day'), bytes('month')] };
}

// What is kept is history_days whole days, today, and a spare day.
test.each([
  [1, [3, 64, 100]],
  [7, [9, 64, 100]],
  [90, [92, 92, 100]],
  [Infinity, [100, 100, 100]],
])('history_days %d keeps its quarters, 62 days at least, and all months', (days, wanted) => {
  const { job, kept } = ledger(days);
  job(NOW);
  expect(kept()).toEqual(wanted);
});

test.each([40, 3650, -40, -20_000])('a clock that is %d days off costs no history', (days) => {
  const { job, kept } = ledger(7);
  job(NOW);
  for (let minute = 1; minute <= 240; minute++) job(NOW + days * DAY_MS + minute * 60_000, 60_000);
  job(NOW + 241 * 60_000, 60_000);
  expect(kept()).toEqual([9, 64, 100]);
});

test('a clock that stays ahead for nearly a day still leaves history_days', () => {
  const { job, kept } = ledger(7);
  job(NOW);
  job(NOW + 3650 * DAY_MS, 0.99 * DAY_MS);
  expect(kept()[0]).toBeGreaterThanOrEqual(7);
});

test('after downtime, and after a clock that started in 1970, pruning catches up', () => {
  const { job, kept } = ledger(7);
  job(NOW);
  job(NOW + 3 * DAY_MS);
  expect(kept()[0]).toBe(9);
  job(NOW + 6 * DAY_MS, 3 * DAY_MS);
  expect(kept()[0]).toBe(3);
  job(1000);
  job(NOW + 70 * DAY_MS, 64 * DAY_MS);
  expect(kept()[0]).toBe(0);
});

test('a large pruning is many small jobs', () => {
  const { db, job } = ledger(7);
  addUsage(db, [{ uids: numbered(12_000), down: 1, at: NOW - 30 * DAY_MS }]);
  expect([job(NOW), job(NOW), job(NOW)]).toEqual([true, true, false]);
});

test('the audit keeps 400 days', () => {
  const { db, job } = ledger(7);
  for (const ago of [400, 402]) {
    const stamp = { run: 'r', seq: ago, id: String(ago), atMs: NOW - ago * DAY_MS };
    const rest = { unit: '*', uid: 'ann', actor: '', note: '', bytes: 1 };
    saveAdjustment(db, { type: 'topup', window: 'month', ...stamp, ...rest });
  }
  job(NOW);
  expect(db.prepare('SELECT id FROM adjustments').pluck().all()).toEqual(['400']);
});
