import { expect, test } from 'vitest';
import { Allowance } from '../../../local/grants/allowance.js';

test('a quarter that comes round again does not renew the allowance', () => {
  const allowance = new Allowance(100);
  allowance.draw('ann', 7, 60);
  expect(allowance.left('ann', 4000)).toBe(100);
  expect(allowance.left('ann', 7)).toBe(40);
});

test('old quarters leave memory', () => {
  const allowance = new Allowance(100);
  for (let quarter = 7; quarter < 20; quarter++) allowance.draw('ann', quarter, 60);
  expect([allowance.left('ann', 18), allowance.left('ann', 7)]).toEqual([40, 100]);
});
