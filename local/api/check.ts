import { resolveDst, splitDst } from '../../rules/dst.js';
import { HttpError } from '../../shared/net/http.js';
import { checkWatched, type WatchedContext } from '../front-ends/front-end.js';
import { type ApiRoute, sendNotice, whileOpen } from '../front-ends/http/api-route.js';
import {
  escapeHighBytes,
  headerText,
  headerValue,
  queryValue,
} from '../front-ends/http/identity.js';
import { rateLimitFields } from '../front-ends/http/rate-limit.js';
import { HELPER_USER_AGENT } from '../front-ends/squid/agent-client.js';
import type { Pass, Refusal } from '../gate.js';
import { placeOf } from '../shaping/addresses.js';
import { MAX_ID_LENGTH } from '../shaping/known-requests.js';

export function checkRoute(context: WatchedContext): ApiRoute {
  const { gate, watch } = context;
  return {
    method: 'GET',
    path: '/check',
    async handle({ url = '', rawHeaders, socket }, response) {
      const field = (name: string, read = headerText): string =>
        queryValue(url, name) ?? read(headerValue(rawHeaders, `x-weir-${name}`) ?? '');
      const dst = field('dst', dstText);
      const id = field('id') || undefined;
      if (!dst) throw new HttpError(400, 'dst is missing: give ?dst=HOST or an X-Weir-Dst header');
      if (id && id.length > MAX_ID_LENGTH) {
        throw new HttpError(400, `id is longer than ${MAX_ID_LENGTH} characters`);
      }
      const address = field('address') || undefined;
      if (address && !placeOf(address)) throw new HttpError(400, 'address is not an IP address');
      const probe = queryValue(url, 'probe') === '1';
      const request = { uid: field('uid'), dst: resolveDst(dst), id, address, probe };
      const fromSquid = headerValue(rawHeaders, 'user-agent') === HELPER_USER_AGENT;
      const origin = { proxy: 'Squid', ends: queryValue(url, 'ends'), asker: socket } as const;
      const outcome = await whileOpen<Pass | Refusal>(response, (done) =>
        fromSquid && id
          ? checkWatched(context, { ...request, id }, origin, done)
          : gate.check(request, done),
      );
      if (!outcome) return;
      if (!outcome.ok) return sendNotice(response, outcome);
      if (!probe) watch.counts[fromSquid ? 'squid' : 'api'].admitted++;
      response.writeHead(204, [
        'Cache-Control',
        'no-store',
        ...rateLimitFields(outcome.standings()),
      ]);
      response.end();
    },
  };
}

function dstText(latin1: string): string {
  const [host, path] = splitDst(latin1);
  return headerText(host) + escapeHighBytes(path);
}
