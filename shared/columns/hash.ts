import { randomInt } from 'node:crypto';

/** Users choose their UIDs, and must not be able to choose ones that collide. */
const SEED = randomInt(2 ** 31);

export function hashOf(unitId: number, uid: string): number {
  let hash = Math.imul(SEED ^ unitId, 0x85ebca6b);
  for (let i = 0; i < uid.length; i++) {
    hash = Math.imul(hash ^ uid.charCodeAt(i), 0x9e3779b1);
    hash ^= hash >>> 15;
  }
  return hash;
}

export function hashOfWords(words: Int32Array, length: number): number {
  let hash = SEED;
  for (let i = 0; i < length; i++) {
    // One round would let the top bit of a word through unchanged, for the next word to cancel.
    hash = Math.imul(hash ^ words[i]!, 0x9e3779b1);
    hash = Math.imul(hash ^ (hash >>> 15), 0x85ebca6b);
    hash ^= hash >>> 13;
  }
  return hash;
}
