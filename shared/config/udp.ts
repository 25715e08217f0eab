// This file reads `udp_proxy`, and the options for UDP on `forward_proxy`.
import { isIP } from 'node:net';
import { Failure } from '../failure.js';
import { formatEndpoint } from '../net/address.js';
import type { Place, Problems } from '../text/problems.js';
import type { Parsed } from '../text/statement.js';
import { parseInteger, parsePort, parseSwitch } from '../text/values.js';
import { shown } from '../text/words.js';
import { parseUid } from '../uid.js';
import type { ConfigFile } from './directives.js';
import {
  type AddressUid,
  CONNECTION_OPTIONS,
  parseAddressUid,
  readProxyConfig,
} from './proxy-options.js';
import type {
  Endpoint,
  ForwardUdpSettings,
  SocketAddress,
  UdpProxyConfig,
  UdpSettings,
} from './types.js';
import { parseEndpoint, parseHost, parseIntervalMs } from './values.js';

const SESSION_OPTIONS = {
  udp_timeout: parseIntervalMs,
  udp_sessions: (text: string) => parseInteger(text, 'a number of sessions', 1, 1_000_000),
};

export const FORWARD_UDP_OPTIONS = {
  udp: parseSwitch,
  ...SESSION_OPTIONS,
  udp_ports: parsePortRange,
  udp_address: parseAddress,
};

export const UDP_DIRECTIVES = {
  udp_proxy: {
    values: { LISTEN: parseUdpEndpoint, UPSTREAM: parseUdpEndpoint },
    options: {
      uid: parseUdpUid,
      dst: (text: string) => text,
      trust: CONNECTION_OPTIONS.trust,
      proxy_protocol: CONNECTION_OPTIONS.proxy_protocol,
      ...SESSION_OPTIONS,
    },
    repeats: true,
    about: '[Relays UDP](proxies.md#udp) to `host:port`.',
  },
};

export function readUdpProxies(file: ConfigFile<typeof UDP_DIRECTIVES>): UdpProxyConfig[] {
  const statements = file.all('udp_proxy');
  return statements.map((statement) => {
    const { values, options } = statement;
    const { uid = { from: 'ip' } } = options;
    const listen = formatEndpoint(values.LISTEN);
    const first = statements.find((other) => formatEndpoint(other.values.LISTEN) === listen)!;
    if (first !== statement) {
      file.errors.add(statement, `${listen} is already taken by line ${first.line}`);
    }
    if (isOwnAddress(values.LISTEN, values.UPSTREAM)) {
      file.errors.add(statement, 'this udp_proxy would send its datagrams to itself');
    }
    if (options.trust && !options.proxy_protocol) {
      file.warnings.add(statement, 'on udp_proxy, trust= has no effect without proxy_protocol=on');
    }
    return {
      ...readProxyConfig(file, statement, typeof uid === 'string' ? undefined : uid),
      listen: values.LISTEN,
      upstream: values.UPSTREAM,
      uid: typeof uid === 'string' ? uid : undefined,
      dst: options.dst ?? values.UPSTREAM.host,
      udp: readSessionSettings(options),
    };
  });
}

/**
 * This returns undefined where UDP is off. It always is with `via=`, which datagrams would go
 * round.
 */
export function readForwardUdp(
  statement: Place & {
    readonly values: { readonly LISTEN: SocketAddress };
    readonly options: Partial<Parsed<typeof FORWARD_UDP_OPTIONS>> & { readonly via?: unknown };
  },
  errors: Problems,
): ForwardUdpSettings | undefined {
  const { values, options } = statement;
  const obstacle =
    (options.via && 'via= carries TCP only, and UDP must not go round it') ||
    ('path' in values.LISTEN && 'a client on a Unix socket has no address for UDP') ||
    (options.udp === false && 'udp=off turns UDP off');
  if (!obstacle) {
    return {
      ...readSessionSettings(options),
      ports: options.udp_ports,
      address: options.udp_address,
      confirmed: options.udp === true,
    };
  }
  const names = Object.keys(FORWARD_UDP_OPTIONS) as (keyof typeof FORWARD_UDP_OPTIONS)[];
  const given = names.find((name) => options[name]);
  if (given) errors.add(statement, `${obstacle}; remove ${given}=`);
  return undefined;
}

function readSessionSettings(options: Partial<Parsed<typeof SESSION_OPTIONS>>): UdpSettings {
  return { timeoutMs: options.udp_timeout ?? 60_000, maxSessions: options.udp_sessions ?? 10_000 };
}

function isOwnAddress(listen: Endpoint, upstream: Endpoint): boolean {
  const local = ['localhost', '127.0.0.1', '0.0.0.0'];
  const hosts = listen.host === '::' ? [...local, '::1'] : local.includes(listen.host) ? local : [];
  return listen.port === upstream.port && [listen.host, ...hosts].includes(upstream.host);
}

function parseUdpEndpoint(text: string): Endpoint {
  if (text.startsWith('unix:'))
    throw new Failure('udp_proxy takes no Unix socket; expected host:port');
  return parseEndpoint(text);
}

function parseUdpUid(text: string): AddressUid | string {
  if (/^(query|header|cookie):/i.test(text)) {
    throw new Failure('udp_proxy does not read HTTP; expected uid=ip or a fixed name');
  }
  return parseAddressUid(text) ?? parseUid(text);
}

function parsePortRange(text: string): { first: number; last: number } {
  const [first, last] = /^(\d+)-(\d+)$/.exec(text)?.slice(1).map(parsePort) ?? [];
  if (first && last && first <= last) return { first, last };
  throw new Failure(`${shown(text)} is not a range of ports, such as 40000-40999`);
}

function parseAddress(text: string): string {
  const host = parseHost(text);
  if (isIP(host)) return host;
  throw new Failure(`${shown(text)} is not an IP address`);
}
