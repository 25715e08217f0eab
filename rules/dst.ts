import { unescape } from 'node:querystring';
import { domainToASCII } from 'node:url';
import { Failure } from '../shared/failure.js';
import { shown } from '../shared/text/words.js';
import { canonicalUid } from '../shared/uid.js';

export const MAX_PATTERN_LENGTH = 1024;

export const ANY = '*';

const NOT_ASCII = /[^\0-\x7f]/;
const MAX_HOST_LENGTH = 255;
const NUMERIC_HOST = /^(0x[\da-f]*|\d+)(\.(0x[\da-f]*|\d+)){0,3}$/;

/** The path keeps its leading slash, and is empty when there is none. */
export function splitDst(dst: string): [host: string, path: string] {
  const slash = dst.indexOf('/');
  return slash < 0 ? [dst, ''] : [dst.slice(0, slash), dst.slice(slash)];
}

/** A canonical host is lower-case punycode or a usual address, without port or final dot. */
export function canonicalHost(written: string): string {
  const host = withoutFinalDots(asciiLabels(withoutPort(written)));
  if (host.includes(':')) return canonicalUid(host) ?? host;
  if (!NUMERIC_HOST.test(host)) return host;
  // Resolvers read 0x7f.1 as 127.0.0.1, which must not slip past a rule. A small number is a name.
  const address = domainToASCII(host);
  return address && !address.startsWith('0.') ? address : host;
}

/** After a dotted name, servers ignore whatever follows a colon, digits or not. */
export function withoutPort(host: string): string {
  const match = /^\[([^\]]*)\]|^([^:]*):\d*$|^([^:.]*\.[^:]*):/.exec(host);
  return match?.[1] ?? match?.[2] ?? match?.[3] ?? host;
}

function withoutFinalDots(host: string): string {
  let end = host.length;
  while (host[end - 1] === '.') end--;
  return host.slice(0, end);
}

/** Each label is converted alone, so that this works for a part of a host too. */
function asciiLabels(host: string): string {
  // Punycode takes quadratic time, and nothing this long is a host name.
  if (!NOT_ASCII.test(host) || host.length > MAX_HOST_LENGTH) return host.toLowerCase();
  return host
    .split(/[.\u3002\uff0e\uff61]/)
    .map((label) => {
      // The added label keeps a number from being read as an address.
      const ascii = NOT_ASCII.test(label) ? domainToASCII(`${label}.a`) : '';
      return ascii.endsWith('.a') ? ascii.slice(0, -2) : label.toLowerCase();
    })
    .join('.');
}

/** The result is the path as the server will see it, and always starts with a slash. */
export function resolvePath(requestTarget: string): string {
  return resolveSegments(
    requestTarget.replace(/[?#].*/s, '').replace(/^[a-z][a-z\d+.-]*:\/\/[^/]*/i, ''),
  );
}

/** `decide` needs a resolved path, so a DST as the client wrote it must pass through this. */
export function resolveDst(dst: string): string {
  const [host, path] = splitDst(dst);
  return path ? host + resolvePath(path) : dst;
}

function resolveSegments(path: string): string {
  if (path.startsWith('/') && !/%|\/[/.]/.test(path)) return path;
  const segments = path.replace(/(?:%[\da-f]{2})+/gi, (escapes) => unescape(escapes)).split('/');
  const kept: string[] = [];
  for (const segment of segments) {
    if (segment === '..') kept.pop();
    else if (segment !== '.' && segment !== '') kept.push(segment);
  }
  if (/^\.{0,2}$/.test(segments.at(-1)!)) kept.push('');
  return `/${kept.join('/')}`;
}

export function splitPattern(pattern: string): {
  stem: string;
  openStart: boolean;
  openEnd: boolean;
} {
  const openStart = pattern.startsWith('*');
  const openEnd = pattern.endsWith('*');
  return { stem: pattern.slice(Number(openStart), openEnd ? -1 : undefined), openStart, openEnd };
}

/** A canonical DST pattern is the name of its unit. Text that is no pattern is a Failure. */
export function canonicalUnit(text: string): string {
  if (text.length > MAX_PATTERN_LENGTH) {
    throw new Failure(`this DST is longer than the limit of ${MAX_PATTERN_LENGTH} characters`);
  }
  const { stem, openStart, openEnd } = splitPattern(text);
  if (stem.includes('*') || /%2a/i.test(stem)) {
    throw new Failure(
      `${shown(text)} has a * in the middle; a wildcard may only begin or end a DST`,
    );
  }
  const [host, path] = splitDst(stem);
  const [start, end] = [openStart ? '*' : '', openEnd ? '*' : ''];
  let unit: string;
  if (openEnd && !path) unit = start + asciiLabels(host.replace(/^\[/, '')) + end;
  else {
    unit = openStart
      ? start + withoutFinalDots(asciiLabels(withoutPort(host)))
      : canonicalHost(host);
    if (path) unit += resolveSegments(path + end);
  }
  if (unit === '') throw new Failure(`${shown(text)} is not a DST; expected a host, or * for all`);
  return unit === '**' ? ANY : unit;
}
