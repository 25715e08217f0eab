// A claim is a UID, or a range of addresses, that an account names as its own.
import { isIP } from 'node:net';
import ipaddr from 'ipaddr.js';
import { Failure } from '../failure.js';
import { MAPPED_PREFIX_BITS } from '../net/address.js';
import { shown } from '../text/words.js';
import { parseUid } from '../uid.js';

/** This returns the length of a range's prefix, or undefined for a claim that is a single UID. */
export function prefixLengthOf(claim: string): number | undefined {
  const [, address, bits] = /^([^/]+)\/(\d+)$/.exec(claim) ?? [];
  return address && isIP(address) ? Number(bits) : undefined;
}

/** A range is written with its first address, and a range of one address as that address. */
export function canonicalClaim(text: string): string {
  let bits = prefixLengthOf(text);
  if (bits === undefined) return parseUid(text);
  const written = text.slice(0, text.indexOf('/'));
  const address = parseUid(written);
  if (isIP(address) !== isIP(written)) bits -= MAPPED_PREFIX_BITS;
  const most = isIP(address) === 4 ? 32 : 128;
  if (bits < 0 || bits > most || address.includes('%')) {
    throw new Failure(`${shown(text)} is not a range of addresses, such as 10.1.0.0/16`);
  }
  return bits === most ? address : rangeAround(address, bits)!;
}

/** This is the range with a prefix of this length that holds a UID, if the UID is such an address. */
export function rangeAround(uid: string, bits: number): string | undefined {
  const family = uid.includes('%') ? 0 : isIP(uid);
  if (family === 4 && bits < 32) {
    return `${ipaddr.IPv4.networkAddressFromCIDR(`${uid}/${bits}`).toString()}/${bits}`;
  }
  if (family !== 6) return undefined;
  return `${ipaddr.IPv6.networkAddressFromCIDR(`${uid}/${bits}`).toRFC5952String()}/${bits}`;
}
