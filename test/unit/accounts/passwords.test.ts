import { hashSync } from 'bcryptjs';
import { afterAll, expect, test } from 'vitest';
import { PasswordChecker } from '../../../shared/accounts/password-checker.js';
import {
  costForBatch,
  faultInPassword,
  generatePassword,
  hashPassword,
  hashPasswordSync,
} from '../../../shared/accounts/passwords.js';

const checker = new PasswordChecker();
afterAll(() => checker.close());
const matches = (password, hash) => new Promise((done) => checker.compare(password, hash, done));

test('a hash is salted, names its cost, and matches only its password', async () => {
  const hash = await hashPassword('caf\u00e9 007');
  expect(hash).toMatch(/^\$scrypt\$ln=14,r=8,p=1\$/);
  expect(await hashPassword('caf\u00e9 007')).not.toBe(hash);
  expect(await matches('cafe\u0301 007', hash)).toBe(true);
  expect(await matches('caf\u00e9 7', hash)).toBe(false);
  expect(await matches(hash, hash)).toBe(false);
  expect(await matches('secret', hashPasswordSync('secret', 4))).toBe(true);
});

test('a bcrypt hash is kept as it is, and any other text matches nothing', async () => {
  const hash = hashSync('secret', 4);
  expect(await hashPassword(hash)).toBe(hash);
  expect([await matches('secret', hash), await matches('Secret', hash)]).toEqual([true, false]);
  expect([await matches('plain', 'plain'), await matches('', '')]).toEqual([false, false]);
});

test('a larger batch gets a lower cost', () => {
  expect([0, 128, 129, 1000, 100_000, 1e6].map(costForBatch)).toEqual([14, 14, 13, 11, 4, 4]);
});

test('generated passwords differ, and are fit for use', () => {
  const passwords = new Set(Array.from({ length: 100 }, generatePassword));
  expect(passwords.size).toBe(100);
  for (const password of passwords) {
    expect(password).toMatch(/^[A-Za-z2-9]{20}$/);
    expect(faultInPassword(password)).toBe(false);
  }
});
