import fc from 'fast-check';
import { expect, test } from 'vitest';
import { explain } from '../../../rules/explain.js';
import { TOTAL } from '../../../shared/uid.js';
import { ruleSetOf } from '../../support/text-files.js';

// The indexed, cached rule set against the six steps of the manual, done the slow and plain way.

const text = fc.string({ unit: fc.constantFrom('g', 'h'), minLength: 1, maxLength: 3 });
const dst = fc.oneof(
  text,
  fc.tuple(text, text).map((parts) => parts.join('/')),
);
const star = fc.constantFrom('', '*');
const pattern = fc.oneof(
  { weight: 1, arbitrary: fc.constant('*') },
  { weight: 4, arbitrary: fc.tuple(star, dst, star).map((parts) => parts.join('')) },
);
const limits = fc.array(fc.constantFrom(1, 2, 3, Infinity), { minLength: 3, maxLength: 3 });
const rest = { dst: pattern, zone: fc.constantFrom(0, 1, 2, 255), user: limits, total: limits };
const anyRule = fc.oneof(
  fc.record({
    uid: fc.constantFrom('ann', 'bob'),
    type: fc.constantFrom('DENY', 'ALLOW', 'CHECK', 'CHECK'),
    ...rest,
  }),
  fc.record({
    uid: fc.constant('*'),
    type: fc.constantFrom('DENY', 'ALLOW', 'CHECK', 'HOSTING', 'MIXED'),
    ...rest,
  }),
);
type Rule = typeof anyRule extends fc.Arbitrary<infer Value> ? Value : never;

const givesUser = (rule: Rule) => rule.type === 'CHECK' || rule.type === 'MIXED';
const givesTotal = (rule: Rule) => rule.type === 'HOSTING' || rule.type === 'MIXED';
const has = (rules: Rule[], type: string) => rules.some((rule) => rule.type === type);

function write(rule: Rule) {
  return [
    [rule.uid, rule.dst, rule.type],
    rule.type === 'DENY' ? [] : rule.zone,
    givesUser(rule) ? [rule.uid === '*' ? '1h' : '', ...rule.user] : [],
    givesTotal(rule) ? rule.total : [],
  ]
    .flat()
    .join(' ')
    .replaceAll('Infinity', '-');
}

function matches(pattern: string, dst: string) {
  const regex = new RegExp(`^${pattern.replaceAll('*', '.*')}$`);
  return regex.test(dst) || (!pattern.includes('/') && regex.test(dst.split('/')[0]));
}

function lowest(sets: number[][]) {
  const [month, day, quarter] = [0, 1, 2]
    .map((i) => Math.min(...sets.map((set) => set[i])))
    .map((bytes) => (bytes === Infinity ? null : bytes));
  return { month, day, quarter };
}

function model(rules: Rule[], uid: string, dst: string) {
  const own = rules.filter((rule) => rule.uid === uid && matches(rule.dst, dst));
  const common = rules.filter((rule) => rule.uid === '*');
  let site = common.filter((rule) => rule.dst !== '*' && matches(rule.dst, dst));
  if (own.length + site.length === 0) site = common.filter((rule) => rule.dst === '*');

  const access = [has(own, 'ALLOW'), has(own, 'DENY'), has(site, 'ALLOW'), has(site, 'DENY')];
  if ([1, 3].includes(access.indexOf(true))) return { decision: 'deny', zone: 0, units: [] };

  const names = [...new Set([...own, ...site].map((rule) => rule.dst))].filter(
    (name) => name !== '*',
  );
  const units = (names.length > 0 ? names.sort() : ['*']).map((unit) => {
    const mine = own.filter((rule) => rule.dst === unit || rule.dst === '*');
    const giving =
      has(mine, 'CHECK') || has(mine, 'ALLOW') ? mine : site.filter((rule) => rule.dst === unit);
    const totals = common.filter((rule) => rule.dst === unit && givesTotal(rule));
    return {
      unit,
      user: lowest(giving.filter(givesUser).map((rule) => rule.user)),
      total: lowest(totals.map((rule) => rule.total)),
    };
  });
  const zoning = (has(own, 'ALLOW') || has(own, 'CHECK') ? own : site).filter(
    (rule) => rule.type !== 'DENY',
  );
  return {
    decision: 'allow',
    zone: zoning.find((rule) => rule.zone % 255 !== 0)?.zone ?? 0,
    units,
  };
}

test.each([6, 120])(
  'up to %d random rules decide as the model does, and termsOf agrees',
  (maxLength) => {
    const requests = fc.array(fc.tuple(fc.constantFrom('ann', 'bob', 'cy'), dst), {
      minLength: 12,
    });
    fc.assert(
      fc.property(
        anyRule,
        fc.array(anyRule, { maxLength, size: 'max' }),
        requests,
        (fallback, others, asked) => {
          const rules = [...others, { ...fallback, uid: '*', dst: '*' }];
          const ruleSet = ruleSetOf(...rules.map(write));
          // As on a master, which has decided nothing.
          const fresh = ruleSetOf(...ruleSet.rules.slice().map((rule) => rule.text));
          for (const [uid, dst] of asked) {
            const { decision, zone, units } = explain(ruleSet, uid, dst);
            expect({ decision, zone, units }).toEqual(model(rules, uid, dst));
            for (const { unit, user, total } of ruleSet.decide(uid, dst).units) {
              expect(ruleSet.termsOf(unit, uid)).toBe(user);
              expect([fresh.termsOf(unit, uid), fresh.termsOf(unit, TOTAL)]).toEqual([user, total]);
            }
          }
        },
      ),
      { seed: 4, numRuns: 150 },
    );
  },
);
