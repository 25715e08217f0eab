import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { codeOf } from '../../../shared/failure.js';
import type { Refusal } from '../../gate.js';
import type { Client } from '../relay/client.js';
import { closeGently } from '../relay/closing.js';
import type { Notice } from '../relay/notices.js';
import { Exchange, type Route } from './exchange.js';
import { identifyClient } from './forwarded.js';
import { formatFields, HIDES_REQUESTS, withoutHeaders } from './headers.js';
import { headerValue } from './identity.js';
import { readPlainRequests, type RequestHead } from './plain-requests.js';
import { badRequest, formatPage, refusalPage } from './refusal.js';
import { Reply } from './reply.js';
import { hasBody } from './upload.js';
import type { Upstreams } from './upstreams.js';

const MAX_REQUEST_HEAD_BYTES = 32 * 1024;
const MAX_PIPELINED_REQUESTS = 128;

const NOT_HTTP = badRequest('The request is not valid HTTP/1.1.');
const HEAD_TOO_LARGE: Notice = {
  ...badRequest(`The request's head is longer than ${MAX_REQUEST_HEAD_BYTES} bytes.`),
  status: 431,
};
const PARSER_FAULTS: Record<string, Notice> = {
  HPE_HEADER_OVERFLOW: HEAD_TOO_LARGE,
  // curl sends an accent in a query as it is, and nginx takes that.
  HPE_INVALID_URL: badRequest("The request's URL has a character that must be percent-encoded."),
};

export interface HttpProxy {
  readonly upstreams: Upstreams;
  /** Whether most requests name a path, as those to a site do, and so may be read without Node. */
  readonly servesPaths: boolean;
  route(request: RequestHead, client: Client): Route | Refusal;
  /** Takes over a connection that asked for CONNECT. Early bytes are back in its socket. */
  connect(request: IncomingMessage, client: Client): void;
}

/** Gives a function that speaks HTTP on a client's connection. Time-outs are the client's own. */
export function httpServer(proxy: HttpProxy): (client: Client) => void {
  const connections = new WeakMap<Socket, Connection>();
  const server = createServer({
    maxHeaderSize: MAX_REQUEST_HEAD_BYTES,
    requireHostHeader: false,
    keepAliveTimeout: 0,
    requestTimeout: 0,
  });
  // By default Node drops the headers past a count without a word, even one that frames the body.
  server.maxHeadersCount = 0;

  const take = (request: IncomingMessage, response: ServerResponse): void =>
    connections.get(request.socket)?.take(request, response);
  server.on('request', take).on('checkContinue', take).on('checkExpectation', take);

  server.on('connect', (request: IncomingMessage, socket: Socket, early: Buffer) => {
    const connection = detach(socket, early);
    if (connection) identifyClient(connection.client, request.rawHeaders);
    if (connection) proxy.connect(request, connection.client);
  });

  server.on('upgrade', (request: IncomingMessage, socket: Socket, early: Buffer) => {
    const connection = detach(socket, early);
    if (!connection) return;
    const protocol = headerValue(request.rawHeaders, 'upgrade') ?? '';
    if (hasBody(request) || HIDES_REQUESTS.test(protocol)) {
      // Node has stopped parsing, so the request is read anew without its offer.
      socket.unshift(headWithoutUpgrade(request));
      server.emit('connection', socket);
      return;
    }
    connection.start(request, false, protocol);
  });

  // Node's own answer would be written even into the middle of a response.
  server.on('clientError', (error, socket) => {
    const client = connections.get(socket as Socket)?.client;
    const notice = PARSER_FAULTS[codeOf(error) ?? ''] ?? NOT_HTTP;
    if (!client || !socket.writable) return;
    if (client.stage) client.stage.cut(notice);
    else refuseAndClose(client, notice);
  });

  /** Node hands over the socket of a CONNECT or an upgrade even in the middle of an earlier response. */
  function detach(socket: Socket, early: Buffer): Connection | undefined {
    const connection = connections.get(socket);
    if (connection?.client.stage) {
      connection.client.cut(badRequest('A change of protocol must wait for the last response.'));
      return void socket.resume();
    }
    if (early.length > 0) socket.unshift(early);
    return connection;
  }

  return (client) => {
    const connection = new Connection(client, proxy);
    const parseInNode = (): void => {
      connections.set(client.socket, connection);
      server.emit('connection', client.socket);
    };
    if (!proxy.servesPaths) return parseInNode();
    readPlainRequests(client, (request) => connection.start(request, true), parseInNode);
  };
}

/** Serves a client's requests one at a time, so that no byte is spent before it can be sent. */
class Connection {
  private readonly pipelined: [IncomingMessage, ServerResponse][] = [];
  /** What Node made for the request being served, if it parsed that. */
  private response: ServerResponse | undefined;

  constructor(
    readonly client: Client,
    private readonly proxy: HttpProxy,
  ) {}

  take(request: IncomingMessage, response: ServerResponse): void {
    const { client, pipelined } = this;
    if (!client.stage) this.startParsed(request, response);
    else if (pipelined.push([request, response]) > MAX_PIPELINED_REQUESTS) client.socket.destroy();
  }

  start(request: RequestHead, keepAlive: boolean, upgrade?: string): void {
    const { client, proxy } = this;
    const reply = new Reply(client, request, keepAlive, this.next);
    identifyClient(client, request.rawHeaders);
    const route = framingFault(request) ?? proxy.route(request, client);
    if (route.ok) new Exchange(reply, route, proxy.upstreams, upgrade).open(route);
    else reply.reject(route);
  }

  private startParsed(request: IncomingMessage, response: ServerResponse): void {
    this.response = response;
    this.start(request, response.shouldKeepAlive);
  }

  private readonly next = (): void => {
    // Node keeps a request in memory until its response emits `finish`.
    this.response?.emit('finish');
    this.response = undefined;
    this.client.enter(undefined);
    const waiting = this.pipelined.shift();
    if (waiting) this.startParsed(...waiting);
  };
}

function headWithoutUpgrade({ method, url, httpVersion, rawHeaders }: IncomingMessage): Buffer {
  const fields = formatFields(withoutHeaders(rawHeaders, new Set(['upgrade'])));
  return Buffer.from(`${method} ${url} HTTP/${httpVersion}\r\n${fields}\r\n`, 'latin1');
}

/** Re-framing a body would lose any coding but `chunked`. */
function framingFault({ rawHeaders }: RequestHead): Refusal | undefined {
  const coding = headerValue(rawHeaders, 'transfer-encoding');
  if (coding === undefined || coding.toLowerCase() === 'chunked') return undefined;
  return badRequest('The only transfer coding that this proxy reads is chunked.');
}

/** Answers and closes a connection. No response may be in progress on it. */
export function refuseAndClose(client: Client, notice: Notice): void {
  client.socket.write(formatPage(refusalPage(notice, undefined)));
  closeGently(client);
}
