import fc from 'fast-check';
import { expect, test } from 'vitest';
import { canonicalClaim } from '../../../shared/accounts/claims.js';
import { mergeRecords } from '../../../shared/accounts/merge.js';
import { parseWeight } from '../../../shared/accounts/weight.js';
import { ManualFleet } from '../../support/manual-fleet.js';

const change = fc.record({
  kind: fc.constant('account' as const),
  key: fc.constant('id'),
  version: fc.nat(4),
  values: fc.record(
    {
      name: fc.constantFrom('ann', 'bob'),
      suspended: fc.boolean(),
      month: fc.option(fc.nat(3)),
      'started:1': fc.nat(3),
      removed: fc.constant(true),
      erasedAtMs: fc.nat(2),
    },
    { requiredKeys: ['name'] },
  ),
});
const mergeAll = (records) => records.reduce(mergeRecords, undefined);

test('changes give the same record in any order and grouping, and a removal stays', () => {
  const changes = fc.array(change, { minLength: 2, maxLength: 6 });
  const orders = changes.chain((all) =>
    fc.tuple(fc.constant(all), fc.shuffledSubarray(all, { minLength: all.length })),
  );
  fc.assert(
    fc.property(orders, ([all, shuffled]) => {
      const inParts = mergeAll([mergeAll(shuffled.slice(1)), shuffled[0], shuffled[1]]);
      expect(JSON.stringify(inParts)).toBe(JSON.stringify(mergeAll(all)));
      expect(inParts.values.removed).toBe(all.some(({ values }) => values.removed) || undefined);
    }),
    { seed: 17, numRuns: 500 },
  );
});

test('of two accounts that a split gave one name, the older has it until it is removed', () => {
  const fleet = new ManualFleet('* * ALLOW 0');
  fleet.account('b2', { name: 'ann' });
  fleet.account('a1', { name: 'ann' });
  const { accounts } = fleet.server.ledger;
  expect([accounts.resolve('ann')?.id, accounts.byName('ann~a1')?.id]).toEqual(['b2', 'a1']);
  fleet.account('b2', { removed: true });
  expect(accounts.byName('ann')?.id).toBe('a1');
});

test('an address belongs to the narrowest range around it', () => {
  const fleet = new ManualFleet('* * ALLOW 0');
  fleet.account('wide', { uids: ['10.0.0.0/8', canonicalClaim('FD00:0::5/64')] });
  fleet.account('narrow', { uids: [canonicalClaim('::ffff:10.1.2.3/112')] });
  fleet.restart();
  const owner = (uid) => fleet.server.ledger.accounts.resolve(uid)?.id;
  const uids = ['10.1.9.9', '10.2.0.1', 'fd00::9', '11.0.0.1', 'fd01::9'];
  expect(uids.map(owner)).toEqual(['narrow', 'wide', 'wide', undefined, undefined]);
  expect(() => canonicalClaim('10.0.0.0/33')).toThrow('is not a range');
});

test.each(['-1', '0.0001', '1,5', '1e2', '1001', ''])('"%s" is no weight', (text) => {
  expect(() => parseWeight(text)).toThrow('is not a weight');
});
