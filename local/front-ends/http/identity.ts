import { isUtf8 } from 'node:buffer';
import { resolvePath } from '../../../rules/dst.js';
import type { ReverseProxyConfig, UidSource } from '../../../shared/config/types.js';
import type { Credentials } from '../users/users.js';

/** The parts of a request that can name its user. An `IncomingMessage` is one. */
export interface RequestParts {
  readonly url?: string;
  readonly rawHeaders: readonly string[];
  readonly socket?: { readonly remoteAddress?: string };
}

const NON_ASCII = /[\u0080-\uffff]/;

/** Returns the UID as the client gave it, or undefined for no user. Of several, the first counts. */
export function uidOf(request: RequestParts, source: UidSource): string | undefined {
  switch (source.from) {
    case 'ip':
      return request.socket?.remoteAddress;
    case 'query':
      return queryValue(request.url ?? '', source.name);
    case 'header':
      return headerText(headerValue(request.rawHeaders, source.name.toLowerCase()) ?? '');
    case 'cookie':
      return cookieValue(request.rawHeaders, source.name);
    case 'basic':
      return basicCredentials(headerValue(request.rawHeaders, 'authorization'))?.name;
  }
}

/** The DST for the gate, from a `Host` that has been checked and a path as the client spelt it. */
export function dstOf(
  { authority, path }: { readonly authority: string; readonly path: string },
  kind: ReverseProxyConfig['dst'],
): string {
  return kind === 'host' ? authority : authority + resolvePath(escapeHighBytes(path));
}

/**
 * Percent-encodes the raw bytes of a path that was read as Latin-1, so that they resolve like escaped
 * ones. Otherwise one invalid byte could change how the rest is decoded, and which rules match it.
 */
export function escapeHighBytes(latin1: string): string {
  if (!NON_ASCII.test(latin1)) return latin1;
  return latin1.replace(/[\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16)}`);
}

/**
 * Percent-decodes a value from a query, on every front end. `+` stays a plus sign. Escapes that are
 * broken or are not UTF-8 stay as written, since replacing them would merge users.
 */
export function decodeQueryValue(text: string): string {
  if (!text.includes('%')) return text;
  return text.replace(/(?:%[\da-f]{2})+/gi, (escapes) => {
    const bytes = Buffer.from(escapes.replaceAll('%', ''), 'hex');
    return isUtf8(bytes) ? bytes.toString() : escapes;
  });
}

/** Returns the decoded value of `name` in a request target. As in nginx, the name has no letter case. */
export function queryValue(target: string, name: string): string | undefined {
  const wanted = name.toLowerCase();
  for (let at = target.indexOf('?') + 1; at > 0; at = target.indexOf('&', at) + 1) {
    const equals = at + name.length;
    if (target[equals] !== '=' || target.slice(at, equals).toLowerCase() !== wanted) continue;
    const end = target.indexOf('&', equals);
    return decodeQueryValue(headerText(target.slice(equals + 1, end < 0 ? undefined : end)));
  }
  return undefined;
}

/** A request's head is read as Latin-1. This gives the text meant, where it was UTF-8. */
export function headerText(latin1: string): string {
  return NON_ASCII.test(latin1) ? textOf(Buffer.from(latin1, 'latin1')) : latin1;
}

/** A DST is always UTF-8, as in `resolvePath`, so a stray byte can't change the rest of it. */
export function dstText(latin1: string): string {
  return NON_ASCII.test(latin1) ? Buffer.from(latin1, 'latin1').toString() : latin1;
}

/** Decodes bytes as UTF-8 if they are valid, and otherwise as Latin-1, which older clients send. */
export function textOf(bytes: Buffer): string {
  return bytes.toString(isUtf8(bytes) ? 'utf8' : 'latin1');
}

/** Returns the first value of a header. */
export function headerValue(rawHeaders: readonly string[], lowerName: string): string | undefined {
  const at = findHeader(rawHeaders, lowerName, 0);
  return at < 0 ? undefined : rawHeaders[at + 1];
}

/** Returns the index of a header's name, at `from` or later, or -1. */
export function findHeader(rawHeaders: readonly string[], lowerName: string, from: number): number {
  for (let i = from; i < rawHeaders.length; i += 2) {
    const name = rawHeaders[i]!;
    if (name.length === lowerName.length && name.toLowerCase() === lowerName) return i;
  }
  return -1;
}

/** Reads an `Authorization` or `Proxy-Authorization` value. */
export function basicCredentials(header: string | undefined): Credentials | undefined {
  const encoded = header && /^basic +([\w+/-]+=*)$/i.exec(header)?.[1];
  if (!encoded) return undefined;
  const text = textOf(Buffer.from(encoded, 'base64'));
  const colon = text.indexOf(':');
  return colon < 0 ? undefined : { name: text.slice(0, colon), password: text.slice(colon + 1) };
}

function cookieValue(rawHeaders: readonly string[], name: string): string | undefined {
  const wanted = name.toLowerCase();
  for (let at = -2; (at = findHeader(rawHeaders, 'cookie', at + 2)) >= 0;) {
    for (const pair of rawHeaders[at + 1]!.split(';')) {
      const equals = pair.indexOf('=');
      if (equals < 0 || pair.slice(0, equals).trim().toLowerCase() !== wanted) continue;
      return headerText(pair.slice(equals + 1)).trim();
    }
  }
  return undefined;
}
