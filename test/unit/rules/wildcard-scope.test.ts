import fc from 'fast-check';
import { expect, test } from 'vitest';
import { shortDigest } from '../../../master/policy/policy.js';
import { lintWildcards } from '../../../rules/lint-wildcards.js';
import { parseRules } from '../../../rules/parse.js';
import { runAtOnce } from '../../../shared/steps.js';
import type { WildcardScope } from '../../../shared/wildcard-scope.js';
import { policyFrom } from '../../support/policy.js';

const parse = (text: string, scope?: WildcardScope) =>
  runAtOnce(parseRules(`${text}\n* * DENY`, 'f', scope));

test('under host, a pattern matches as if its leading * could hold no slash', () => {
  const word = fc.string({ unit: fc.constantFrom('a', 'b'), minLength: 1, maxLength: 2 });
  const path = fc.array(word, { maxLength: 3 }).map((words) => words.map((w) => `/${w}`).join(''));
  const star = fc.constantFrom('', '*');
  const start = fc.oneof(
    fc.constant('*'),
    fc.tuple(star, word).map((parts) => parts.join('')),
  );
  const pattern = fc.tuple(start, path, star).map((parts) => parts.join(''));
  const patterns = fc.uniqueArray(
    pattern.filter((text) => /\w/.test(text)),
    { maxLength: 20 },
  );
  fc.assert(
    fc.property(patterns, word, path, (patterns, host, path) => {
      const expected = patterns.filter((text) => {
        const regex = RegExp(`^${text.replace(/\*$/, '.*').replace(/^\*/, '[^/]*')}$`);
        return regex.test(host + path) || regex.test(host);
      });
      const rules = parse(patterns.map((text) => `* ${text} DENY`).join('\n'), 'host');
      expect(rules.patternsMatching(host, path)).toEqual(expected.sort());
    }),
    { seed: 15, numRuns: 500 },
  );
});

test.each([
  ['* *.a.example ALLOW 0', undefined, false, 'add wildcard_scope host'],
  ['ann *cdn* ALLOW 0', undefined, false, 'add wildcard_scope host'],
  ['* *.a.example CHECK 0 1h 1g - -', undefined, true, 'add wildcard_scope host'],
  ['* *.a.example CHECK 0 1h 1g - -\n* b/c DENY', undefined, false, 'add wildcard_scope host'],
  ['* *.iso DENY', 'host', false, 'matches hosts only'],
  ['* *.a.example CHECK 0 1h 1g - -', undefined, false, undefined],
  ['* *.a.example DENY\n* cdn* ALLOW 0\nann * ALLOW 0', undefined, true, undefined],
  ['* *.a.example ALLOW 0', 'host', true, undefined],
  ['* *.iso ALLOW 0', 'dst', true, undefined],
] as const)('%j under %s, with paths %s, warns: %s', (text, scope, hasPaths, message) => {
  expect(runAtOnce(lintWildcards(parse(text, scope), scope, hasPaths))).toEqual(
    message ? [expect.stringMatching(`^f:1:1: warning: .*${message}`)] : [],
  );
});

test('only host changes the digest and the messages of a policy', () => {
  const settings = { timezone: 'UTC', count: 'both', zones: [] } as const;
  const digest = shortDigest(JSON.stringify([shortDigest('* * DENY'), 'UTC', 'both', []]));
  const header = (wildcardScope?: WildcardScope) =>
    policyFrom('* * DENY', { ...settings, wildcardScope }).messages[0];
  for (const scope of [undefined, 'dst'] as const) {
    expect(header(scope)).toStrictEqual({ type: 'policy', digest, ...settings, parts: 1 });
  }
  expect(header('host')).not.toMatchObject({ digest });
});
