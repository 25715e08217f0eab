import type { IncomingMessage } from 'node:http';
import { parseUidSource } from '../../../shared/config/proxies.js';
import { messageOf } from '../../../shared/failure.js';
import { HttpError } from '../../../shared/net/http.js';
import type { Pass, Refusal } from '../../gate.js';
import { checkWatched, type WatchedContext } from '../front-end.js';
import { type ApiRoute, sendNotice, whileOpen } from '../http/api-route.js';
import { addressOfHop, forwardedFor } from '../http/forwarded.js';
import { dstOf, headerValue, queryValue, uidOf } from '../http/identity.js';
import { badRequest } from '../http/refusal.js';
import { isAuthority } from '../http/target.js';
import { newStamp, STAMP_HEADER, TOO_LONG_TO_STAMP } from '../stamp.js';

export const ADMISSION_PATH = '/caddy/admit';
/**
 * `forward_auth` lets a Caddyfile act on any answer but a 2xx. So one that has `admit=` in the query
 * is admitted with this status, and not with 204.
 */
export const HANDLED_STATUS = 304;
/** Caddy leaves this as it is written when no `basicauth` has run. */
export const LOGIN_PLACEHOLDER = '{http.auth.user.id}';
export const ENDS_HEADER = 'X-Weir-Ends';
/** Releases before 2.8 do not know the last two placeholders. */
export const ENDS_TEMPLATE = [
  'proto',
  'scheme',
  'remote.host',
  'remote.port',
  'local.host',
  'local.port',
]
  .map((name) => `{http.request.${name}}`)
  .join(',');

/**
 * Caddy's `forward_auth` asks `GET /caddy/admit?uid=SOURCE&dst=FORM`. The Caddyfile sets the query
 * and every `X-Weir-*` header that is read here, in place of any that the client sent.
 */
export function caddyRoute(context: WatchedContext): ApiRoute {
  return {
    method: 'GET',
    path: ADMISSION_PATH,
    async handle(request, response) {
      const { url = '', rawHeaders } = request;
      const authority = headerValue(rawHeaders, 'x-weir-host') ?? '';
      const path = headerValue(rawHeaders, 'x-weir-target') ?? '';
      if (!isAuthority(authority)) {
        return sendNotice(response, badRequest("The request's host is not a host name."));
      }
      const form = queryValue(url, 'dst') === 'host+path' ? 'host+path' : 'host';
      const stamp = newStamp(userOf(request, path), dstOf({ authority, path }, form));
      if (!stamp) return sendNotice(response, TOO_LONG_TO_STAMP);
      const { word, ...named } = stamp;
      // Caddy always puts its own peer last in this header.
      const address = addressOfHop(forwardedFor(rawHeaders).split(',').at(-1)!);
      const asked = { ...named, address };
      const origin = { proxy: 'Caddy', ends: endsOf(request), asker: request.socket } as const;
      const outcome = await whileOpen<Pass | Refusal>(response, (done) =>
        checkWatched(context, asked, origin, done),
      );
      if (!outcome) return;
      if (!outcome.ok) return sendNotice(response, outcome);
      context.watch.counts.caddy.admitted++;
      const status = queryValue(url, 'admit') ? HANDLED_STATUS : 204;
      response.writeHead(status, [STAMP_HEADER, word]).end();
    },
  };
}

/**
 * Only a Caddyfile with `port=` in the query sets the header, so under any other it is the client's.
 * That is the site's port, for a Caddy that cannot tell it, or `default` for that of the scheme.
 */
function endsOf({ url = '', rawHeaders }: IncomingMessage): string | undefined {
  const sitePort = queryValue(url, 'port');
  const text = sitePort && headerValue(rawHeaders, ENDS_HEADER.toLowerCase());
  if (!text) return undefined;
  const [protocol, scheme, clientHost, clientPort, host, toldPort] = text.split(',');
  // HTTP/3 runs over UDP, where the same numbers would name an unrelated TCP connection.
  if (protocol!.startsWith('HTTP/3')) return protocol;
  const port = Number(toldPort) || Number(sitePort) || (scheme === 'https' ? 443 : 80);
  return [clientHost, clientPort, host, port].join(',');
}

function userOf({ url = '', rawHeaders }: IncomingMessage, target: string): string {
  let uid: string | undefined;
  try {
    const source = parseUidSource(queryValue(url, 'uid') ?? 'header:x-weir-uid');
    uid = uidOf({ url: target, rawHeaders, socket: {} }, source);
  } catch (error) {
    throw new HttpError(500, `the Caddyfile's forward_auth has a bad uid=: ${messageOf(error)}`);
  }
  if (uid !== LOGIN_PLACEHOLDER) return uid ?? '';
  throw new HttpError(500, 'the UID is to come from basicauth, which this request did not pass');
}
