import { expect, test } from 'vitest';
import { lintRules } from '../../../rules/lint.js';
import { runAtOnce } from '../../../shared/steps.js';
import { MAX_PROBLEMS } from '../../../shared/text/problems.js';
import { ruleSetOf } from '../../support/text-files.js';

/** The default is line 1, and `;` parts the lines that follow it. */
function warningsOf(rules: string, zones?: Set<number>) {
  return runAtOnce(lintRules(ruleSetOf('* * DENY', rules.replaceAll('; ', '\n')), zones));
}

test('each of two users with the same doubtful rules is warned of, and no sound one', () => {
  const users = ['ann a DENY; ann a DENY', 'bob a DENY', 'eve a DENY; eve a DENY', 'joe a DENY'];
  expect(warningsOf(users.join('; '))).toEqual([
    expect.stringMatching(/:3:.*repeats line 2/),
    expect.stringMatching(/:6:.*repeats line 5/),
  ]);
});

test.each([
  ['ann * CHECK 0 0 - -', 2, /month limit of 0/],
  ['ann * CHECK 0 100 - -', 2, /limit of 100 is 100 bytes; add a unit/],
  ['* a MIXED 7 60 1k - - - 5000 -', 2, /limit of 5000 is/],
  ['ann * CHECK 0 1g 2g -', 2, /day limit \(2 GiB\) is above its month \(1 GiB\)/],
  ['* a HOSTING 0 1g - 2g; * a ALLOW 0', 2, /total quarter limit .* above its month/],
  ['* a MIXED 0 1h 2g - - 1g - -', 2, /above the total/],
  ['ann * CHECK 0 - - - exhausted=1', 2, /has no limit/],
  ['ann * CHECK 0 1g - - exhausted=1 shadow=on', 2, /while shadow=on/],
  ['ann a DENY; ann A. DENY', 3, /repeats line 2/],
  ['* a.example DENY; * *.example ALLOW 0', 2, /DENY can never apply: the ALLOW at line 3/],
  ['* *.a.example/x* DENY; * *example* ALLOW 0', 2, /DENY can never apply/],
  ['ann * ALLOW 0; ann a DENY', 3, /DENY can never apply/],
  ['ann * DENY; ann a CHECK 0 1g - -', 3, /CHECK can never apply: the DENY at line 2/],
  ['* a DENY; bob a CHECK 0 1g - -', 3, /only an ALLOW lifts that/],
  ['* a* DENY; * ab HOSTING 0 1g - -', 3, /HOSTING can never apply/],
  ['* *.example ALLOW 1; * a.example ALLOW 2', 3, /zone 2 can never apply/],
  ['* *.example CHECK 0 1h 1g - -; * a.example ALLOW 0', 3, /does not lift the limits/],
  ['* *.example CHECK 0 1h 1g - -; * a.example CHECK 0 1h 5g - -', 3, /count in both units/],
  ['ann * CHECK 0 1g - -; ann a CHECK 0 5g - -', 3, /lowest limit holds/],
  ['* a MIXED 0 1h - - - 1g - -; * a HOSTING 0 2g - - reset_day=9', 3, /day 9 here, but on day 1/],
  ['* a.example:8080 DENY', 2, /read as "a.example"/],
  ['ann *:443 DENY', 2, /read as "\*"/],
  ['* a.example:* DENY', 2, /never matches/],
  ['* http://a.example DENY', 2, /scheme/],
  ['* .example DENY', 2, /write \*.example/],
  ['* /big/* DENY', 2, /starts with a host/],
  ['* a.example,b.example DENY', 2, /one DST/],
  ['* 10.0.0.0/8 DENY', 2, /not a range/],
  ['* a.example/x?y DENY', 2, /query/],
  ['* *bücher* DENY', 2, /punycode/],
  ['guest* * DENY', 2, /names one user/],
  ['10.0.0.0/8 * DENY', 2, /not a range/],
  ['Jose\u0301 * DENY', 2, /NFD/],
  ['ann * ALLOW 0 5; a.example DENY', 2, /read as the UID of the next rule/],
])('%s earns a warning', (rules, line, message) => {
  const located = new RegExp(`^rules.txt:${line}:\\d+: warning: .*${message.source}`);
  expect(warningsOf(rules)).toEqual([expect.stringMatching(located)]);
});

test.each([
  '* films.example MIXED 0 1h 30g 1g 800m 100g 100g 100g; * blog.example ALLOW 1',
  '* a CHECK 7 60 1048576 100b - reset_day=5',
  '* *.staff.example DENY; * wiki.staff.example ALLOW 0',
  'eve * DENY; eve help.example ALLOW 0; eve help.example CHECK 0 1g - -',
  '* a DENY; bob * ALLOW 0; bob a CHECK 0 1g - -; * a HOSTING 0 1t - -',
  '* a CHECK 0 1h 1g - - exhausted=1; * a CHECK 0 1h 5g - -; * a HOSTING 0 1t - -',
  '* * HOSTING 0 1t - -; José * CHECK 0 1g - 1m; * *.bücher.example DENY; * [::1] DENY',
])('%s earns none', (rules) => {
  expect(warningsOf(rules)).toEqual([]);
});

test('each zone that the master lacks is named once', () => {
  expect(
    warningsOf('* a ALLOW 1; * b ALLOW 2; * c CHECK 2 1h 1g - - exhausted=3', new Set([1])),
  ).toEqual([
    expect.stringMatching(/:3:1: warning: zone 2 /),
    expect.stringMatching(/:4:1: warning: zone 3 /),
  ]);
});

test('100,000 rules that all overlap earn a bounded list', () => {
  const warnings = warningsOf('ann a DENY; * a DENY; '.repeat(50_000));
  expect(warnings.slice(MAX_PROBLEMS)).toEqual(['rules.txt: and 99898 more warnings']);
});

const DEFAULT = '* * CHECK 0 1h 10m - -';
const lintFile = (rules: string) => runAtOnce(lintRules(ruleSetOf(...rules.split('; '))));

test.each([
  [`${DEFAULT}; * a HOSTING 0 1g - -`, 2, /no limit of their own on "a".*line 1/],
  [`${DEFAULT}; * a CHECK 0 1h 1m - - shadow=on`, 2, /no limit of their own/],
  [`${DEFAULT}; * a HOSTING 0 1g - -; * a HOSTING 0 1m - - shadow=on`, 2, /no limit of their/],
  [`${DEFAULT}; ann * CHECK 0 1m - - shadow=on`, 2, /"ann" has no limit.*line 1/],
  [`${DEFAULT}; ann a CHECK 0 1m - - shadow=on`, 2, /"ann" has no limit.*line 1/],
  ['* * DENY; * a CHECK 0 1h 1g - -; ann a CHECK 0 1m - - shadow=on', 3, /no limit.*line 2/],
  ['* * HOSTING 0 1t - -; * a CHECK 0 1h 1g - -', 2, /"a" is outside the total at line 1/],
  ['* * DENY; * a HOSTING 0 1g - -', 2, /opens "a" to everyone.*line 1/],
  ['* * DENY; * a CHECK 0 1h 1g - - shadow=on', 2, /opens "a" to everyone/],
  ['* * DENY; * a CHECK 0 1h 1g - -; ann * CHECK 0 1g - -; ann a DENY', 2, /opens "a"/],
  [`${DEFAULT}; * a ALLOW 0; ann * CHECK 0 1g - -`, 3, /"ann" gets this limit once more.*line 2/],
  [
    `${DEFAULT}; * a ALLOW 0; * b ALLOW 0; ann * CHECK 0 1g - -; ann a DENY; bob * CHECK 0 2g - -`,
    4,
    /once more on "b".*and 1 more user/,
  ],
])('%s is warned of, as it gives more than it seems to', (rules, line, message) => {
  const located = new RegExp(`^rules.txt:${line}:\\d+: warning: .*${message.source}`);
  expect(lintFile(rules)).toEqual([expect.stringMatching(located)]);
});

test.each([
  `${DEFAULT}; * a HOSTING 0 1g - -; * a CHECK 0 1h 10m - -`,
  `${DEFAULT}; * a HOSTING 0 1g - -; * a ALLOW 0`,
  `${DEFAULT}; * a.example HOSTING 0 1g - -; * *.example CHECK 0 1h 10m - -`,
  `${DEFAULT}; * a DENY; ann * CHECK 0 1g - -`,
  `${DEFAULT}; * a ALLOW 0; ann * CHECK 0 1g - -; ann a CHECK 0 1g - -`,
  `${DEFAULT}; * a ALLOW 0; ann * CHECK 0 - - -`,
  `${DEFAULT}; ann * CHECK 0 1g - -; ann * CHECK 0 1m - - shadow=on`,
  '* * ALLOW 0; * a HOSTING 0 1g - -; ann a CHECK 0 1m - - shadow=on',
  '* * CHECK 0 1h - - -; * a HOSTING 0 1g - -',
  '* * DENY; * a ALLOW 0; * a CHECK 0 1h 1g - -; ann * CHECK 0 1g - -; ann a CHECK 0 1g - -',
])('%s says what it gives, and earns none', (rules) => {
  expect(lintFile(rules)).toEqual([]);
});

test('many plans and many sites take steps in proportion to their sum', () => {
  const lines = Array.from({ length: 10_000 }, (_, i) => [
    `u${i} * CHECK 0 ${i + 1}m - -`,
    `* s${i}.example CHECK 0 1h 1g - -`,
  ]).flat();
  const steps = lintRules(ruleSetOf(DEFAULT, lines.join('\n')));
  let [count, step] = [0, steps.next()];
  for (; !step.done; step = steps.next()) count++;
  expect(step.value).toEqual([expect.stringContaining('and 9999 more users')]);
  expect(count).toBeGreaterThan(lines.length / 100);
  expect(count).toBeLessThan(lines.length / 10);
});
