// Reads what a trusted proxy in front says of its client.
import { isIP } from 'node:net';
import { unmapAddress } from '../../../shared/net/address.js';
import type { Client } from '../relay/client.js';
import { findHeader, headerText } from './identity.js';

/** Sets the client's address and named user for the request that has these headers. */
export function identifyClient(client: Client, rawHeaders: readonly string[]): void {
  if (!client.trusted) return;
  const { trusts, config } = client.listener;
  const hops = forwardedFor(rawHeaders).split(',');
  // Each trusted proxy vouches for the hop before it. What comes earlier is the client's own claim.
  client.address = client.peerAddress;
  for (let address; (address = addressOfHop(hops.pop() ?? ''));) {
    client.address = address;
    if (hops.length === 0 || !trusts(address)) break;
  }
  if (!config.userHeader) return;
  client.namedUser = undefined;
  // A proxy that adds the header, and does not replace it, puts its own after the client's.
  for (let at = -2; (at = findHeader(rawHeaders, config.userHeader, at + 2)) >= 0;) {
    client.namedUser = headerText(rawHeaders[at + 1]!) || undefined;
  }
}

/** Gives all `X-Forwarded-For` headers as one list, which is empty if there are none. */
export function forwardedFor(rawHeaders: readonly string[]): string {
  let list = '';
  for (let at = -2; (at = findHeader(rawHeaders, 'x-forwarded-for', at + 2)) >= 0;) {
    if (rawHeaders[at + 1]) list += `${list && ', '}${rawHeaders[at + 1]}`;
  }
  return list;
}

/** Reads one item of that list. Some balancers add a port, and put brackets around IPv6. */
export function addressOfHop(item: string): string | undefined {
  const text = item.trim();
  const [, bracketed, beforePort] = /^\[(.+)\](?::\d+)?$|^([\d.]+):\d+$/.exec(text) ?? [];
  const address = bracketed ?? beforePort ?? text;
  return isIP(address) ? unmapAddress(address) : undefined;
}
