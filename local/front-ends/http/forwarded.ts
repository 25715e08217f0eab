// This file reads what a trusted proxy in front says of its client.
import { isIP, isIPv4 } from 'node:net';
import { unmapAddress } from '../../../shared/net/address.js';
import type { Client } from '../relay/client.js';
import { decodeQueryValue, dstText, findHeader, headerText, headerValue } from './identity.js';

/** The configs that `weir config` prints name the user in this header, if the agent reads it. */
export const UID_HEADER = 'X-Weir-Uid';
/** The value `query` says that the UID is as a query string spelt it. */
export const UID_FORM_HEADER = 'X-Weir-Uid-Form';
export const UID = UID_HEADER.toLowerCase();
export const UID_FORM = UID_FORM_HEADER.toLowerCase();

/** This sets the client's address and named user for the request that has these headers. */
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
  client.namedUser = headerText(lastValue(rawHeaders, config.userHeader)) || undefined;
}

/**
 * This gives the UID for `uid=header:X-Weir-Uid`. nginx cannot percent-decode, so it leaves that to
 * Weir.
 */
export function uidFromProxy(rawHeaders: readonly string[]): string {
  const uid = headerText(headerValue(rawHeaders, UID) ?? '');
  return uid.includes('%') && headerValue(rawHeaders, UID_FORM) === 'query'
    ? decodeQueryValue(uid)
    : uid;
}

/**
 * This gives the DST that a trusted proxy names, with any path already resolved, or an empty
 * string.
 */
export function namedDst(client: Client, rawHeaders: readonly string[], header?: string): string {
  return header && client.trusted ? dstText(lastValue(rawHeaders, header)) : '';
}

/** A proxy that adds a header, and does not replace it, puts its own after the client's. */
function lastValue(rawHeaders: readonly string[], lowerName: string): string {
  let value = '';
  for (let at = -2; (at = findHeader(rawHeaders, lowerName, at + 2)) >= 0;) {
    value = rawHeaders[at + 1]!;
  }
  return value;
}

/** This gives all `X-Forwarded-For` headers as one list, which is empty if there are none. */
export function forwardedFor(rawHeaders: readonly string[]): string {
  let list = '';
  for (let at = -2; (at = findHeader(rawHeaders, 'x-forwarded-for', at + 2)) >= 0;) {
    if (rawHeaders[at + 1]) list += `${list && ', '}${rawHeaders[at + 1]}`;
  }
  return list;
}

/** This reads one item of that list. Some balancers add a port, and put brackets around IPv6. */
export function addressOfHop(item: string): string | undefined {
  const text = item.trim();
  // Nearly every request behind a proxy has this form, which needs no more work.
  if (isIPv4(text)) return text;
  const [, bracketed, beforePort] = /^\[(.+)\](?::\d+)?$|^([\d.]+):\d+$/.exec(text) ?? [];
  const address = bracketed ?? beforePort ?? text;
  return isIP(address) ? unmapAddress(address) : undefined;
}
