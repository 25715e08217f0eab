import { expect, test } from 'vitest';
import { EntrySet } from '../../../master/storage/entry-set.js';
import { readRuns } from '../../../master/storage/runs.js';
import { DAY_MS, quarterAt } from '../../../shared/calendar.js';
import { ManualFleet } from '../../support/manual-fleet.js';

const NOW_MS = Date.parse('2026-06-10T12:01:00Z');

function report(run: string, seq: number, daysAgo: number) {
  const quarter = quarterAt(NOW_MS - daysAgo * DAY_MS);
  return {
    type: 'report',
    run,
    seq,
    usage: [{ quarter, unit: '*', uids: ['ann'], down: [1], up: [0] }],
  } as never;
}

/** A ledger that has had one run on each of the last `days` days, and has pruned at `wallMs`. */
function pruned(days: number, wallMs = NOW_MS) {
  const fleet = new ManualFleet('* * ALLOW 0');
  const all = () => Array.from({ length: days }, (_, ago) => report(`run ${ago}`, 1, ago));
  const { ledger } = fleet.server;
  for (const one of all()) ledger.apply(one);
  ledger.journal.rollUp();
  ledger.journal.write('setMeta', { key: 'horizon_ms', value: wallMs });
  ledger.journal.pruneRuns();
  const total = () => fleet.months('ann').reduce((sum, { charged }) => sum + charged, 0);
  expect(total()).toBe(days);
  return { fleet, all, total };
}

test('runs older than 400 days are forgotten, and none of their reports counts again', () => {
  const { fleet, all, total } = pruned(1000);
  for (const restarts of [false, true]) {
    if (restarts) fleet.restart();
    expect(fleet.server.ledger.journal.applied.list()).toHaveLength(401);
    for (const one of all()) fleet.server.ledger.apply(one);
    expect(total()).toBe(1000);
  }
  // A forgotten run may still be alive, and a new report of it does not bring the old ones back.
  for (const one of [report('run 700', 2, 0), report('run 700', 1, 700), report('away', 1, 399)]) {
    fleet.server.ledger.apply(one);
  }
  expect(total()).toBe(1002);
});

test('a clock that is years ahead leaves the newest runs, and refuses no new report', () => {
  const { fleet, total } = pruned(150, NOW_MS + 5000 * DAY_MS);
  expect(fleet.server.ledger.journal.applied.list()).toHaveLength(100);
  fleet.server.ledger.apply(report('new', 1, 0));
  expect(total()).toBe(151);
});

test('servers that have pruned differently agree, and an empty one is seen to need a snapshot', () => {
  const [early, late] = [NOW_MS - 50 * DAY_MS, NOW_MS].map(
    (wallMs) => pruned(1000, wallMs).fleet.db,
  );
  for (const [one, other] of [
    [early, late],
    [late, early],
  ]) {
    expect(readRuns(one, 'folded').covers(readRuns(other, 'trimmed'))).toBe(true);
  }
  expect(new EntrySet().covers(readRuns(late, 'trimmed'))).toBe(false);
});
