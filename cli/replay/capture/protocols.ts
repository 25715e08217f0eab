// This file tells protocols apart by their first bytes, and finds the server's name in them.
import { canonicalHost } from '../../../rules/dst.js';
import type { Packet } from './packet.js';

export type Protocol = 'http' | 'tls' | 'quic' | 'dns' | 'ssh';

/** The answer depends on bytes that have not been seen yet. */
export const MORE = Symbol('more');

const MAX_NAME_BYTES = 261;
const DNS_PORTS = [53, 5353, 5355];
const QUIC_PORT = 443;
const QUIC_VERSIONS = [1, 0x6b3343cf];
const TLS = { firstRecord: 20, handshake: 22, lastRecord: 23, clientHello: 1, serverName: 0 };
const METHODS = 'GET POST PUT HEAD DELETE OPTIONS PATCH CONNECT TRACE PRI'.split(' ');
const HTTP_STARTS = [...METHODS.map((method) => `${method} `), 'HTTP/1.'];
const REQUEST_LINE = /^[A-Z-]{3,20} (\S+) HTTP\/\d\.\d\r?\n/;
const LONGEST_START = 8;

/** The bytes begin what one side of a TCP connection says. */
export function tcpProtocolOf(bytes: Buffer): Protocol | typeof MORE | undefined {
  const first = bytes[0]!;
  if (first >= TLS.firstRecord && first <= TLS.lastRecord) {
    if (bytes.length < 3) return MORE;
    return bytes[1] === 3 && bytes[2]! <= 4 ? 'tls' : undefined;
  }
  if (first < 0x41 || first > 0x5a) return undefined;
  const text = bytes.toString('latin1', 0, LONGEST_START);
  if (text.startsWith('SSH-')) return 'ssh';
  if (HTTP_STARTS.some((start) => text.startsWith(start))) return 'http';
  if ([...HTTP_STARTS, 'SSH-'].some((start) => start.startsWith(text))) return MORE;
  return REQUEST_LINE.test(bytes.toString('latin1', 0, 2048)) ? 'http' : undefined;
}

export function isDns({ sourcePort, destinationPort }: Packet): boolean {
  return DNS_PORTS.includes(sourcePort) || DNS_PORTS.includes(destinationPort);
}

/** A short header names no version, so it is believed only on the usual port. */
export function isQuic({ bytes, start, captured, sourcePort, destinationPort }: Packet): boolean {
  if (captured < 5 || (bytes[start]! & 0x40) === 0) return false;
  if (bytes[start]! < 0x80) return sourcePort === QUIC_PORT || destinationPort === QUIC_PORT;
  const version = bytes.readUInt32BE(start + 1);
  const isDraft = version >>> 8 === 0xff0000;
  return isDraft || QUIC_VERSIONS.includes(version);
}

/** The bytes are the start of a client's TLS records. A ClientHello may span several. */
export function tlsServerName(records: Buffer): string | typeof MORE | undefined {
  const parts: Buffer[] = [];
  let at = 0;
  while (at + 5 <= records.length && records[at] === TLS.handshake) {
    const end = at + 5 + records.readUInt16BE(at + 3);
    parts.push(records.subarray(at + 5, end));
    at = end;
  }
  const name = helloServerName(parts.length === 1 ? parts[0]! : Buffer.concat(parts));
  return name === MORE && at < records.length && records[at] !== TLS.handshake ? undefined : name;
}

function helloServerName(hello: Buffer): string | typeof MORE | undefined {
  if (hello.length < 4) return MORE;
  if (hello[0] !== TLS.clientHello) return undefined;
  const end = 4 + hello.readUIntBE(1, 3);
  const cut = hello.length < end ? MORE : undefined;
  const have = Math.min(end, hello.length);
  // After the version and the random bytes come a session id, ciphers and compression methods.
  let at = 38;
  for (const lengthBytes of [1, 2, 1]) {
    if (at + lengthBytes > have) return cut;
    at += lengthBytes + hello.readUIntBE(at, lengthBytes);
  }
  for (at += 2; at + 4 <= have; at += 4 + hello.readUInt16BE(at + 2)) {
    if (hello.readUInt16BE(at) !== TLS.serverName) continue;
    if (at + 9 > have) return cut;
    const nameEnd = at + 9 + hello.readUInt16BE(at + 7);
    return nameEnd > have ? cut : hostOf(hello.subarray(at + 9, nameEnd));
  }
  return cut;
}

/** The result lacks the empty line, and is undefined if the bytes hold no whole head. */
export function httpHeadOf(bytes: Buffer): string | undefined {
  const end = bytes.indexOf('\n\r\n');
  return end < 0 ? undefined : bytes.toString('latin1', 0, end + 1);
}

/** As in a proxy, a host in the request's target goes before the Host header. */
export function httpHost(head: string): string | undefined {
  const target = REQUEST_LINE.exec(head)?.[1];
  if (target === undefined) return undefined;
  const authority = head.startsWith('CONNECT ')
    ? target
    : /^https?:\/\/([^/?#]*)/i.exec(target)?.[1];
  const host = authority ?? /\nhost:([^\r\n]*)\r?\n/i.exec(head)?.[1];
  if (host === undefined) return undefined;
  return hostOf(Buffer.from(host.slice(host.lastIndexOf('@') + 1).trim(), 'latin1'));
}

/** With a slash, a name would pass for a path in the rules. */
function hostOf(name: Buffer): string | undefined {
  if (name.length > MAX_NAME_BYTES) return undefined;
  const text = name.toString();
  return (!/[\s/\p{Cc}\ufffd]/u.test(text) && canonicalHost(text)) || undefined;
}
