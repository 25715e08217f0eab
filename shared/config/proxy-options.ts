// This file reads the options that reverse_proxy, forward_proxy and tcp_proxy have in common.
import { isIP, isIPv6 } from 'node:net';
import ipaddr from 'ipaddr.js';
import { Failure } from '../failure.js';
import { isLoopback } from '../net/address.js';
import type { Place } from '../text/problems.js';
import type { Parsed } from '../text/statement.js';
import { parseInteger, parseSwitch } from '../text/values.js';
import { shown } from '../text/words.js';
import type { ConfigFile, DirectiveTable } from './directives.js';
import type { ProxyConfig, ProxyTimeouts, SocketAddress } from './types.js';
import { parseIntervalMs, parseList, socketPathFault } from './values.js';

export const HTTP_TOKEN = /^[\w!#$%&'*+.^`|~-]+$/;

/** A prefix this short is most likely meant for IPv4. */
const IPV4_BITS = 32;

export const CONNECTION_OPTIONS = {
  trust: (text: string) => parseList(text, (item) => (item === 'unix' ? item : parseRange(item))),
  proxy_protocol: parseSwitch,
  handshake_timeout: parseIntervalMs,
  connect_timeout: parseIntervalMs,
  stall_timeout: parseIntervalMs,
  tunnel_timeout: parseIntervalMs,
  linger_timeout: parseIntervalMs,
};

export const HTTP_OPTIONS = {
  ...CONNECTION_OPTIONS,
  keepalive_timeout: parseIntervalMs,
  user_header: parseHeaderName,
};

const TIMEOUT_OPTIONS = {
  handshakeMs: 'handshake_timeout',
  keepAliveMs: 'keepalive_timeout',
  connectMs: 'connect_timeout',
  stallMs: 'stall_timeout',
  tunnelIdleMs: 'tunnel_timeout',
  lingerMs: 'linger_timeout',
} as const satisfies Record<keyof ProxyTimeouts, keyof typeof HTTP_OPTIONS>;

/** The client's address is the UID with `uid=ip`, and its network with `uid=ip/64`. */
export interface AddressUid {
  readonly from: 'ip';
  readonly prefixBits?: number;
}

type File = Pick<ConfigFile<DirectiveTable>, 'errors' | 'warnings' | 'resolve'>;

interface ProxyStatement extends Place {
  readonly values: { readonly LISTEN: SocketAddress };
  readonly options: Partial<Parsed<typeof HTTP_OPTIONS>>;
}

/** `byAddress` is given when the proxy counts its clients by their addresses. */
export function readProxyConfig(
  file: File,
  statement: ProxyStatement,
  byAddress: AddressUid | undefined,
): ProxyConfig {
  const { values, options } = statement;
  const timeouts = Object.entries(TIMEOUT_OPTIONS)
    .map(([field, option]) => [field, options[option]])
    .filter(([, ms]) => ms !== undefined);
  const config: ProxyConfig = {
    listen: readAddress(file, statement, values.LISTEN),
    trust: options.trust,
    proxyProtocol: options.proxy_protocol,
    userHeader: options.user_header,
    ipv6PrefixBits: byAddress?.prefixBits,
    timeouts: Object.fromEntries(timeouts),
  };
  const error = trustError(config);
  if (error) file.errors.add(statement, error);
  for (const warning of [trustWarning(config), byAddress && addressUidWarning(config)]) {
    if (warning) file.warnings.add(statement, warning);
  }
  return config;
}

/** This makes the path of a Unix socket absolute. */
export function resolveAddress(file: File, where: SocketAddress): SocketAddress {
  return 'path' in where ? { path: file.resolve(where.path) } : where;
}

/** This resolves an address, and reports a path that cannot be a socket's. */
export function readAddress(file: File, place: Place, written: SocketAddress): SocketAddress {
  const where = resolveAddress(file, written);
  const fault = 'path' in where && socketPathFault(where.path);
  if (fault) file.errors.add(place, fault);
  return where;
}

/** This reads `ip` or `ip/BITS`, and gives undefined for any other kind of `uid=`. */
export function parseAddressUid(text: string): AddressUid | undefined {
  const match = /^ip(?:\/(.*))?$/i.exec(text);
  if (!match) return undefined;
  if (match[1] === undefined) return { from: 'ip' };
  return { from: 'ip', prefixBits: parseInteger(match[1], 'an IPv6 prefix length', 0, 128) };
}

/** In a CIDR range, an address without a prefix length stands for itself alone. */
export function parseRange(text: string): string {
  const [address = ''] = text.split('/');
  const range = text.includes('/') ? text : `${text}/${address.includes(':') ? 128 : 32}`;
  if (isIP(address) && ipaddr.isValidCIDR(range)) return range;
  throw new Failure(`${shown(text)} is not a range of addresses, such as 10.0.0.0/8 or fd00::/8`);
}

export function parseHeaderName(text: string): string {
  if (HTTP_TOKEN.test(text)) return text.toLowerCase();
  throw new Failure(`${shown(text)} is not the name of a header, such as X-User`);
}

function trustError({ listen, trust, proxyProtocol, userHeader }: ProxyConfig): string | undefined {
  if (!trust && (proxyProtocol || userHeader)) {
    const option = proxyProtocol ? 'proxy_protocol=on' : 'user_header=';
    return `${option} needs trust= to name the proxies in front, or any client could pose as another`;
  }
  if (trust && 'path' in listen && !trust.includes('unix')) {
    return 'peers on a Unix socket have no address; add the word unix to trust=';
  }
  if (trust?.every((item) => item === 'unix') && 'port' in listen) {
    return 'trust=unix is for a proxy that listens on unix:PATH; give the addresses of the proxies in front';
  }
  return undefined;
}

function trustWarning({ trust, proxyProtocol, userHeader }: ProxyConfig): string | undefined {
  const everyone = trust?.find((range) => range.endsWith('/0'));
  if (everyone) return `trust=${everyone} lets every client choose its own address`;
  if (proxyProtocol && userHeader) {
    return 'with proxy_protocol=on, user_header= is believed only if the client that the PROXY header names is trusted too';
  }
  return undefined;
}

function addressUidWarning({ listen, trust, ipv6PrefixBits }: ProxyConfig): string | undefined {
  if ('path' in listen && !trust) {
    return 'clients on a Unix socket have no address, so all of them are one user; add trust=unix';
  }
  const servesIPv6 = 'host' in listen && isIPv6(listen.host) && (trust || !isLoopback(listen.host));
  if (servesIPv6 && ipv6PrefixBits === undefined) {
    return 'an IPv6 client can take a new address, and so a new quota; use uid=ip/64, or uid=ip/128 to count each address';
  }
  if (ipv6PrefixBits !== undefined && ipv6PrefixBits <= IPV4_BITS) {
    return `uid=ip/${ipv6PrefixBits} groups only IPv6 clients; each IPv4 address is still its own user`;
  }
  return undefined;
}
