import ipaddr from 'ipaddr.js';
import { Failure } from './failure.js';

export const MAX_UID_LENGTH = 255;
export const ANONYMOUS = '-1';

/** This stands in the UID's place for a unit's total. It is free, as an empty UID is anonymous. */
export const TOTAL = '';

const COLON = 0x3a;
const FIRST_SURROGATE = 0xd800;

/** Each UID has one canonical spelling. The result is undefined when the UID is too long. */
export function canonicalUid(text: string | undefined): string | undefined {
  if (!text) return ANONYMOUS;
  if (text.length > MAX_UID_LENGTH && isTooLong(text)) return undefined;
  for (let i = 0; i < text.length; i++) {
    const code = text.charCodeAt(i);
    // SQLite would store half a surrogate pair as U+FFFD, so memory has to agree with it.
    if (code === COLON || code >= FIRST_SURROGATE) return canonicalAddress(text.toWellFormed());
  }
  return text;
}

/** An operator has typed this UID, so one that is too long is a Failure. */
export function parseUid(text: string): string {
  const uid = canonicalUid(text);
  if (uid === undefined) throw new Failure(`a UID has at most ${MAX_UID_LENGTH} characters`);
  return uid;
}

/** In JSON, a unit's total has null for its UID. */
export function shownUid(uid: string): string | null {
  return uid === TOTAL ? null : uid;
}

function isTooLong(text: string): boolean {
  return text.length > 2 * MAX_UID_LENGTH || [...text].length > MAX_UID_LENGTH;
}

function canonicalAddress(text: string): string {
  if (!/^[\da-f:.]+$/i.test(text) || !ipaddr.IPv6.isValid(text)) return text;
  const address = ipaddr.IPv6.parse(text);
  return address.isIPv4MappedAddress()
    ? address.toIPv4Address().toString()
    : address.toRFC5952String();
}

/** A counter belongs to one user in a unit or, with the UID `TOTAL`, to all users in it. */
export interface CounterKey {
  readonly unit: string;
  readonly uid: string;
}

export function kindOf({ uid }: CounterKey): 'user' | 'total' {
  return uid === TOTAL ? 'total' : 'user';
}
