import type { Refusal } from '../../gate.js';
import { findHeader } from './identity.js';
import { badRequest } from './refusal.js';

/** Weir judges a request by this host, and sends the upstream no other. */
export interface Target {
  readonly ok: true;
  /** It is set, in lower case, when the request line held a whole URL. */
  readonly scheme?: string;
  /** The host may have a port, and is fit for a `Host` header. */
  readonly authority: string;
  /** The path and the query are as the client spelt them, and start with a slash. */
  readonly path: string;
}

const MAX_AUTHORITY_LENGTH = 260;
const AUTHORITY = /^(?:[\w-]+(?:\.[\w-]+)*\.?|\[[\da-f:.]+\])(?::\d{1,5})?$/i;
const ABSOLUTE_URL = /^([a-z][a-z\d+.-]*):\/\/([^/?]*)(.*)$/is;

/** Whether `text` is a host with an optional port, and holds nothing that a server might read otherwise. */
export function isAuthority(text: string): boolean {
  return text.length <= MAX_AUTHORITY_LENGTH && AUTHORITY.test(text);
}

/** A URL in the request line wins over `Host`. `fallback` serves HTTP/1.0 requests with neither. */
export function targetOf(
  url: string,
  rawHeaders: readonly string[],
  fallback?: string,
): Target | Refusal {
  const at = findHeader(rawHeaders, 'host', 0);
  if (at >= 0 && findHeader(rawHeaders, 'host', at + 2) >= 0) {
    return badRequest('The request has more than one Host header.');
  }
  // Servers disagree on where a path with a fragment ends.
  if (url.includes('#')) return badRequest('The request target has a # in it.');
  if (url[0] === '/') return checked(url, at < 0 ? fallback : rawHeaders[at + 1]);
  const [, scheme, authority, rest = ''] = ABSOLUTE_URL.exec(url) ?? [];
  if (!scheme) return badRequest('The request target is neither a path nor a URL.');
  return checked(rest[0] === '/' ? rest : `/${rest}`, authority, scheme.toLowerCase());
}

function checked(path: string, authority?: string, scheme?: string): Target | Refusal {
  if (!authority) return badRequest('The request names no host.');
  if (!isAuthority(authority)) return badRequest("The request's host is not a host name.");
  return { ok: true, scheme, authority, path };
}
