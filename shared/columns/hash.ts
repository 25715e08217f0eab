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
