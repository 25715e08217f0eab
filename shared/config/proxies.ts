import { Failure } from '../failure.js';
import { formatEndpoint, formatSocketAddress, isLocalOnly } from '../net/address.js';
import type { Place } from '../text/problems.js';
import type { Parsed } from '../text/statement.js';
import { parseChoice } from '../text/values.js';
import { shown } from '../text/words.js';
import { parseUid } from '../uid.js';
import type { ConfigFile } from './directives.js';
import {
  type AddressUid,
  CONNECTION_OPTIONS,
  HTTP_OPTIONS,
  HTTP_TOKEN,
  parseAddressUid,
  parseHeaderName,
  parseRange,
  readAddress,
  readProxyConfig,
} from './proxy-options.js';
import type {
  ForwardProxyConfig,
  LoginConfig,
  ReverseProxyConfig,
  TcpProxyConfig,
  UidSource,
} from './types.js';
import { FORWARD_UDP_OPTIONS, readForwardUdp } from './udp.js';
import { parseEndpoint, parseList, parsePath, parseSocketAddress, parseUrl } from './values.js';
import { readVia, VIA_OPTIONS } from './via.js';

const BY_ADDRESS: AddressUid = { from: 'ip' };
const BY_LOGIN: UidSource = { from: 'basic' };
const LOGIN_OPTIONS = { users: parsePath, auth: parseAuth };

export const PROXY_DIRECTIVES = {
  reverse_proxy: {
    values: { LISTEN: parseSocketAddress, UPSTREAM: parseUpstream },
    options: {
      uid: (text: string) => parseAddressUid(text) ?? parseUidSource(text),
      dst: parseDstForm,
      dst_header: parseHeaderName,
      ...LOGIN_OPTIONS,
      hosts: parsePath,
      cert: parsePath,
      key: parsePath,
      ...HTTP_OPTIONS,
    },
    repeats: true,
    about: 'An [HTTP proxy](proxies.md#reverse_proxy) in front of UPSTREAM, a URL without a path.',
  },
  forward_proxy: {
    values: { LISTEN: parseSocketAddress },
    options: {
      ...LOGIN_OPTIONS,
      trust_secret_file: parsePath,
      ...VIA_OPTIONS,
      ...FORWARD_UDP_OPTIONS,
      allow: (text: string) => parseList(text, parseRange),
      uid: parseForwardUid,
      dst: parseDstForm,
      ...HTTP_OPTIONS,
    },
    repeats: true,
    about: '[HTTP, CONNECT and SOCKS5](proxies.md#forward_proxy) on one port.',
  },
  tcp_proxy: {
    values: { LISTEN: parseSocketAddress, UPSTREAM: parseSocketAddress },
    options: { uid: parseFixedUid, dst: (text: string) => text, ...CONNECTION_OPTIONS },
    repeats: true,
    about: '[Relays TCP](proxies.md#tcp_proxy) to `host:port`.',
  },
};

type ProxyFile = ConfigFile<typeof PROXY_DIRECTIVES>;

export function readReverseProxies(file: ProxyFile): ReverseProxyConfig[] {
  return file.all('reverse_proxy').map((statement) => {
    const { values, options } = statement;
    const logins = readLogins(file, statement);
    const { uid = options.auth ? BY_LOGIN : BY_ADDRESS, cert, key } = options;
    const { UPSTREAM: upstream } = values;
    if (!cert !== !key) file.errors.add(statement, 'cert= and key= go together; one is missing');
    if (options.dst_header && (!options.trust || options.proxy_protocol)) {
      file.errors.add(
        statement,
        'dst_header= needs trust= to name the proxies in front, and no proxy_protocol=on',
      );
    }
    if (options.users && !options.uid) {
      file.warnings.add(
        statement,
        'users log in, but are counted by address; add uid=basic to count them by name, or uid=ip',
      );
    }
    if (uid.from === 'basic' && !checksLogins(logins)) {
      file.warnings.add(statement, 'uid=basic without users= takes any name with any password');
    }
    return {
      ...readProxyConfig(file, statement, uid.from === 'ip' ? { ...uid, from: 'ip' } : undefined),
      upstream:
        typeof upstream === 'string'
          ? upstream
          : formatSocketAddress(readAddress(file, statement, upstream)),
      uid: uid.from === 'ip' ? BY_ADDRESS : uid,
      dst: options.dst ?? 'host',
      dstHeader: options.dst_header,
      ...logins,
      hostsFile: file.resolve(options.hosts),
      tls: cert && key ? { cert: file.resolve(cert), key: file.resolve(key) } : undefined,
    };
  });
}

export function readForwardProxies(file: ProxyFile): ForwardProxyConfig[] {
  return file.all('forward_proxy').map((statement) => {
    const { values, options } = statement;
    const logins = readLogins(file, statement);
    const byLogin = checksLogins(logins);
    if (options.trust_secret_file && !options.trust) {
      file.errors.add(statement, 'trust_secret_file= needs trust= to name the proxies in front');
    }
    if (!isLocalOnly(values.LISTEN) && !byLogin && !options.trust_secret_file) {
      file.errors.add(
        statement,
        `forward_proxy on ${formatSocketAddress(values.LISTEN)}, beyond loopback, needs users=FILE or auth=accounts, or it would be an open relay`,
      );
    }
    if (byLogin && options.uid) {
      const option = options.users ? 'users=' : 'auth=';
      file.errors.add(statement, `with ${option}, the login is the UID; remove uid=`);
    }
    return {
      ...readProxyConfig(file, statement, byLogin ? undefined : (options.uid ?? BY_ADDRESS)),
      ...logins,
      trustSecretFile: file.resolve(options.trust_secret_file),
      udp: readForwardUdp(statement, file.errors),
      via: readVia(statement, file.errors),
      allow: options.allow ?? [],
      dst: options.dst,
    };
  });
}

export function readTcpProxies(file: ProxyFile): TcpProxyConfig[] {
  return file.all('tcp_proxy').map((statement) => {
    const { uid = BY_ADDRESS, dst } = statement.options;
    const upstream = readAddress(file, statement, statement.values.UPSTREAM);
    return {
      ...readProxyConfig(file, statement, typeof uid === 'string' ? undefined : uid),
      upstream,
      uid: typeof uid === 'string' ? uid : undefined,
      dst: dst ?? ('host' in upstream ? upstream.host : 'localhost'),
    };
  });
}

export function checksLogins({ usersFile, auth }: LoginConfig): boolean {
  return usersFile !== undefined || auth !== undefined;
}

export function parseAuth(text: string): 'accounts' {
  return parseChoice(text, ['accounts']);
}

function readLogins(
  file: ProxyFile,
  statement: Place & { readonly options: Partial<Parsed<typeof LOGIN_OPTIONS>> },
): LoginConfig {
  const { users, auth } = statement.options;
  if (users && auth) file.errors.add(statement, 'auth=accounts replaces users=; remove one');
  return { usersFile: file.resolve(users), auth };
}

/** Reads an upstream that speaks HTTP: an origin, or a Unix socket whose path is as written. */
export function parseUpstream(text: string): string | { readonly path: string } {
  const where = text.startsWith('unix:') ? parseSocketAddress(text) : undefined;
  return where && 'path' in where ? where : parseOrigin(text);
}

/** An origin is a URL without a path, or `host:port` for plain HTTP. */
export function parseOrigin(text: string): string {
  const written = text.includes('://') ? text : `http://${formatEndpoint(parseEndpoint(text))}`;
  const url = parseUrl(written, ['http', 'https']);
  if (url.href === `${url.origin}/`) return url.origin;
  throw new Failure(`an upstream has no path, query or password; expected ${url.origin}`);
}

export function parseUidSource(text: string): UidSource {
  const [word = '', ...rest] = text.split(':');
  const from = parseChoice(word, ['ip', 'basic', 'query', 'header', 'cookie']);
  const name = rest.join(':');
  if (from === 'ip' || from === 'basic') {
    if (rest.length > 0) throw new Failure(`uid=${from} takes no name`);
    return { from };
  }
  if (from === 'query' ? name === '' : !HTTP_TOKEN.test(name)) {
    throw new Failure(`${shown(name)} is not the name of a ${from}; expected uid=${from}:NAME`);
  }
  return { from, name: from === 'header' ? name.toLowerCase() : name };
}

function parseDstForm(text: string): 'host' | 'host+path' {
  return parseChoice(text, ['host', 'host+path']);
}

function parseForwardUid(text: string): AddressUid {
  const uid = parseAddressUid(text);
  if (uid) return uid;
  throw new Failure('forward_proxy counts by login or by address; expected uid=ip or uid=ip/64');
}

function parseFixedUid(text: string): AddressUid | string {
  if (/^(query|header|cookie):/i.test(text)) {
    throw new Failure('tcp_proxy does not read HTTP; expected uid=ip or a fixed name');
  }
  return parseAddressUid(text) ?? parseUid(text);
}
