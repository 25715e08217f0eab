import { createServer, type IncomingMessage, type Server } from 'node:http';
import { createServer as createTlsServer } from 'node:https';
import type { Socket } from 'node:net';
import type { TLSSocket } from 'node:tls';
import type { Logger } from 'pino';
import { WebSocketServer, type WebSocket } from 'ws';
import type { Endpoint } from '../config/types.js';
import { codeOf, Failure } from '../failure.js';
import { isLoopback, unmapAddress } from '../net/address.js';
import { listen } from '../net/listen.js';
import type { Caller, Channel, Opener, Receiver } from './channel.js';
import { attach, encode, type Schema } from './codec.js';
import { Connection, SOCKET_OPTIONS, SUBPROTOCOL } from './connection.js';
import type { Credentials, Tls } from './credentials.js';
import { keyOf } from './encryption.js';
import { LinkFault } from './fault.js';
import { answerHello, newChallenge } from './greeting.js';
import { PendingSockets } from './pending-sockets.js';

/** Peers get this long to take their last messages when the server stops. */
const STOP_GRACE_MS = 1000;
const NOT_FOUND = 'HTTP/1.1 404 Not Found\r\nConnection: close\r\nContent-Length: 0\r\n\r\n';
const CALLER_TOO_OLD =
  'the server has link_encryption required, and the caller runs release 0.2.0: upgrade the caller';
const LOG_PERIOD_MS = 60_000;
const MAX_LINES_PER_PERIOD = 100;

interface LinkAcceptor<Who, In, Out> {
  readonly schema: Schema<In>;
  open(caller: Who, channel: Channel<Out>, address: string | undefined): Receiver<In>;
}

interface LinkServerOptions<AgentIn, AgentOut, ServerIn, ServerOut> extends Credentials {
  readonly listen: Endpoint;
  readonly log: Logger;
  readonly agent: LinkAcceptor<Extract<Caller, { role: 'agent' }>, AgentIn, AgentOut>;
  readonly server: LinkAcceptor<Extract<Caller, { role: 'server' }>, ServerIn, ServerOut>;
}

export interface LinkServer {
  /** Every link ends, and the receivers of those still open hear `closed` at once. */
  close(): Promise<void>;
}

export async function serveLinks<AgentIn, AgentOut, ServerIn, ServerOut>(
  options: LinkServerOptions<AgentIn, AgentOut, ServerIn, ServerOut>,
): Promise<LinkServer> {
  const { secret, log, agent, server } = options;
  const key = secret && keyOf(secret);
  const warn = sparingLog(log);
  const refused = (address: string | undefined, reason: string): void =>
    warn(`no link with ${address ?? 'a caller'}: ${reason}`);
  const pending = new PendingSockets();
  const links = new Map<WebSocket, Connection>();

  function greet(ws: WebSocket, socket: Socket): void {
    const address = socket.remoteAddress;
    const connection = new Connection(ws, socket, {
      text(text) {
        const { hello, welcome } = answerHello(text, challenge, secret, connection.binding);
        const { caller } = hello;
        if (secret && !connection.encrypted) {
          if (options.linkEncryption === 'required') throw new LinkFault(CALLER_TOO_OLD);
          const who = caller.role === 'agent' ? `agent ${caller.name}` : `server ${caller.index}`;
          warn(`the link from ${who} is not encrypted, as it runs release 0.2.0; upgrade it`);
        }
        // Release 0.2.0 does not tell whether a proxy on this machine relays it from a network.
        const isLocal = !secret && isLoopback(address ?? '');
        const exposed = hello.exposed || !(connection.encrypted || isLocal);
        pending.release(socket);
        links.set(ws, connection);
        ws.once('close', () => links.delete(ws));
        connection.send(encode(welcome));
        const handOver = <Who, In, Out>(service: LinkAcceptor<Who, In, Out>, who: Who): void => {
          const open: Opener<In, Out> = (channel) =>
            service.open(who, channel, address && unmapAddress(address));
          attach(connection, service.schema, open, {
            log: log.child({ caller, address }),
            exposed,
          });
        };
        if (caller.role === 'agent') handOver(agent, caller);
        else handOver(server, caller);
      },
      ended: (reason) => refused(address, reason),
    });
    const challenge = newChallenge(secret, connection.binding);
    if (key) connection.offerEncryption(key);
    connection.send(encode(challenge));
  }

  const upgrades = new WebSocketServer({
    ...SOCKET_OPTIONS,
    noServer: true,
    clientTracking: false,
  });
  upgrades.on('wsClientError', (_error, socket: Socket) => notFound(socket));
  const http = createHttpServer(options.tls)
    .on('connection', (socket: Socket) => pending.add(socket))
    .on('upgrade', (request: IncomingMessage, socket: Socket, head: Buffer) => {
      if (!isPeer(request)) return notFound(socket);
      upgrades.handleUpgrade(request, socket, head, (ws) => greet(ws, socket));
    })
    .on('tlsClientError', (error: Error, socket: TLSSocket) => {
      const cause: unknown = socket.authorizationError ?? codeOf(error);
      // A health check that only connects is not worth a line.
      if (cause !== 'ECONNRESET') refused(socket.remoteAddress, `TLS failed (${String(cause)})`);
    });
  for (const event of ['request', 'checkContinue', 'checkExpectation', 'connect']) {
    http.on(event, (request: IncomingMessage) => notFound(request.socket));
  }
  http.on('clientError', (_error, socket: Socket) => notFound(socket));

  await listen(http, withIPv4Fallback(options.listen), 'main_server_port');
  http.on('error', (error) => refused(undefined, error.message));

  return {
    async close() {
      const closed = new Promise((resolve) => http.close(resolve));
      pending.dropAll();
      for (const connection of links.values()) connection.dismiss('the server is stopping');
      const deadline = setTimeout(() => links.forEach((_, ws) => ws.terminate()), STOP_GRACE_MS);
      await closed;
      clearTimeout(deadline);
    },
  };
}

function createHttpServer(tls: Tls | undefined): Server {
  const http = { requireHostHeader: false };
  if (!tls) return createServer(http);
  if (!tls.cert) throw new Failure('a server with tls_ca needs tls_cert and tls_key too');
  return createTlsServer({ ...http, ...tls, requestCert: tls.ca !== undefined });
}

/** Every browser sends an Origin with a WebSocket, and no peer does. */
function isPeer({ headers }: IncomingMessage): boolean {
  const fromBrowser = 'origin' in headers || 'sec-websocket-origin' in headers;
  return !fromBrowser && headers['sec-websocket-protocol'] === SUBPROTOCOL;
}

function notFound(socket: Socket): void {
  const destroy = (): void => void socket.destroy();
  if (socket.writable) socket.on('error', destroy).end(NOT_FOUND, destroy);
  else if (!socket.writableEnded) destroy();
}

/** Given no host, Node listens on `::`, or on 0.0.0.0 where there is no IPv6. */
function withIPv4Fallback(endpoint: Endpoint): Endpoint {
  return endpoint.host === '::' ? { ...endpoint, host: '' } : endpoint;
}

/** A warning is logged once a minute, so that no caller can fill the disk by retrying. */
function sparingLog(log: Logger): (line: string) => void {
  const logged = new Set<string>();
  let periodEndMs = 0;
  return (line) => {
    if (performance.now() >= periodEndMs) {
      periodEndMs = performance.now() + LOG_PERIOD_MS;
      logged.clear();
    }
    if (logged.has(line) || logged.size >= MAX_LINES_PER_PERIOD) return;
    logged.add(line);
    log.warn(line);
  };
}
