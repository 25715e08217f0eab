import fc from 'fast-check';
import { expect, test } from 'vitest';
import { EntrySet } from '../../../master/storage/entry-set.js';

const RUNS = ['a', 'b'];
const LAST = 20;
const SEEDED = { seed: 2009, numRuns: 300 };

const entries = fc.array(fc.tuple(fc.constantFrom(...RUNS), fc.nat(LAST)), {
  maxLength: 40,
  size: 'max',
});

function setOf(list: (readonly [string, number])[]) {
  const set = new EntrySet();
  for (const [run, seq] of list) set.add(run, seq);
  return set;
}

test('a run without gaps is two numbers, in whatever order it came', () => {
  const set = setOf([1, 5, 3, 7, 2, 2].map((seq) => ['a', seq]));
  expect(set.list()).toEqual([['a', [1, 3, 5, 5, 7, 7]]]);
  set.merge([['a', [4, 6]]]);
  expect(set.list()).toEqual([['a', [1, 7]]]);
});

test('it has exactly what was added', () => {
  const property = fc.property(entries, (added) => {
    const set = setOf(added);
    const all = RUNS.flatMap((run) =>
      Array.from({ length: LAST + 2 }, (_, seq) => [run, seq] as const),
    );
    const found = all.filter(([run, seq]) => set.has(run, seq));
    expect(new Set(found.map(String))).toEqual(new Set(added.map(String)));
  });
  fc.assert(property, SEEDED);
});

test('merging is union, and covering is inclusion', () => {
  const property = fc.property(entries, entries, (ours, theirs) => {
    const [set, other] = [setOf(ours), setOf(theirs)];
    expect(set.covers(other)).toBe(theirs.every(([run, seq]) => set.has(run, seq)));
    set.merge(other.list());
    expect(set.list(RUNS)).toEqual(setOf([...theirs, ...ours]).list(RUNS));
    expect(set.covers(other)).toBe(true);
  });
  fc.assert(property, SEEDED);
});

test('a list is a copy', () => {
  const set = setOf([['a', 1]]);
  const list = set.list();
  set.add('a', 2);
  expect(list).toEqual([['a', [1, 1]]]);
});
