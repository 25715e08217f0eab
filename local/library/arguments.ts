import { inspect } from 'node:util';
import { resolveDst } from '../../rules/dst.js';
import type { Request as GateRequest } from '../gate.js';
import type { Request } from './api.js';

// JavaScript callers have no type checks, and a single NaN would corrupt a counter permanently.

export function checkedRequest({ uid, dst, address }: Request): GateRequest {
  if (uid !== undefined && typeof uid !== 'string')
    throw invalidArgument('uid', 'text or undefined', uid);
  if (typeof dst !== 'string' || dst === '')
    throw invalidArgument('dst', 'text that is not empty', dst);
  if (address !== undefined && typeof address !== 'string')
    throw invalidArgument('address', 'text or undefined', address);
  return { uid, dst: dst.includes('/') ? resolveDst(dst) : dst, address };
}

export function checkedCount(name: string, count: number): number {
  if (Number.isSafeInteger(count) && count >= 0) return count;
  throw invalidArgument(name, 'a whole number, zero or more', count);
}

export function checkDirection(direction: unknown): void {
  if (direction !== 'down' && direction !== 'up') {
    throw invalidArgument('direction', "'down' or 'up'", direction);
  }
}

export function invalidArgument(name: string, expected: string, value: unknown): TypeError {
  return new TypeError(`${name} must be ${expected}, not ${inspect(value, { depth: 0 })}`);
}
