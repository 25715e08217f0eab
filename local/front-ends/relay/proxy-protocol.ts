// This file reads the header with which a balancer names its client: HAProxy's PROXY protocol, 1 and 2.
import { isIPv4, isIPv6 } from 'node:net';
import ipaddr from 'ipaddr.js';
import { unmapAddress } from '../../../shared/net/address.js';

const V1_START = Buffer.from('PROXY ');
const V1_MAX_BYTES = 107;
const V1_LINE = /^PROXY (?:UNKNOWN.*|TCP([46]) (\S+) \S+ \d{1,5} \d{1,5})$/;
const V2_START = Buffer.from('\r\n\r\n\0\r\nQUIT\n');
const V2_FIXED_BYTES = 16;
/** The format allows 64 KiB, but balancers send a few hundred bytes at most. */
const V2_MAX_BYTES = 4096;
const V2_LOCAL = 0x20;
const V2_PROXY = 0x21;
/** An address of each family has this length. The other families name no client. */
const V2_ADDRESS_BYTES = [0, 4, 16, 0];

export interface ProxyHeader {
  readonly length: number;
  /** It is undefined when the balancer speaks for itself, as in a health check. */
  readonly source: string | undefined;
}

/** This reads the header at the start of `bytes`, whose rest belongs to the client. */
export function parseProxyHeader(bytes: Buffer): ProxyHeader | 'incomplete' | 'invalid' {
  if (mayStartWith(bytes, V1_START)) return parseV1(bytes);
  return mayStartWith(bytes, V2_START) ? parseV2(bytes) : 'invalid';
}

function mayStartWith(bytes: Buffer, start: Buffer): boolean {
  return start.subarray(0, bytes.length).equals(bytes.subarray(0, start.length));
}

function parseV1(bytes: Buffer): ReturnType<typeof parseProxyHeader> {
  const end = bytes.subarray(0, V1_MAX_BYTES).indexOf('\r\n');
  if (end < 0) return bytes.length < V1_MAX_BYTES ? 'incomplete' : 'invalid';
  const [line, family, source] = V1_LINE.exec(bytes.toString('latin1', 0, end)) ?? [];
  if (!line || (source && !(family === '4' ? isIPv4 : isIPv6)(source))) return 'invalid';
  return { length: end + 2, source: source && unmapAddress(source) };
}

function parseV2(bytes: Buffer): ReturnType<typeof parseProxyHeader> {
  if (bytes.length < V2_FIXED_BYTES) return 'incomplete';
  const command = bytes[12];
  const length = V2_FIXED_BYTES + bytes.readUInt16BE(14);
  if ((command !== V2_LOCAL && command !== V2_PROXY) || length > V2_MAX_BYTES) return 'invalid';
  if (bytes.length < length) return 'incomplete';
  const size = command === V2_LOCAL ? 0 : V2_ADDRESS_BYTES[bytes[13]! >> 4];
  if (size === 0) return { length, source: undefined };
  // Two addresses and two ports must fit in the stated length.
  if (!size || V2_FIXED_BYTES + 2 * size + 4 > length) return 'invalid';
  const source = ipaddr.fromByteArray([...bytes.subarray(V2_FIXED_BYTES, V2_FIXED_BYTES + size)]);
  return { length, source: ipaddr.process(source.toString()).toString() };
}
