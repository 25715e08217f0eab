import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { lintRules } from '../../../rules/lint.js';
import { parseRules } from '../../../rules/parse.js';
import { MIB } from '../../../shared/bytes.js';
import { runAtOnce } from '../../../shared/steps.js';
import { MAX_PROBLEMS } from '../../../shared/text/problems.js';
import { decodeText } from '../../../shared/text/read.js';
import cases from '../../support/rule-cases.json';
import { damaged, errorsOf, ruleSetOf, SAVES } from '../../support/text-files.js';

const SAMPLE = `# Plans
* * DENY
* *.bücher.example MIXED 1 1h 30g 1g 800m 1t - - reset_day=15
* files.example/big/* HOSTING 255 1.5t - - exhausted=2
* cdn* CHECK 0 30m 2g 1g 100m shadow=on
"José Lee" * CHECK 0 50g 5g 1g // by request
7 * ALLOW 3
-1 *video* DENY
`;

const errorsIn = (...lines: string[]) => errorsOf(() => ruleSetOf(...lines));

describe('errors', () => {
  test.each(cases.errors)('$name', ({ rules, line }) => {
    const start = line === null ? /^rules.txt: / : new RegExp(`^rules.txt:${line}:\\d+: `);
    expect(errorsIn(...rules)).toEqual([expect.stringMatching(start)]);
  });

  const FAULTS: [string, RegExp][] = [
    ['ann * ALLOW', /1: ALLOW takes 1 value \(zone\), but has none/],
    ['ann * CHECK', /1: CHECK for a named UID takes 4 values/],
    [
      '* a CHECK 0 1g 1g 1g',
      /1: CHECK for the UID \* takes 5 values \(zone idle month day quarter\), but has 4/,
    ],
    ['* a MIXED 0 1h 1g 1g 1g', /1: MIXED takes 8 values/],
    ['* a HOSTING 0 1g 1g shadow=on', /1: HOSTING takes 4 values .* but has 3/],
    ['ann * CHECK 0 1g 1g 1g\n  1g', /1: .*one too many is "1g"/],
    ['ann * DENY 0', /1: DENY takes no values/],
    ['ann * CHECK 0 10 GB 1g 1g', /15: a space parts "10" from its suffix "GB"/],
    ['ann * CHECK 0 10 GB 1g', /1[58]: .*"GB"/],
    ['ann * CHECK 0 1,5g 1g 1g', /15: .*comma/],
    ['* a ALOW 0', /5: .*did you mean ALLOW\?/],
    ['* a PERMIT 0', /5: .*expected DENY, ALLOW, CHECK, HOSTING or MIXED/],
    ['* a "DENY"', /5: .*without quotes/],
    ['a.example DENY', /1: expected a UID and a DST before DENY/],
    ['ann,a.example,DENY', /1: .*not a whole rule/],
    ['ann * DENY shadow=on', /12: DENY takes no options/],
    ['ann * ALLOW 0 exhausted=1', /15: unknown option "exhausted" of ALLOW; expected weight/],
    ['ann * CHECK 0 1g - - shadw=on', /22: .*did you mean shadow\?/],
    ['ann * CHECK 0 1g - - shadow', /22: .*expected shadow=VALUE/],
    ['ann * CHECK 0 1g - - "shadow=on"', /\d+: .*quoted word is never an option/],
    ['ann * CHECK 0 1g - - shadow = on', /1: a lone "="/],
    ['ann * CHECK 0 1g - - reset_day=32', /22: .*from 1 to 31/],
    ['ann * CHECK 0 1g - - exhausted=255', /22: .*from 1 to 254/],
    ['ann * CHECK 0 1g - - shadow=on shadow=off', /32: shadow is given twice/],
    ['ann a MIXED 0 1h 1g - - 1g - -', /1: .*UID must be \*/],
    ['"" * DENY', /1: the UID is empty/],
    ['* "" DENY', /3: .*is not a DST/],
    ['“ann lee” * DENY', /1: curly/],
    [`${'u'.repeat(256)} * DENY`, /1: .*limit of 255/],
    [`* ${'d'.repeat(1025)} DENY`, /3: .*limit of 1024/],
  ];

  test.each(FAULTS)('case %# is blamed alone, whatever follows it', (rule, message) => {
    for (const next of ['', 'bob * DENY\n* b DENY', '7 10.0.0.1 ALLOW 1', '-1 * CHECK 0 1 1 1']) {
      const located = new RegExp(`^rules.txt:2:${message.source}`);
      expect(errorsIn('* * DENY', rule, next)).toEqual([expect.stringMatching(located)]);
    }
  });

  test('of neighbouring rules are all reported, each at its own line', () => {
    const rules = FAULTS.map(([rule]) => rule).filter((rule) => !rule.includes('\n'));
    for (const first of rules) {
      // After a word too many, a rule without a UID is valid by count, and earns a warning instead.
      for (const second of rules.filter((rule) => rule !== 'a.example DENY')) {
        const lines = errorsIn('* * DENY', first, second, 'bob * DENY').map(
          (error) => error.split(':')[1],
        );
        expect(lines, `${first}\n${second}`).toEqual(['2', '3']);
      }
    }
  });

  test('of a short rule and of one without a UID stay apart', () => {
    expect(errorsIn('* * CHECK 0 1g 1g 1g', 'a.example DENY')).toEqual([
      expect.stringMatching(/:1:1: .*but has 4/),
      expect.stringMatching(/:2:1: expected a UID/),
    ]);
  });

  test('are bounded in a file of another kind', () => {
    expect(errorsIn('lorem ipsum dolor\n'.repeat(100_000))).toHaveLength(MAX_PROBLEMS + 1);
  });
});

test.each([
  ['deny allow DENY', 'deny allow DENY'],
  ['YWJj= * DENY', '"YWJj=" * DENY'],
  ['"shadow=on" * DENY', '"shadow=on" * DENY'],
  [`${'😀'.repeat(255)} * DENY`, `${'😀'.repeat(255)} * DENY`],
])('the odd but valid rule %# is read', (written, text) => {
  expect(ruleSetOf('* * CHECK 0 1h 1g - -', written).rules.at(1).text).toBe(text);
});

test.each(Object.entries(SAVES))('rules saved with %s read like clean ones', (_, save) => {
  const saved = ruleSetOf(decodeText(save(SAMPLE), 'rules.txt'));
  expect(JSON.stringify(saved.rules.slice())).toBe(JSON.stringify(ruleSetOf(SAMPLE).rules.slice()));
});

test('line breaks between tokens change nothing', () => {
  const texts = ruleSetOf(SAMPLE)
    .rules.slice()
    .map((rule) => rule.text);
  const tokens = texts.join(' ').match(/"[^"]*"|\S+/g)!;
  fc.assert(
    fc.property(fc.infiniteStream(fc.constantFrom(' ', '\n')), (gaps) => {
      const source = tokens.map((token) => token + gaps.next().value).join('');
      expect(
        ruleSetOf(source)
          .rules.slice()
          .map((rule) => rule.text),
      ).toEqual(texts);
    }),
    { seed: 6, numRuns: 300 },
  );
});

test('damaged rules are read and linted, or refused with located errors', () => {
  fc.assert(
    fc.property(damaged(SAMPLE), (text) => {
      const messages: string[] = [];
      messages.push(...errorsOf(() => messages.push(...runAtOnce(lintRules(ruleSetOf(text))))));
      for (const message of messages) expect(message).toMatch(/^rules.txt(:\d+:\d+)?: [^\n]+$/);
    }),
    { seed: 7, numRuns: 3000 },
  );
});

test('350,000 users and 10,000 sites load in small steps, into little memory', () => {
  setFlagsFromString('--expose-gc');
  const collectGarbage = runInNewContext('gc');
  const heapBytes = () => {
    collectGarbage();
    const { heapUsed, arrayBuffers } = process.memoryUsage();
    return heapUsed + arrayBuffers;
  };
  const load = () => {
    const lines = ['* * DENY'];
    for (let i = 0; i < 10_000; i++) {
      lines.push(
        `* ${[`*.s${i}.example`, `p${i}.*`, `*-i${i}-*`, `e${i}.example`][i % 4]} HOSTING 0 1t - -`,
      );
    }
    const note = `# ${'a long note '.repeat(12)}`;
    for (let i = 0; i < 350_000; i++)
      lines.push(`customer-number-${i} * CHECK 0 ${1 + (i % 50)}g - - ${note}`);
    const parsing = parseRules(lines.join('\n'), 'rules.txt');
    for (let steps = 0; ; steps++) {
      const step = parsing.next();
      if (step.done) return { ruleSet: step.value, steps };
    }
  };
  const before = heapBytes();
  const { ruleSet, steps } = load();
  const { units } = ruleSet.decide('customer-number-349999', 'p9997.x-i2-y.s4.example');
  expect(heapBytes() - before).toBeLessThan(80 * MIB);
  expect(steps).toBeGreaterThan(3000);
  expect(units.map(({ unit }) => unit)).toEqual(['*-i2-*', '*.s4.example', 'p9997.*']);
  expect(units[0].user.limits[0].bytes).toBe(50 * 2 ** 30);
});
