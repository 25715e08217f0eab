import fc from 'fast-check';
import { expect, test } from 'vitest';
import { keyOf, recentPeriods } from '../../../master/dashboard/charts/periods.js';
import { isSpent, suggestedTopup } from '../../../master/dashboard/data/limits.js';
import { formatWait } from '../../../master/dashboard/text/time.js';
import { sentence, visible } from '../../../master/dashboard/text/words.js';
import { parsePeriod, periodOf } from '../../../master/admin/history/periods.js';
import { startOf } from '../../../master/storage/schema.js';
import { formatBytes, GIB, MIB } from '../../../shared/bytes.js';
import { Calendar, quarterAt, WINDOWS } from '../../../shared/calendar.js';
import { parseSize } from '../../../shared/text/values.js';

const gauge = (used: number, limit: number | null) =>
  ({ window: 'month', used, limit, resets_at: '' }) as const;

test("a chart's periods are the server's windows, up to the current one", () => {
  const zones = ['UTC', 'America/New_York', 'Asia/Kathmandu', 'Pacific/Kiritimati'];
  const times = fc.integer({ min: Date.UTC(2026, 0), max: Date.UTC(2029, 0) });
  const agree = fc.property(
    fc.constantFrom(...zones),
    fc.constantFrom(...WINDOWS),
    times,
    (timezone, by, nowMs) => {
      const calendar = new Calendar(timezone);
      const serverKeyAt = (quarter: number) =>
        keyOf(by, periodOf(calendar, by, startOf(calendar.windowsAt(quarter), by)));
      const keys = recentPeriods(by, nowMs, timezone).map(({ key }) => key);
      const spans = keys.map((key) => parsePeriod(key, timezone));
      expect(keys.at(-1)).toBe(serverKeyAt(quarterAt(nowMs)));
      expect(spans.map(({ start }) => serverKeyAt(start))).toEqual(keys);
      expect(spans.slice(1).map(({ start }) => start)).toEqual(
        spans.slice(0, -1).map((s) => s.end),
      );
    },
  );
  fc.assert(agree, { seed: 6, numRuns: 20 });
});

test.each([
  [500 * GIB, 500 * GIB, 50 * GIB],
  [30 * GIB, 20 * GIB, 20 * GIB],
  [0, 0, MIB],
])('with %d used of %d, the top-up offered is %d', (used, limit, offered) => {
  expect(suggestedTopup(gauge(used, limit))).toBe(offered);
});

test('the top-up offered always unblocks, and reads back as itself', () => {
  const sizes = fc.integer({ min: 0, max: 2 ** 46 });
  const unblocks = fc.property(sizes, sizes, (used, limit) => {
    const bytes = suggestedTopup(gauge(used, limit));
    expect(isSpent(gauge(used, limit + bytes))).toBe(false);
    expect(parseSize(formatBytes(bytes).replace(' ', ''))).toBe(bytes);
  });
  fc.assert(unblocks, { seed: 6 });
});

test.each([
  [9, 10, false],
  [10, 10, true],
  [0, 0, true],
  [10, null, false],
])('%d of %s is spent: %s', (used, limit, spent) => {
  expect(isSpent(gauge(used, limit))).toBe(spent);
});

test.each([
  [-1, 'in under a minute'],
  [1, 'in 1 minute'],
  [90, 'in 90 minutes'],
  [30 * 60, 'in 30 hours'],
  [12 * 24 * 60, 'in 12 days'],
])('a wait of %d minutes is %s', (minutes, words) => {
  expect(formatWait(minutes * 60_000)).toBe(words);
});

test('names that would look alike do not', () => {
  expect(visible('ann\u200b')).toBe('ann\\u200b');
  expect(visible('\u202enna\n')).toBe('\\u202enna\\u000a');
  expect(visible('Zoë 李 👩‍💻')).toBe('Zoë 李 👩‍💻');
});

test("the server's messages become sentences", () => {
  expect(sentence('the disk is slow')).toBe('The disk is slow.');
  expect(sentence('did you mean uid?')).toBe('Did you mean uid?');
});
