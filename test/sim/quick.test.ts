import { expect, test } from 'vitest';
import { simulate } from './simulate.js';

// `npm run test:quick` runs these few seeds in place of the hundreds in sim.test.ts.
test.each(Array.from({ length: 12 }, (_, i) => 201 + i))('seed %d breaks no promise', (seed) => {
  expect(simulate(seed).failure).toBeUndefined();
});
