import { isIP, isIPv6 } from 'node:net';
import { domainToASCII } from 'node:url';
import { DAY_MS } from '../calendar.js';
import { Failure } from '../failure.js';
import { parsePort, parseTimeMs } from '../text/values.js';
import { either, shown } from '../text/words.js';
import type { Endpoint, SocketAddress } from './types.js';

/** Node's timers hold 2^31 − 1 ms, a little under 25 days. */
const MAX_INTERVAL_MS = 24 * DAY_MS;
/** Linux cuts a longer path short without a word. */
const MAX_SOCKET_PATH_BYTES = 107;
const HOST_NAME = /^(?=.{1,253}$)[\w-]+(\.[\w-]+)*\.?$/;

export function parsePath(text: string): string {
  if (/^~(\/|$)/.test(text))
    throw new Failure(`~ is not expanded in ${shown(text)}; write the whole path`);
  return text;
}

export function parseIntervalMs(text: string): number {
  const ms = parseTimeMs(text);
  if (ms > 0 && ms <= MAX_INTERVAL_MS) return ms;
  throw new Failure(`${shown(text)} is out of range; expected a time above zero, and at most 24d`);
}

/** A host is a name or an address. Brackets around an IPv6 address are dropped. */
export function parseHost(text: string): string {
  const bare = /^\[(.*)\]$/.exec(text)?.[1] ?? text;
  if (isIP(bare)) return bare;
  const name = /[^ -~]/.test(text) ? domainToASCII(text) : text.toLowerCase();
  if (HOST_NAME.test(name) && !/^[\d.]+$/.test(name)) return name;
  throw new Failure(
    `${shown(text)} is not a host; expected a name or an IP address, with no scheme or port`,
  );
}

/** The port is optional. An IPv6 address needs brackets before a port. */
export function parseHostAndPort(text: string): { host: string; port: number | undefined } {
  const [, host, port] = (isIPv6(text) ? null : /^(\[.*\]|[^:]+):([^:/]*)$/.exec(text)) ?? [];
  return { host: parseHost(host ?? text), port: port === undefined ? port : parsePort(port) };
}

export function parseEndpoint(text: string): Endpoint {
  const { host, port } = /^[^/]+:[^/]+$/.test(text) ? parseHostAndPort(text) : {};
  if (host !== undefined && port !== undefined) return { host, port };
  throw new Failure(`${shown(text)} is not host:port, such as 127.0.0.1:8080 or [::1]:8080`);
}

/** Reads `host:port` or `unix:PATH`. `unix:80` is a port of a host that is named unix. */
export function parseSocketAddress(text: string): SocketAddress {
  if (!/^unix:(?!\d+$)/.test(text)) return parseEndpoint(text);
  const path = text.slice('unix:'.length);
  if (path === '') throw new Failure('unix: needs a path, such as unix:/run/weir/site.sock');
  return { path: parsePath(path) };
}

/** Says what is wrong with the absolute path of a Unix socket, if anything is. */
export function socketPathFault(path: string): string | undefined {
  if (Buffer.byteLength(path) <= MAX_SOCKET_PATH_BYTES) return undefined;
  return `${path} is too long for a Unix socket; the limit is ${MAX_SOCKET_PATH_BYTES} bytes`;
}

export function parseList<Item>(text: string, parseItem: (text: string) => Item): Item[] {
  const items = text.split(',').map((item) => item.trim());
  if (items.includes(''))
    throw new Failure('this list has an empty item; expected a,b with no spaces');
  return items.map(parseItem);
}

/** The error's message leaves the text out, since a URL may hold a password or a token. */
export function parseUrl(text: string, schemes: readonly string[]): URL {
  const url = text.includes('://') && URL.canParse(text) ? new URL(text) : undefined;
  if (url?.hostname && schemes.includes(url.protocol.slice(0, -1))) return url;
  throw new Failure(
    `this is not a valid URL that starts with ${either(schemes.map((scheme) => `${scheme}://`))}`,
  );
}

export function parseProxyUrl(text: string): string {
  parseUrl(text, ['http', 'socks5', 'socks5h']);
  return text;
}

export function parseWebUrl(text: string): string {
  parseUrl(text, ['http', 'https']);
  return text;
}
