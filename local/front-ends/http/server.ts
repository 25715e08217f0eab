import { KIB } from '../../../shared/bytes.js';
import type { Refusal } from '../../gate.js';
import type { Client } from '../relay/client.js';
import { closeGently } from '../relay/closing.js';
import { NoticeError, type Notice } from '../relay/notices.js';
import type { CountWatch } from './count-watch.js';
import { Exchange, type Route } from './exchange.js';
import { identifyClient } from './forwarded.js';
import { formatPage, refusalPage } from './refusal.js';
import { Reply, type ReplyOwner } from './reply.js';
import { RequestParser, type RequestHead } from './request-parser.js';
import { SocketReader } from './socket-reader.js';
import { BodyQueue } from './upload.js';
import { LoggedInUpstreams, type Upstreams } from './upstreams.js';

/** Reading pauses while this much of a body, or of later requests, is waiting. */
const MAX_READ_AHEAD_BYTES = 32 * KIB;

export interface HttpProxy {
  readonly upstreams: Upstreams;
  readonly counting: CountWatch;
  route(request: RequestHead, client: Client): Route | Refusal;
  /** Takes over a connection that asked for CONNECT. Early bytes are back in its socket. */
  connect(request: RequestHead, client: Client): void;
}

/** Gives a function that speaks HTTP on a client's connection. Time-outs are the client's own. */
export function httpServer(proxy: HttpProxy): (client: Client) => void {
  return (client) => new Connection(client, proxy).start();
}

/** Answers and closes a connection. No response may be in progress on it. */
export function refuseAndClose(client: Client, notice: Notice): void {
  client.socket.write(formatPage(refusalPage(notice, undefined)));
  closeGently(client);
}

/** Serves a client's requests one at a time, so that no byte is spent before it can be sent. */
class Connection implements ReplyOwner {
  private readonly input: SocketReader;
  private readonly loggedIn = new LoggedInUpstreams();
  private parser = new RequestParser();
  /** The body of the request being served, if it has one. */
  private body: BodyQueue | undefined;
  /** Later requests, or the first bytes of a tunnel, wait here while a request is served. */
  private ahead: Buffer | undefined;
  /** True while requests are taken from `ahead` in a loop, which keeps the stack shallow. */
  private catchingUp = false;
  private paused = false;
  /** After a malformed request, nobody can tell where the next one would begin. */
  private broken = false;

  constructor(
    private readonly client: Client,
    private readonly proxy: HttpProxy,
  ) {
    this.input = new SocketReader(client.socket, (bytes) => client.run(() => this.received(bytes)));
  }

  start(): void {
    const { socket, early } = this.input;
    this.client.replaceSocket(socket);
    socket.on('end', this.left).on('close', () => this.loggedIn.close());
    socket.resume();
    if (early) this.received(early);
  }

  responded(): void {
    this.parser = new RequestParser();
    this.body = undefined;
    this.client.enter(undefined);
    if (this.catchingUp) return;
    this.catchingUp = true;
    for (let bytes; (bytes = this.ahead) && !this.parser.done && this.isReading;) {
      this.ahead = undefined;
      this.parse(bytes, false);
    }
    this.catchingUp = false;
    this.throttle();
  }

  detach(): void {
    this.input.detach(this.ahead).off('end', this.left);
    this.ahead = undefined;
  }

  private get isReading(): boolean {
    const { closing, socket } = this.client;
    return !(closing || socket.destroyed || this.broken || this.input.detached);
  }

  private received(bytes: Buffer): void {
    if (!this.isReading) return;
    if (!this.parser.done) this.parse(bytes, true);
    else this.ahead = Buffer.concat(this.ahead ? [this.ahead, bytes] : [bytes]);
    this.throttle();
  }

  /** Bytes that are `borrowed` are overwritten after this call, so what is kept of them is copied. */
  private parse(bytes: Buffer, borrowed: boolean): void {
    const { parser } = this;
    const hadHead = parser.head !== undefined;
    let piece: Buffer;
    try {
      piece = parser.read(bytes);
    } catch (error) {
      if (error instanceof NoticeError) return this.reject(error.notice);
      throw error;
    }
    const { head, surplus } = parser;
    if (!head) return;
    if (surplus.length > 0) this.ahead = borrowed ? Buffer.from(surplus) : surplus;
    if (head.framing !== 0) {
      this.body ??= new BodyQueue(head.framing === 'chunked', () => this.throttle());
      this.body.push(piece, parser.done);
    }
    if (!hadHead) this.serve(head);
  }

  private serve(request: RequestHead): void {
    const { client, proxy } = this;
    identifyClient(client, request.rawHeaders);
    proxy.counting.request(request.rawHeaders, client);
    if (request.method === 'CONNECT') {
      this.detach();
      return proxy.connect(request, client);
    }
    const reply = new Reply(client, request, this.body, this);
    const route = proxy.route(request, client);
    if (route.ok) new Exchange(reply, route, proxy.upstreams, this.loggedIn).open(route);
    else reply.reject(route);
  }

  private reject(notice: Notice): void {
    this.broken = true;
    if (this.client.stage) this.client.stage.cut(notice);
    else refuseAndClose(this.client, notice);
  }

  private throttle(): void {
    const full = (this.ahead?.length ?? 0) + (this.body?.bytes ?? 0) >= MAX_READ_AHEAD_BYTES;
    if (full === this.paused || !this.isReading) return;
    this.paused = full;
    if (full) this.client.socket.pause();
    else this.client.socket.resume();
  }

  /** As in nginx, a client that closes its sending side is taken to have left. */
  private readonly left = (): void => void this.client.socket.end();
}
