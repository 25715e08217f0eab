import { expect, test } from 'vitest';
import { parsePeriod, periodOf } from '../../../master/admin/history/periods.js';
import { Calendar } from '../../../shared/calendar.js';

test('the day on which summer time ends has 100 quarters, each with its own name', () => {
  const calendar = new Calendar('Europe/Berlin');
  const { start, end } = parsePeriod('2026-10-25', calendar.timezone);
  const quarters = Array.from({ length: end - start }, (_, i) => start + i);
  const names = quarters.map((quarter) => periodOf(calendar, 'quarter', quarter).period);
  expect(new Set(names).size).toBe(100);
  expect(names.map((name) => parsePeriod(name, 'UTC').start)).toEqual(quarters);
});

test('a day in Kathmandu starts at 18:15 UTC', () => {
  const calendar = new Calendar('Asia/Kathmandu');
  const { dayNumber } = calendar.windowsAt(parsePeriod('2027-01-01', calendar.timezone).start);
  expect(periodOf(calendar, 'day', dayNumber)).toEqual({
    period: '2027-01-01',
    starts_at: '2026-12-31T18:15:00Z',
  });
});
