import fc from 'fast-check';
import { expect, test } from 'vitest';
import { CounterIndex } from '../../../shared/columns/counter-index.js';
import { NO_ROW } from '../../../shared/columns/rows.js';

const name = fc.tuple(
  fc.constantFrom('*', 'a.example', '*.example'),
  fc.oneof(
    fc.nat(20).map(String),
    fc.string({ unit: fc.constantFrom('a', '\0', 'ÿ'), maxLength: 8 }),
    fc.constantFrom('', '\0', 'ann', 'anne', 'Ann', 'é', '😀'.repeat(255)),
  ),
);

test('it agrees with a Map through any run of adds and deletes', () => {
  const toggles = fc.array(name, { maxLength: 600, size: 'max' });
  const property = fc.property(toggles, fc.boolean(), (all, narrow) => {
    const names = narrow ? all.filter(([, uid]) => !uid.includes('😀')) : all;
    const index = new CounterIndex();
    for (const [unit, uid] of names.slice(0, 20).reverse()) index.findOrAdd(unit, uid);
    index.clear();
    const rows = new Map<string, number>();
    let most = 0;
    for (const [unit, uid] of names) {
      const key = `${unit} ${uid}`;
      const row = index.find(unit, uid);
      expect(row).toBe(rows.get(key) ?? NO_ROW);
      if (rows.delete(key)) index.delete(row);
      else rows.set(key, index.add(unit, uid));
      most = Math.max(most, rows.size);
    }
    const sorted = [...index.sorted()];
    expect(new Map(sorted.map((row) => [`${index.unit(row)} ${index.uid(row)}`, row]))).toEqual(
      rows,
    );
    const uids = sorted.map((row) => index.uid(row));
    expect(uids).toEqual(uids.toSorted());
    expect([index.size, index.end]).toEqual([rows.size, most]);
  });
  fc.assert(property, { seed: 1, numRuns: 60 });
});
