import ipaddr from 'ipaddr.js';

type Address = ipaddr.IPv4 | ipaddr.IPv6;
export type Range = readonly [Address, number];

const GLOBAL_IPV6 = ipaddr.parseCIDR('2000::/3');
/** A NAT64 gateway turns these addresses into the IPv4 address in their last four bytes. */
const NAT64 = ipaddr.parseCIDR('64:ff9b::/96');

/** Reads `allow=`. An address alone is a range of one. */
export function parseRanges(texts: readonly string[]): Range[] {
  return texts.map((text) => {
    if (text.includes('/')) return ipaddr.parseCIDR(text);
    const address = ipaddr.process(text);
    return [address, address.kind() === 'ipv4' ? 32 : 128];
  });
}

/** Every special range is refused, not only the private ones, unless `allowed` lists it. */
export function mayReach(text: string, allowed: readonly Range[]): boolean {
  if (!ipaddr.isValid(text)) return false;
  const address = ipaddr.process(text);
  return allowed.some((range) => within(address, range)) || isPublic(address);
}

function isPublic(address: Address): boolean {
  if (within(address, NAT64)) {
    return isPublic(ipaddr.fromByteArray(address.toByteArray().slice(-4)));
  }
  return (
    address.range() === 'unicast' && (address.kind() === 'ipv4' || within(address, GLOBAL_IPV6))
  );
}

function within(address: Address, [base, bits]: Range): boolean {
  return address.kind() === base.kind() && address.match(base, bits);
}
