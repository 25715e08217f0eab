import type { Endpoint, ForwardProxyConfig } from '../../../shared/config/types.js';
import { checksLogins } from '../../../shared/config/proxies.js';
import { Failure } from '../../../shared/failure.js';
import {
  endpointOfUrl,
  formatEndpoint,
  formatSocketAddress,
  isLocalOnly,
} from '../../../shared/net/address.js';
import type { Refusal } from '../../gate.js';
import type { FrontEnd, FrontEndContext } from '../front-end.js';
import { COUNTED, CountWatch } from '../http/count-watch.js';
import type { Route } from '../http/exchange.js';
import { headerFilter } from '../http/headers.js';
import { basicCredentials, dstOf, headerValue } from '../http/identity.js';
import type { RequestHead } from '../http/request-parser.js';
import { rateLimitFields } from '../http/rate-limit.js';
import { badRequest, formatHead, formatPage, refusalPage } from '../http/refusal.js';
import { httpServer, refuseAndClose } from '../http/server.js';
import { isAuthority, targetOf } from '../http/target.js';
import { Upstreams } from '../http/upstreams.js';
import type { Client } from '../relay/client.js';
import { closeGently } from '../relay/closing.js';
import { Listener } from '../relay/listener.js';
import type { Admission } from '../relay/metered-stage.js';
import type { Notice } from '../relay/notices.js';
import { TIMEOUTS, type Timeouts } from '../relay/timeouts.js';
import { Tunnel } from '../relay/tunnel.js';
import { SessionTable } from '../udp/session-table.js';
import type { Users } from '../users/users.js';
import { Chain } from './chain.js';
import {
  guardedDialer,
  guardedResolver,
  warningOfPrivateUdp,
  type Dialer,
} from './destinations.js';
import { requestReply, SOCKS_VERSION, STATUS } from './socks5-messages.js';
import { greetSocks5, SOCKS5_ANSWERS } from './socks5.js';
import { openTrustedLogins } from './trusted-logins.js';
import { UdpAssociation } from './udp-association.js';

const CHALLENGE: Notice = {
  reason: 'login',
  status: 407,
  message: 'This proxy needs a user name and its password.',
  fields: ['Proxy-Authenticate', 'Basic realm="Weir", charset="UTF-8"'],
};

/** Serves HTTP, CONNECT and SOCKS5 on one port, telling them apart by the first byte. */
export function startForwardProxy(
  config: ForwardProxyConfig,
  context: FrontEndContext,
  timeouts: Timeouts = TIMEOUTS,
): Promise<FrontEnd> {
  const listener = new Listener('forward_proxy', config, context, timeouts);
  const listen = formatSocketAddress(config.listen);
  return listener.start(async () => {
    if (!checksLogins(config) && !config.trustSecretFile && !isLocalOnly(config.listen)) {
      throw new Failure(`forward_proxy ${listen} would be an open relay: it needs users=FILE`);
    }
    const users = await listener.loadUsers(config);
    const trusted = config.trustSecretFile
      ? listener.own(await openTrustedLogins(config.trustSecretFile, users, listener.name, context))
      : undefined;
    const usersOf = (client: Client): Users | undefined => trusted?.of(client) ?? users;
    const resolve = guardedResolver(config.allow);
    const chain =
      config.via &&
      new Chain(config.via, (proxy, cause) => {
        context.log.warn(`forward_proxy ${listen}: skipping ${proxy} for a while: ${cause}`);
      });
    const dialer = guardedDialer(resolve, chain);
    // What a proxy in front says of its client is for Weir, and must not reach the internet.
    const aboutClient = [config.trust && 'x-forwarded-for', config.userHeader];
    const endToEnd = headerFilter(
      'host',
      'expect',
      COUNTED,
      ...aboutClient.filter((name) => name !== undefined),
    );
    const serveHttp = httpServer({
      counting: listener.own(new CountWatch(listener.name, context)),
      // The destination of a kept-alive connection was checked when that was opened.
      upstreams: listener.own(
        new Upstreams((origin, signal) => dialer(endpointOfUrl(new URL(origin)), signal)),
      ),
      route: (request, client) => route(request, client, usersOf(client), endToEnd, config.dst),
      connect: (request, client) => connect(request, client, usersOf(client), dialer),
    });
    const udp = config.udp && {
      settings: config.udp,
      table: listener.own(new SessionTable('forward_proxy', listen, config.udp, context)),
      resolve: config.udp.confirmed
        ? resolve
        : warningOfPrivateUdp(resolve, (text) => context.log.warn(`${listener.name}: ${text}`)),
    };
    const serveSocks5 = (client: Client): void =>
      greetSocks5(client, usersOf(client), (request) => {
        const { address } = request;
        if (request.udp)
          return udp ? new UdpAssociation(client, udp).open(address) : refuseUdp(client, config);
        const opening = { ...SOCKS5_ANSWERS, connect: dialer.bind(null, address) };
        const uid = client.user ?? client.addressUid;
        new Tunnel(client, opening).open({ uid, dst: formatEndpoint(address) });
      });
    return (client) =>
      peek(client, (byte) => (byte === SOCKS_VERSION ? serveSocks5 : serveHttp)(client));
  });
}

function refuseUdp(client: Client, { via }: ForwardProxyConfig): void {
  if (via) client.listener.warn('a client asked for UDP, which via= cannot carry, and was refused');
  client.socket.write(requestReply(STATUS.commandNotSupported));
  closeGently(client);
}

function peek({ socket }: Client, then: (firstByte: number | undefined) => void): void {
  const ended = (): void => void socket.destroy();
  socket.once('end', ended).once('data', (chunk: Buffer) => {
    socket.off('end', ended).pause().unshift(chunk);
    then(chunk[0]);
    socket.resume();
  });
}

function route(
  request: RequestHead,
  client: Client,
  users: Users | undefined,
  endToEnd: (headers: readonly string[]) => string[],
  dstForm: ForwardProxyConfig['dst'] = 'host',
): Route | Refusal {
  const target = targetOf(request.url, request.rawHeaders);
  if (!target.ok) return target;
  const endpoint = target.scheme === 'http' ? endpointOf(target.authority, 80) : undefined;
  if (!endpoint) return badRequest('This is a proxy. Ask it for an http:// URL, or use CONNECT.');
  const headers = endToEnd(request.rawHeaders);
  headers.push('Via', `${request.httpVersion} weir`);
  const origin = `http://${formatEndpoint(endpoint)}`;
  return {
    ok: true,
    ...admission(request, client, endpoint, users),
    dst: dstOf({ authority: formatEndpoint(endpoint), path: target.path }, dstForm),
    origin,
    target,
    headers,
  };
}

function connect(
  request: RequestHead,
  client: Client,
  users: Users | undefined,
  dialer: Dialer,
): void {
  const target = endpointOf(request.url);
  if (!target) return refuseAndClose(client, badRequest('CONNECT takes host:port.'));
  const accept = headerValue(request.rawHeaders, 'accept');
  new Tunnel(client, {
    connect: (signal) => dialer(target, signal),
    accepted: (transfer) => Buffer.from(formatHead(200, rateLimitFields(transfer.standings()))),
    refused: (notice) => Buffer.from(formatPage(refusalPage(notice, accept))),
  }).open(admission(request, client, target, users));
}

function admission(
  request: RequestHead,
  client: Client,
  target: Endpoint,
  users?: Users,
): Admission {
  const dst = formatEndpoint(target);
  if (!users) return { uid: client.addressUid, dst };
  const credentials = basicCredentials(headerValue(request.rawHeaders, 'proxy-authorization'));
  return { uid: undefined, dst, login: { users, credentials, challenge: CHALLENGE } };
}

function endpointOf(authority: string, defaultPort = 0): Endpoint | undefined {
  if (!isAuthority(authority) || !URL.canParse(`http://${authority}`)) return undefined;
  const port = Number(/:(\d+)$/.exec(authority)?.[1] ?? defaultPort);
  const { host } = endpointOfUrl(new URL(`http://${authority}`));
  return port > 0 ? { host, port } : undefined;
}
