import * as v from 'valibot';
import { expect, test } from 'vitest';
import { KIB, MIB } from '../../../shared/bytes.js';
import { toAgent } from '../../../shared/wire/agent.js';
import { addToParts } from '../../../shared/wire/policy.js';

test.each([1, 64 * KIB, 64 * KIB + 1, 90 * MIB])(
  '%d characters of rules travel whole, in parts that every agent takes',
  (length) => {
    const data = '0123456'.repeat(length / 7 + 1).slice(0, length);
    const parts: string[] = [];
    for (let at = 0; at < length; at += 21_000) addToParts(parts, data.slice(at, at + 21_000));
    expect(parts.join('') === data).toBe(true);
    expect([parts[0].length, parts.includes('')]).toEqual([Math.min(length, 64 * KIB), false]);
    const header = { type: 'policy', digest: '', timezone: '', count: 'both', zones: [] };
    const messages = parts.map((part) => ({ type: 'policy-part', data: part }));
    expect(
      [{ ...header, parts: parts.length }, ...messages].every((one) => v.is(toAgent, one)),
    ).toBe(true);
  },
);
