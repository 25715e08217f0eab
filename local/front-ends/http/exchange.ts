import type { Transfer } from '../../gate.js';
import { closeUpstream } from '../relay/closing.js';
import { CLIENT_TIMEOUT, NoticeError, UPSTREAM_TIMEOUT, type Notice } from '../relay/notices.js';
import { MeteredStage, type Admission } from '../relay/metered-stage.js';
import { Tunnel } from '../relay/tunnel.js';
import { formatFields, headerFilter } from './headers.js';
import { headerValue } from './identity.js';
import { rateLimitFields } from './rate-limit.js';
import { formatHead } from './refusal.js';
import type { Reply } from './reply.js';
import { BadResponse, ResponseParser, type ResponseHead } from './response-parser.js';
import { NO_BYTES, send } from './send.js';
import type { Target } from './target.js';
import { hasBody, isChunked, Upload } from './upload.js';
import type { UpstreamReader, Upstream, Upstreams } from './upstreams.js';

/** Who asks, and what to send where once they are admitted. */
export interface Route extends Admission {
  readonly ok: true;
  readonly origin: string;
  readonly target: Target;
  /** End-to-end headers, without `Host`. */
  readonly headers: readonly string[];
}

const REPEATABLE_METHODS = new Set(['GET', 'HEAD', 'OPTIONS', 'PUT', 'DELETE']);

const responseHeaders = headerFilter();

/** One request on its way to an upstream, and the metered response. */
export class Exchange extends MeteredStage implements UpstreamReader {
  private readonly parser: ResponseParser;
  private upstream: Upstream | undefined;
  private upload: Upload | undefined;
  /** Whether a failure now would most likely be a kept-alive connection that had just been closed. */
  private mayRepeat = false;
  /** Bytes of the response body that have been received and are not yet spent. */
  private held: Buffer | undefined;
  /** True while the gate holds bytes back. */
  private waiting = false;
  /** True while the client has yet to take what was spent. */
  private writing = false;

  /** `upgrade` names the protocol that the client would switch to. */
  constructor(
    private readonly reply: Reply,
    private readonly route: Route,
    private readonly upstreams: Upstreams,
    private readonly upgrade: string | undefined,
  ) {
    super(reply.client);
    this.parser = new ResponseParser(reply.request.method === 'HEAD');
  }

  tick(): void {
    const { client, upload } = this;
    if (this.dialing) return this.tickDial();
    if (!this.over && (!this.transfer || this.waiting || upload?.waiting)) client.idleMs = 0;
    else this.reply.flushHead();
    if (client.idleMs <= client.listener.timeouts.stallMs) return;
    if (this.over || this.writing) client.socket.destroy();
    else if (upload && !upload.sent && !upload.writing) this.cut(CLIENT_TIMEOUT);
    else this.upstreamFailed(new NoticeError(UPSTREAM_TIMEOUT));
  }

  cut(notice: Notice): void {
    if (this.over) return;
    this.abandon();
    if (this.reply.begun) this.reply.abort();
    else this.reply.refuse(notice);
  }

  abandon(): void {
    this.release();
    this.upload?.stop();
    this.leaveUpstream();
  }

  received(bytes: Buffer): void {
    const { parser } = this;
    const first = !parser.head;
    this.mayRepeat = false;
    let body: Buffer;
    try {
      body = parser.read(bytes);
    } catch (error) {
      return this.upstreamFailed(error);
    }
    if (!parser.head) return;
    if (parser.head.status === 101) return this.switchProtocols(parser.head);
    if (first) this.takeHead(parser.head, body);
    this.deliver(body);
  }

  closed(error: Error | undefined): void {
    if (!error) this.parser.end();
    this.leaveUpstream();
    if (this.parser.done) return this.held ? undefined : this.deliver(NO_BYTES);
    if (this.mayRepeat) return this.connect();
    this.upstreamFailed(error ?? new BadResponse('it closed before the end of the response'));
  }

  protected admitted(): void {
    const idle = this.upstreams.takeIdle(this.route.origin);
    if (idle) this.sendRequest(idle, true);
    else this.connect();
  }

  private connect(): void {
    this.dial(
      (signal) => this.upstreams.open(this.route.origin, signal),
      (upstream) => this.sendRequest(upstream, false),
      (upstream) => upstream.socket.destroy(),
    );
  }

  private sendRequest(upstream: Upstream, reused: boolean): void {
    const { request } = this.reply;
    const { target, headers } = this.route;
    const withBody = hasBody(request);
    let head = `${request.method} ${target.path} HTTP/1.1\r\nHost: ${target.authority}\r\n`;
    if (this.upgrade) head += `Connection: Upgrade\r\nUpgrade: ${this.upgrade}\r\n`;
    if (withBody && isChunked(request)) head += 'Transfer-Encoding: chunked\r\n';
    this.upstream = upstream;
    this.mayRepeat = reused && !withBody && REPEATABLE_METHODS.has(request.method!);
    upstream.reader = this;
    send(upstream.socket, `${head}${formatFields(headers)}\r\n`, NO_BYTES, '');
    if (!withBody) return;
    this.upload = new Upload(this.client, request, upstream.socket, this.transfer!);
    this.reply.askForBody();
  }

  private takeHead(head: ResponseHead, body: Buffer): void {
    const sized = head.bodyBytes !== Infinity;
    this.reply.setHead(head.statusLine, this.headersOf(head, this.transfer!), sized);
    this.client.idleMs = 0;
    // A stream of events may open long before its first byte.
    if (sized || body.length > 0) return;
    setImmediate(() => this.over || this.waiting || this.reply.flushHead());
  }

  private headersOf(head: ResponseHead, transfer: Transfer): string[] {
    const headers = responseHeaders(head.headers);
    headers.push(...rateLimitFields(transfer.standings()));
    return headers;
  }

  private switchProtocols(head: ResponseHead): void {
    const { client, transfer, upstream } = this;
    if (!this.upgrade || !transfer || !upstream) {
      return this.upstreamFailed(new BadResponse('it switched protocols unasked'));
    }
    if (client.socket.destroyed) return this.abandon();
    const headers = this.headersOf(head, transfer);
    headers.push('Connection', 'Upgrade', 'Upgrade', headerValue(head.headers, 'upgrade') ?? '');
    // The tunnel takes the transfer over, and finishes it.
    this.over = true;
    const handshake = Buffer.from(formatHead(head.status, headers), 'latin1');
    new Tunnel(client).relay(transfer, upstream.detach(this.parser.surplus), handshake);
  }

  /** `body` may be overwritten after this call, unless it is `this.held`, so any rest is copied. */
  private deliver(body: Buffer): void {
    const { transfer, client, parser } = this;
    if (!transfer || !client.socket.writable) return this.abandon();
    const spent = body.length > 0 ? transfer.spend('down', body.length) : 0;
    const whole = spent === body.length;
    if (whole && parser.done) {
      this.abandon();
      return this.reply.end(body);
    }
    if (spent > 0) {
      client.idleMs = 0;
      this.writing = !this.reply.write(body.subarray(0, spent), () => this.written());
    }
    if (whole) this.held = undefined;
    else {
      this.held = body === this.held ? body.subarray(spent) : Buffer.from(body.subarray(spent));
      this.waiting = true;
      transfer.wait('down', () => this.allowed());
    }
    if (parser.done) this.leaveUpstream();
    else if (this.held || this.writing) this.upstream?.socket.pause();
  }

  private written(): void {
    this.writing = false;
    if (!this.over) this.client.idleMs = 0;
    this.flow();
  }

  private allowed(): void {
    this.waiting = false;
    this.flow();
  }

  private flow(): void {
    if (this.over || this.waiting || this.writing) return;
    if (this.held) this.deliver(this.held);
    if (!this.held && !this.writing) this.upstream?.socket.resume();
  }

  private leaveUpstream(): void {
    const { upstream, upload, parser } = this;
    if (!upstream) return;
    this.upstream = upstream.reader = undefined;
    upload?.stop();
    const sent = !upload || (upload.sent && upstream.socket.writableLength === 0);
    if (sent && parser.done && parser.reusable) this.upstreams.keep(this.route.origin, upstream);
    else if (upload) closeUpstream(upstream.socket, this.client.listener.timeouts);
    else upstream.socket.destroy();
  }
}
