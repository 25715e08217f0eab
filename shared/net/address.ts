import { isIPv6 } from 'node:net';
import ipaddr from 'ipaddr.js';

export interface Endpoint {
  /** A name or an address, IPv6 without brackets. */
  readonly host: string;
  readonly port: number;
}

const LOOPBACK_OF_WILDCARD: Record<string, string> = { '0.0.0.0': '127.0.0.1', '::': '::1' };

export function formatEndpoint({ host, port }: Endpoint): string {
  return `${isIPv6(host) ? `[${host}]` : host}:${port}`;
}

/** A listener that is bound to every address is reached from its own machine by loopback. */
export function formatLocalEndpoint({ host, port }: Endpoint): string {
  return formatEndpoint({ host: LOOPBACK_OF_WILDCARD[host] ?? host, port });
}

export function isLoopback(host: string): boolean {
  if (host.toLowerCase() === 'localhost') return true;
  return ipaddr.isValid(host) && ipaddr.process(host).range() === 'loopback';
}
