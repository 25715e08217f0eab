import { LOGIN_PLACEHOLDER } from '../../../local/front-ends/caddy/admission.js';
import type { SocketAddress, UidSource } from '../../../shared/config/types.js';
import { Failure } from '../../../shared/failure.js';
import { formatLocalEndpoint } from '../../../shared/net/address.js';

export const PLACEHOLDERS = { ip: '{http.request.remote.host}', basic: LOGIN_PLACEHOLDER };

export function localAddress(where: SocketAddress): string {
  return quoted('path' in where ? `unix/${where.path}` : formatLocalEndpoint(where));
}

/** A site's address without a port has that of its scheme. */
export function writtenPort(site: string): string | undefined {
  return /:(\d+)(?:\/|$)/.exec(site)?.[1];
}

export function quoted(text: string): string {
  if (/["\\{}\p{Cc}]/u.test(text)) {
    const cause = 'Caddy would not take a brace, quote, backslash or control character as it is';
    throw new Failure(`cannot use ${JSON.stringify(text)}: ${cause}`);
  }
  return /^[\w./:?=&%*[\]-]+$/.test(text) ? text : `"${text}"`;
}

/** `{weir_uid}` is filled only by the lines for a site in the path. */
export function uidPlaceholder(source: UidSource): string {
  if (!('name' in source)) return PLACEHOLDERS[source.from];
  return source.from === 'header' ? `{http.request.header.${source.name}}` : '{weir_uid}';
}
