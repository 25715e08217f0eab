import { isIP } from 'node:net';
import ipaddr from 'ipaddr.js';
import { Failure } from '../failure.js';
import { formatEndpoint, isLoopback } from '../net/address.js';
import { parseChoice } from '../text/values.js';
import { shown } from '../text/words.js';
import { parseUid } from '../uid.js';
import type { ConfigFile } from './directives.js';
import type { ForwardProxyConfig, ReverseProxyConfig, TcpProxyConfig, UidSource } from './types.js';
import { parseEndpoint, parseList, parsePath, parseProxyUrl, parseUrl } from './values.js';

const HTTP_TOKEN = /^[\w!#$%&'*+.^`|~-]+$/;

export const PROXY_DIRECTIVES = {
  reverse_proxy: {
    values: { LISTEN: parseEndpoint, UPSTREAM: parseOrigin },
    options: {
      uid: parseUidSource,
      dst: (text: string) => parseChoice(text, ['host', 'host+path']),
      users: parsePath,
      hosts: parsePath,
      cert: parsePath,
      key: parsePath,
    },
    repeats: true,
  },
  forward_proxy: {
    values: { LISTEN: parseEndpoint },
    options: {
      users: parsePath,
      via: parseProxyUrl,
      allow: (text: string) => parseList(text, parseRange),
    },
    repeats: true,
  },
  tcp_proxy: {
    values: { LISTEN: parseEndpoint, UPSTREAM: parseEndpoint },
    options: { uid: parseFixedUid, dst: (text: string) => text },
    repeats: true,
  },
};

type ProxyFile = ConfigFile<typeof PROXY_DIRECTIVES>;

export function readReverseProxies(file: ProxyFile): ReverseProxyConfig[] {
  return file.all('reverse_proxy').map((statement) => {
    const { values, options } = statement;
    const { uid = { from: 'ip' }, cert, key } = options;
    if (!cert !== !key) file.errors.add(statement, 'cert= and key= go together; one is missing');
    if (options.users && !options.uid) {
      file.warnings.add(
        statement,
        'users log in, but are counted by address; add uid=basic to count them by name, or uid=ip',
      );
    }
    if (uid.from === 'basic' && !options.users) {
      file.warnings.add(statement, 'uid=basic without users= takes any name with any password');
    }
    return {
      listen: values.LISTEN,
      upstream: values.UPSTREAM,
      uid,
      dst: options.dst ?? 'host',
      usersFile: file.resolve(options.users),
      hostsFile: file.resolve(options.hosts),
      tls: cert && key ? { cert: file.resolve(cert), key: file.resolve(key) } : undefined,
    };
  });
}

export function readForwardProxies(file: ProxyFile): ForwardProxyConfig[] {
  return file.all('forward_proxy').map((statement) => {
    const { values, options } = statement;
    if (!isLoopback(values.LISTEN.host) && !options.users) {
      file.errors.add(
        statement,
        `forward_proxy on ${formatEndpoint(values.LISTEN)}, beyond loopback, needs users=FILE, or it would be an open relay`,
      );
    }
    return {
      listen: values.LISTEN,
      usersFile: file.resolve(options.users),
      via: options.via,
      allow: options.allow ?? [],
    };
  });
}

export function readTcpProxies(file: ProxyFile): TcpProxyConfig[] {
  return file.all('tcp_proxy').map(({ values, options }) => ({
    listen: values.LISTEN,
    upstream: values.UPSTREAM,
    uid: options.uid?.toLowerCase() === 'ip' ? undefined : options.uid,
    dst: options.dst ?? values.UPSTREAM.host,
  }));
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

function parseFixedUid(text: string): string {
  if (/^(query|header|cookie):/i.test(text)) {
    throw new Failure('tcp_proxy does not read HTTP; expected uid=ip or a fixed name');
  }
  return parseUid(text);
}

/** A CIDR range. An address alone is a range of one. */
function parseRange(text: string): string {
  const [address = ''] = text.split('/');
  const range = text.includes('/') ? text : `${text}/${address.includes(':') ? 128 : 32}`;
  if (isIP(address) && ipaddr.isValidCIDR(range)) return range;
  throw new Failure(`${shown(text)} is not a range of addresses, such as 10.0.0.0/8 or fd00::/8`);
}
