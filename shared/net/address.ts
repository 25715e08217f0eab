import { isIP, isIPv6 } from 'node:net';
import ipaddr from 'ipaddr.js';

export interface Endpoint {
  /** The host is a name or an address. An IPv6 address has no brackets here. */
  readonly host: string;
  readonly port: number;
}

export type SocketAddress = Endpoint | { readonly path: string };

/** This stands for the address of a peer on a Unix socket, which has none. nginx spells it so too. */
export const UNIX_PEER = 'unix:';

export const MAPPED_PREFIX_BITS = 96;
const LOOPBACK_OF_WILDCARD: Record<string, string> = { '0.0.0.0': '127.0.0.1', '::': '::1' };

export function formatEndpoint({ host, port }: Endpoint): string {
  return `${isIPv6(host) ? `[${host}]` : host}:${port}`;
}

/** Writes an address as a config does: `host:port` or `unix:PATH`. */
export function formatSocketAddress(where: SocketAddress): string {
  return 'path' in where ? `unix:${where.path}` : formatEndpoint(where);
}

/** A listener that is bound to every address is reached from its own machine by loopback. */
export function formatLocalEndpoint({ host, port }: Endpoint): string {
  return formatEndpoint({ host: LOOPBACK_OF_WILDCARD[host] ?? host, port });
}

export function endpointOfUrl({ hostname, port, protocol }: URL): Endpoint {
  const host = hostname.replace(/^\[(.*)\]$/, '$1');
  return { host, port: Number(port || (protocol === 'https:' ? 443 : 80)) };
}

/** Tells whether a connection from this machine to `target` arrives at a listener that is bound so. */
export function reaches(target: SocketAddress, bound: SocketAddress): boolean {
  if ('path' in target || 'path' in bound) {
    return formatSocketAddress(target) === formatSocketAddress(bound);
  }
  if (target.port !== bound.port) return false;
  return (
    bound.host === target.host ||
    (isLoopback(target.host) && ['0.0.0.0', '::', 'localhost'].includes(bound.host)) ||
    (target.host === 'localhost' && isLoopback(bound.host))
  );
}

export function isLoopback(host: string): boolean {
  if (host.toLowerCase() === 'localhost') return true;
  return ipaddr.isValid(host) && ipaddr.process(host).range() === 'loopback';
}

/** This is true if only programs on this machine can reach a listener. */
export function isLocalOnly(where: SocketAddress): boolean {
  return 'path' in where || isLoopback(where.host);
}

/** Gives an IPv4 address in its own form where a dual-stack socket shows it as IPv6. */
export function unmapAddress(address: string): string {
  return address.replace(/^::ffff:(?=\d+\.)/i, '');
}

/** Makes a test of whether an address is in any of these CIDR ranges. `unix` covers `UNIX_PEER`. */
export function rangeMatcher(texts: readonly string[]): (address: string) => boolean {
  const ranges = texts.filter((text) => text !== 'unix').map(unmappedRange);
  return (text) => {
    if (text === UNIX_PEER) return texts.includes('unix');
    if (ranges.length === 0 || !isIP(text)) return false;
    const address = ipaddr.process(withoutZone(text));
    return ranges.some(
      ([base, bits]) => address.kind() === base.kind() && address.match(base, bits),
    );
  };
}

/** Gives the network of an IPv6 address, such as `fd77::/64`. Other addresses stay as they are. */
export function ipv6Network(address: string, bits: number): string {
  if (bits === 128 || !isIPv6(address)) return address;
  const parsed = ipaddr.process(withoutZone(address));
  if (parsed.kind() === 'ipv4') return parsed.toString();
  return `${ipaddr.IPv6.networkAddressFromCIDR(`${parsed}/${bits}`).toRFC5952String()}/${bits}`;
}

/** A dual-stack server logs an IPv4 peer as `::ffff:10.0.0.5`, so a range may be written that way. */
function unmappedRange(text: string): [ipaddr.IPv4 | ipaddr.IPv6, number] {
  const [base, bits] = ipaddr.parseCIDR(text);
  const isMapped = base instanceof ipaddr.IPv6 && base.isIPv4MappedAddress();
  if (!isMapped || bits < MAPPED_PREFIX_BITS) return [base, bits];
  return [base.toIPv4Address(), bits - MAPPED_PREFIX_BITS];
}

function withoutZone(address: string): string {
  return address.replace(/%.*/, '');
}
