import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Peaks } from '../../../cli/replay/percentiles.js';
import { Replay, type Settings } from '../../../cli/replay/replay.js';
import { Report } from '../../../cli/replay/report.js';
import { TimeOrder } from '../../../cli/replay/time-order.js';
import { parseRules } from '../../../rules/parse.js';
import { Calendar, quarterAt, within } from '../../../shared/calendar.js';
import { runAtOnce } from '../../../shared/steps.js';

type Line = [time: string | number, uid: string, dst: string, down: number, up?: number];

const rulesOf = (text: string) => runAtOnce(parseRules(text, 'rules.txt'));
const NOON = '2031-05-14T12:00:00Z';

function replay(rules: string | string[], lines: Line[], settings: Partial<Settings> = {}) {
  const texts = [rules].flat();
  const run = new Replay(texts.map(rulesOf), { timezone: 'UTC', count: 'both', ...settings });
  for (const [time, uid, dst, down, up = 0] of lines) {
    run.add({ atMs: new Date(time).getTime(), uid, dst, down, up });
  }
  const report = new Report(run, texts);
  const { ann, bob, eve } = Object.fromEntries([...report.users()].map((one) => [one.uid, one]));
  return { report, ann, bob, eve };
}

test('a request is cut at the exact byte, and what is refused costs nothing', () => {
  const { ann } = replay('\n* * CHECK 0 1h 250b 100b -', [
    ['2031-05-16T09:00Z', 'ann', 'a', 70],
    ['2031-05-14T10:00Z', 'ann', 'a', 500, 7],
    ['2031-05-15T09:00Z', 'ann', 'a', 100],
    ['2031-05-14T09:00Z', 'ann', 'a', 60],
    ['2031-05-14T11:00Z', 'ann', 'a', 1],
    ['2031-06-01T00:00Z', 'ann', 'a', 100],
  ]);
  expect(ann).toMatchObject({ down: 831, up: 7, refused: 488, slowed: 0, shadow: 0 });
  expect(ann.peak).toEqual({ month: 738, day: 568, quarter: 507 });
  expect(ann.hits).toMatchObject([
    {
      line: 2,
      window: 'day',
      bytes: 468,
      first: '2031-05-14T10:00:00Z',
      last: '2031-05-14T11:00:00Z',
    },
    { line: 2, window: 'month', bytes: 20, first: '2031-05-16T09:00:00Z' },
  ]);
});

test('each refusal names its line: a total, an own limit, an own DENY and a site DENY', () => {
  const rules = `* * DENY
    * *.example MIXED 0 1h 100b - - 250b - -
    bob *.example CHECK 0 100b - -
    * x.example DENY
    eve * DENY`;
  const { ann, bob, eve, report } = replay(rules, [
    [1, 'ann', 'a.example', 150],
    [2, 'bob', 'B.example:80/x', 130],
    [3, 'cat', 'a.example', 90],
    [4, 'eve', 'x.example', 5, 1],
    [5, 'ann', 'other', 9],
  ]);
  expect(ann.hits).toMatchObject([
    { line: 2, scope: 'user', unit: '*.example', bytes: 50 },
    { line: 1, window: null, bytes: 9 },
  ]);
  expect(bob.hits).toMatchObject([{ line: 3, bytes: 30 }]);
  expect(eve.hits).toMatchObject([{ line: 5, bytes: 6 }]);
  expect(report.outcomes[0]).toMatchObject({ refused: 135, refused_users: 4 });
  expect(report.outcomes[0].rules[0]).toMatchObject({ line: 2, users: 2, bytes: 90 });
});

test('stacked rules slow, record and then refuse, and other rules run apart from them', () => {
  const rules = `* * CHECK 0 1h 50b - - exhausted=2
    * * CHECK 0 1h 80b - -
    * * CHECK 0 1h - 20b - shadow=on`;
  const lines = Array<Line>(4).fill([NOON, 'ann', 'a', 30]);
  const { ann } = replay([rules, '* * CHECK 0 1h 110b - -'], lines);
  expect(ann).toMatchObject({ refused: 40, slowed: 30, shadow: 60, against: { refused: 10 } });
  expect(ann.hits.map(({ line, effect }) => `${line} ${effect}`)).toEqual([
    '3 shadow',
    '1 slow',
    '2 refuse',
  ]);
});

test('a direction that is not charged passes, until a spent limit refuses the whole request', () => {
  const lines: Line[] = [
    [NOON, 'ann', 'a', 120, 1000],
    [NOON, 'ann', 'a', 0, 7],
  ];
  const { ann } = replay('* * CHECK 0 1h 100b - -', lines, { count: 'download' });
  expect(ann).toMatchObject({ down: 120, up: 1007, refused: 27, peak: { month: 120 } });
});

test('windows follow the time zone and reset_day', () => {
  const lines: Line[] = [
    ['2031-05-14T18:29:59Z', 'ann', 'a', 100],
    ['2031-05-14T18:30:00Z', 'ann', 'a', 100],
  ];
  const rules = '* * CHECK 0 1h 100b - - reset_day=15';
  expect(replay(rules, lines).ann.refused).toBe(100);
  expect(replay(rules, lines, { timezone: 'Asia/Kolkata' }).ann.refused).toBe(0);
});

test('any traffic gives what a plain list of all earlier requests gives', () => {
  const patterns = ['a.example', '*.example', '*.iso', '*o', 'a.*', '*big*', 'a.example/big/*'];
  const size = fc.constantFrom('-', '-', '0', '50b', '200b', '600b');
  const rule = fc
    .tuple(fc.constantFrom(...patterns), fc.nat(3), size, size, size)
    .map(([dst, form, ...sizes]) =>
      form === 3
        ? `bob ${dst} DENY`
        : `${[`* ${dst} CHECK 0 1h`, `* ${dst} HOSTING 0`, `ann ${dst} CHECK 0`][form]} ${sizes.join(' ')}`,
    );
  const dsts = ['a.example', 'A.example./big/x', 'b.example/x.iso', 'c/', 'c/d.example', 'c/o'];
  const line = fc.tuple(
    fc.tuple(fc.nat(3), fc.nat(40)).map(([day, minute]) => Date.UTC(2031, 4, 30 + day, 0, minute)),
    fc.constantFrom('ann', 'bob'),
    fc.constantFrom(...dsts),
    fc.nat(150),
  );
  const calendar = new Calendar('UTC');
  const property = fc.property(
    fc.array(rule, { maxLength: 3 }),
    fc.array(line, { minLength: 10, maxLength: 40 }),
    (rules, lines) => {
      const text = ['* * CHECK 0 1h 500b 300b 100b', ...rules].join('\n');
      const ruleSet = rulesOf(text);
      const passed: { quarter: number; uid: string; unit: string; bytes: number }[] = [];
      const refused: Record<string, number> = {};
      for (const [atMs, uid, dst, down] of lines.toSorted((a, b) => a[0] - b[0])) {
        const quarter = quarterAt(atMs);
        const { allowed, units } = ruleSet.decide(uid, dst);
        let bytes = allowed ? down : 0;
        for (const { unit, user, total } of units) {
          const inUnit = passed.filter((one) => one.unit === unit);
          const own = inUnit.filter((one) => one.uid === uid);
          for (const [terms, earlier] of [
            [user, own],
            [total, inUnit],
          ] as const) {
            for (const limit of terms.limits) {
              const used = earlier
                .filter((one) => within(calendar.windowsAt(quarter)[limit.window], one.quarter))
                .reduce((sum, one) => sum + one.bytes, 0);
              bytes = Math.min(bytes, Math.max(limit.bytes - used, 0));
            }
          }
        }
        for (const { unit } of units) passed.push({ quarter, uid, unit, bytes });
        refused[uid] = (refused[uid] ?? 0) + down - bytes;
      }
      const users = [...replay(text, lines).report.users()];
      expect(Object.fromEntries(users.map((user) => [user.uid, user.refused]))).toEqual(refused);
    },
  );
  fc.assert(property, { seed: 20, numRuns: 200 });
});

test('records come out by time, and in their own order within one time, from any number of runs', () => {
  const times = fc.array(fc.nat(20), { maxLength: 100, size: 'max' });
  const property = fc.property(times, fc.integer({ min: 1, max: 40 }), (times, capacity) => {
    const records = times.map((atMs, i) => [atMs, i, 2 ** 50 + i, 3 * i] as const);
    const order = new TimeOrder(capacity);
    for (const record of records) order.add(...record);
    const seen: number[][] = [];
    order.drain((...record) => seen.push(record));
    expect(seen).toEqual(records.toSorted((a, b) => a[0] - b[0]));
  });
  fc.assert(property, { seed: 20, numRuns: 150 });
});

test('percentiles are ranks among the users', () => {
  const peaks = Array.from({ length: 200 }, (_, i) => ({ month: 200 - i, day: 0, quarter: 0 }));
  const expected = { p50: 100, p75: 150, p90: 180, p95: 190, p99: 198, max: 200 };
  expect(new Peaks(peaks).percentiles().month).toEqual(expected);
});

test('the suggested rules, replayed, refuse the top 1% and 5% and nobody else', () => {
  const lines = Array.from({ length: 200 }, (_, i): Line => [
    NOON,
    `u${i}`,
    'a',
    1000 * (i + 1) ** 3,
  ]);
  const limits = replay('* * ALLOW 0', lines).report.peaks.suggestedLimits();
  const rules = limits.map(({ rule }) => rule);
  const { outcomes } = replay(rules, lines).report;
  expect(outcomes.map((outcome) => outcome.refused_users)).toEqual([2, 10]);
  expect(limits.map(({ users }) => users)).toEqual([2, 10]);
});
