import { expect, test } from 'vitest';
import {
  addToBacklog,
  readAfter,
  smallRead,
} from '../../../local/front-ends/relay/read-buffers.js';
import { KIB, MIB } from '../../../shared/bytes.js';

test('only so many fast tunnels get the largest read, and one that ends makes way', () => {
  const reads = Array.from({ length: 33 }, () => readAfter(smallRead, 256 * KIB, 256 * KIB));
  expect(reads.map(({ length }) => length)).toEqual([...Array(32).fill(MIB), 256 * KIB]);
  expect(readAfter(reads[0], MIB, MIB).length).toBe(MIB);
  for (const read of reads.slice(0, 32)) expect(readAfter(read, 0, 0)).toBe(smallRead);
  expect(readAfter(reads[32], 256 * KIB, 256 * KIB).length).toBe(MIB);
});

test('a slow client gets no more than the middle size, and a full backlog the smallest', () => {
  expect(readAfter(smallRead, MIB, 10 * KIB).length).toBe(256 * KIB);
  expect(readAfter(smallRead, MIB, MIB, true).length).toBe(64 * KIB);
  addToBacklog(32 * MIB);
  expect(readAfter(smallRead, MIB, MIB)).toBe(smallRead);
  addToBacklog(-32 * MIB);
});
