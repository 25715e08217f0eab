import { expect, test } from 'vitest';
import { MasterTime } from '../../../local/link/master-time.js';
import { QUARTER_MS } from '../../../shared/calendar.js';
import { systemClock } from '../../../shared/clock.js';

const TURN_MS = 2_000_000 * QUARTER_MS;

test.each([
  ['a moment behind does not reopen the last quarter', 400, 2_000_000],
  ['far behind is believed', 60_000, 1_999_999],
])('a new master that is %s', (_, behindMs, quarter) => {
  const time = new MasterTime({ ...systemClock, monotonicMs: () => 5 }, 0);
  time.sync(TURN_MS + 100, true);
  time.sync(TURN_MS + 100 - behindMs, true);
  expect(time.quarter()).toBe(quarter);
});
