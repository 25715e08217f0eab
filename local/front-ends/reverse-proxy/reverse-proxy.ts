import type { Socket } from 'node:net';
import { TLSSocket, type SecureContext } from 'node:tls';
import { addressOfOrigin } from '../../../shared/config/own-listeners.js';
import type { ReverseProxyConfig } from '../../../shared/config/types.js';
import { loadLive } from '../../../shared/daemon/watch.js';
import { rereadList } from '../../../shared/text/read.js';
import type { Refusal } from '../../gate.js';
import type { FrontEnd, FrontEndContext } from '../front-end.js';
import { CountWatch } from '../http/count-watch.js';
import type { Route } from '../http/exchange.js';
import { namedDst, UID, uidFromProxy } from '../http/forwarded.js';
import { basicCredentials, dstOf, headerValue, uidOf } from '../http/identity.js';
import type { RequestHead } from '../http/request-parser.js';
import { badRequest } from '../http/refusal.js';
import { httpServer, refuseAndClose } from '../http/server.js';
import { targetOf } from '../http/target.js';
import { Upstreams } from '../http/upstreams.js';
import type { Client } from '../relay/client.js';
import { dial, dialTls } from '../relay/dial.js';
import { Listener } from '../relay/listener.js';
import type { Notice } from '../relay/notices.js';
import { TIMEOUTS, type Timeouts } from '../relay/timeouts.js';
import type { Users } from '../users/users.js';
import { loadCertificate } from './certificate.js';
import { forwarder } from './forwarding.js';
import { parseHosts, upstreamFor, type Hosts } from './hosts.js';

const UNIX = 'unix:';

const CHALLENGE: Notice = {
  reason: 'login',
  status: 401,
  message: 'This site needs a user name and its password.',
  fields: ['WWW-Authenticate', 'Basic realm="Weir", charset="UTF-8"'],
};

/** Serves one site, or with `hosts=` several, metering every body in both directions. */
export function startReverseProxy(
  config: ReverseProxyConfig,
  context: FrontEndContext,
  timeouts: Timeouts = TIMEOUTS,
): Promise<FrontEnd> {
  const { hostsFile, tls } = config;
  const listener = new Listener('reverse_proxy', config, context, timeouts);
  const follow = async (files: string[], load: () => void): Promise<unknown> =>
    listener.own(await loadLive(files, load, context.log));

  return listener.start(async () => {
    let hosts: Hosts | undefined;
    let secureContext: SecureContext | undefined;
    if (hostsFile) {
      await follow([hostsFile], () => {
        hosts = parseHosts(rereadList(hostsFile, hosts?.size ?? 0, 'hosts'), hostsFile);
      });
    }
    if (tls) {
      const load = (): void => void (secureContext = loadCertificate(tls, context.ticketSecret));
      await follow([tls.cert, tls.key], load);
    }
    const counting = listener.own(new CountWatch(listener.name, context));
    const serveHttp = httpServer({
      counting,
      upstreams: listener.own(new Upstreams(dialOrigin)),
      route: router(config, await listener.loadUsers(config), () => hosts, counting),
      connect: (_, client) => refuseAndClose(client, badRequest('This is not a forward proxy.')),
    });
    return (client) => {
      if (tls)
        client.replaceSocket(new TLSSocket(client.socket, { isServer: true, secureContext }));
      serveHttp(client);
    };
  });
}

/** A certificate must name the upstream as it is configured, whatever `Host` the client sent. */
function dialOrigin(origin: string, signal: AbortSignal): Promise<Socket> {
  const where = addressOfOrigin(origin);
  return 'port' in where && origin.startsWith('https:')
    ? dialTls(where, signal)
    : dial(where, signal);
}

function router(
  config: ReverseProxyConfig,
  users: Users | undefined,
  currentHosts: () => Hosts | undefined,
  counting: CountWatch,
): (request: RequestHead, client: Client) => Route | Refusal {
  const forward = forwarder(config);
  const upstreamHost = config.upstream.startsWith(UNIX)
    ? 'localhost'
    : new URL(config.upstream).host;
  const { uid } = config;
  const uidIsLogin = users !== undefined && uid.from === 'basic';
  const uidFor = (request: RequestHead, client: Client): string | undefined => {
    if (uid.from === 'ip') return client.addressUid;
    if (uid.from === 'header' && uid.name === UID) return uidFromProxy(request.rawHeaders);
    return uidIsLogin ? undefined : uidOf(request, uid);
  };
  return (request, client) => {
    const { url, rawHeaders, httpVersion } = request;
    const target = targetOf(url, rawHeaders, httpVersion === '1.0' ? upstreamHost : undefined);
    if (!target.ok) return target;
    const hosts = currentHosts();
    return {
      ok: true,
      uid: uidFor(request, client),
      dst: namedDst(client, rawHeaders, config.dstHeader) || dstOf(target, config.dst),
      login: users && {
        users,
        credentials: basicCredentials(headerValue(rawHeaders, 'authorization')),
        challenge: CHALLENGE,
      },
      origin: (hosts && upstreamFor(hosts, target.authority)) ?? config.upstream,
      target,
      headers: forward(request, target.authority, client),
      onResponse: counting.response,
    };
  };
}
