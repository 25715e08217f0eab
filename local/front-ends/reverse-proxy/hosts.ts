import { dirname, resolve } from 'node:path';
import { canonicalHost } from '../../../rules/dst.js';
import { parseUpstream } from '../../../shared/config/proxies.js';
import { socketPathFault } from '../../../shared/config/values.js';
import { Failure } from '../../../shared/failure.js';
import { Problems } from '../../../shared/text/problems.js';
import { valueOf } from '../../../shared/text/statement.js';
import { Tokenizer, type Token } from '../../../shared/text/tokenizer.js';
import { shown } from '../../../shared/text/words.js';
import { isAuthority } from '../http/target.js';

/** Upstream origins by `name`, `.name` or `*.name`, with the name canonical. */
export type Hosts = ReadonlyMap<string, string>;

/** Reads `hostname upstream` lines. Throws every error of the file at once. */
export function parseHosts(text: string, file: string): Hosts {
  const hosts = new Map<string, string>();
  const errors = new Problems(file);
  const tokens = new Tokenizer(text, errors);
  for (let first; (first = tokens.take());) {
    const rest: Token[] = [];
    while (tokens.peek()?.startsLine === false) rest.push(tokens.take()!);
    if (rest.length !== 1) {
      errors.add(first, 'expected a host name and its upstream, and no more, on this line');
      continue;
    }
    const pattern = valueOf(first, parsePattern, errors);
    const origin = valueOf(rest[0]!, (written) => originOf(written, file), errors);
    if (!pattern) continue;
    if (hosts.has(pattern)) errors.add(first, `${shown(first.text)} is listed twice`);
    hosts.set(pattern, origin ?? '');
  }
  errors.throwIfAny();
  return hosts;
}

/**
 * The exact name first, then the nearest parent outwards. `.example.org` stands for that name and
 * all below it, `*.example.org` only for those below.
 */
export function upstreamFor(hosts: Hosts, authority: string): string | undefined {
  const host = canonicalHost(authority);
  let origin = hosts.get(host) ?? hosts.get(`.${host}`);
  for (let dot = host.indexOf('.'); !origin && dot >= 0; dot = host.indexOf('.', dot + 1)) {
    const parent = host.slice(dot);
    origin = hosts.get(`*${parent}`) ?? hosts.get(parent);
  }
  return origin;
}

/** The path of a Unix socket starts from the folder of the hosts file. */
function originOf(text: string, file: string): string {
  const upstream = parseUpstream(text);
  if (typeof upstream === 'string') return upstream;
  const path = resolve(dirname(file), upstream.path);
  const fault = socketPathFault(path);
  if (fault) throw new Failure(fault);
  return `unix:${path}`;
}

function parsePattern(text: string): string {
  const prefix = /^\*?\./.exec(text)?.[0] ?? '';
  const name = text.slice(prefix.length);
  if (/^([^:]*|\[.*\]):\d+$/.test(name)) {
    throw new Failure(`${shown(text)} has a port; hosts are compared without one`);
  }
  const host = canonicalHost(name);
  if (isAuthority(host.includes(':') ? `[${host}]` : host)) return prefix + host;
  throw new Failure(`${shown(text)} is not a host name; expected a.example, .example or *.example`);
}
