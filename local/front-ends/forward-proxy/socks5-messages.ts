import ipaddr from 'ipaddr.js';
import type { Endpoint } from '../../../shared/config/types.js';
import { textOf } from '../http/identity.js';
import { isAuthority } from '../http/target.js';
import type { Credentials } from '../users/users.js';

// These are the messages of SOCKS5 (RFC 1928) and its login (RFC 1929), of 513 bytes at most.

export const SOCKS_VERSION = 5;
const LOGIN_VERSION = 1;
const CONNECT = 1;
const UDP_ASSOCIATE = 3;
const ADDRESS = { ipv4: 1, name: 3, ipv6: 4 } as const;

export const METHOD = { none: 0, password: 2, unacceptable: 0xff } as const;

export const STATUS = {
  succeeded: 0,
  failure: 1,
  notAllowed: 2,
  hostUnreachable: 4,
  connectionRefused: 5,
  timedOut: 6,
  commandNotSupported: 7,
  addressNotSupported: 8,
} as const;

export interface Request {
  /** This is true for UDP ASSOCIATE, and false for CONNECT. */
  readonly udp: boolean;
  readonly address: Endpoint;
}

/** A parser returns a message and its length, a refusal to send, or undefined if it needs more. */
export type Parsed<T> = { value: T; length: number } | { refusal: Buffer } | undefined;

/** Reads the login methods that a client offers. */
export function parseGreeting(bytes: Buffer): Parsed<readonly number[]> {
  if (bytes.length > 0 && bytes[0] !== SOCKS_VERSION) {
    return { refusal: methodReply(METHOD.unacceptable) };
  }
  const methods = countedField(bytes, 1);
  return methods && { value: [...methods], length: 2 + methods.length };
}

export function parseLogin(bytes: Buffer): Parsed<Credentials> {
  if (bytes.length > 0 && bytes[0] !== LOGIN_VERSION) return { refusal: loginReply(false) };
  const name = countedField(bytes, 1);
  const password = name && countedField(bytes, 2 + name.length);
  if (!name || !password) return undefined;
  const value = { name: textOf(name), password: textOf(password) };
  return { value, length: 3 + name.length + password.length };
}

export function parseRequest(bytes: Buffer): Parsed<Request> {
  if (bytes.length < 5) return undefined;
  if (bytes[0] !== SOCKS_VERSION) return { refusal: requestReply(STATUS.failure) };
  const udp = bytes[1] === UDP_ASSOCIATE;
  if (!udp && bytes[1] !== CONNECT) return { refusal: requestReply(STATUS.commandNotSupported) };
  const address = parseAddress(bytes);
  if (address === 'unknown') return { refusal: requestReply(STATUS.addressNotSupported) };
  if (!address) return undefined;
  const { host, port, end } = address;
  // For UDP the address is the client's own, which it may leave empty.
  if (!udp && (!host || port === 0)) return { refusal: requestReply(STATUS.hostUnreachable) };
  return { value: { udp, address: { host, port } }, length: end };
}

/** Returns undefined for a malformed datagram, and for a fragment, which a server need not take. */
export function parseDatagram(bytes: Buffer): { target: Endpoint; payload: Buffer } | undefined {
  const address = bytes.length >= 5 && bytes[2] === 0 ? parseAddress(bytes) : undefined;
  if (!address || address === 'unknown' || !address.host || address.port === 0) return undefined;
  const { host, port, end } = address;
  return { target: { host, port }, payload: bytes.subarray(end) };
}

/** Requests and datagrams both have an address after three bytes. A bad name gives an empty host. */
function parseAddress(bytes: Buffer): (Endpoint & { end: number }) | 'unknown' | undefined {
  const type = bytes[3];
  const named = type === ADDRESS.name;
  if (!named && type !== ADDRESS.ipv4 && type !== ADDRESS.ipv6) return 'unknown';
  const portAt = named ? 5 + bytes[4]! : type === ADDRESS.ipv4 ? 8 : 20;
  if (bytes.length < portAt + 2) return undefined;
  const host = named
    ? hostNamed(bytes.toString('latin1', 5, portAt))
    : ipaddr.fromByteArray([...bytes.subarray(4, portAt)]).toString();
  return { host: host ?? '', port: bytes.readUInt16BE(portAt), end: portAt + 2 };
}

export function methodReply(method: number): Buffer {
  return Buffer.of(SOCKS_VERSION, method);
}

export function loginReply(accepted: boolean): Buffer {
  return Buffer.of(LOGIN_VERSION, accepted ? 0 : 1);
}

/** The bound address is zero by default, because clients of CONNECT have no use for it. */
export function requestReply(
  status: number,
  bound: Endpoint = { host: '0.0.0.0', port: 0 },
): Buffer {
  return Buffer.of(SOCKS_VERSION, status, 0, ...addressBytes(bound));
}

export function datagramHeader(source: Endpoint): Buffer {
  return Buffer.of(0, 0, 0, ...addressBytes(source));
}

function addressBytes({ host, port }: Endpoint): number[] {
  const address = ipaddr.parse(host.replace(/%.*/, ''));
  return [ADDRESS[address.kind()], ...address.toByteArray(), port >> 8, port & 0xff];
}

/** Reads a field whose length is in the byte at `at`. */
function countedField(bytes: Buffer, at: number): Buffer | undefined {
  const end = at + 1 + (bytes[at] ?? Infinity);
  return end <= bytes.length ? bytes.subarray(at + 1, end) : undefined;
}

/** Some clients send an IPv6 address as a name. */
function hostNamed(text: string): string | undefined {
  if (!text.includes(':')) return isAuthority(text) && text[0] !== '[' ? text : undefined;
  const bare = text.replace(/^\[(.*)\]$/, '$1');
  return isAuthority(`[${bare}]`) && ipaddr.IPv6.isValid(bare) ? bare : undefined;
}
