import type { Transfer } from '../../gate.js';
import { closeUpstream } from '../relay/closing.js';
import { CLIENT_TIMEOUT, NoticeError, UPSTREAM_TIMEOUT, type Notice } from '../relay/notices.js';
import { MeteredStage, type Admission } from '../relay/metered-stage.js';
import { Tunnel } from '../relay/tunnel.js';
import { forwardedFor } from './forwarded.js';
import { formatFields, headerFilter } from './headers.js';
import { headerValue } from './identity.js';
import { rateLimitFields } from './rate-limit.js';
import { formatHead } from './refusal.js';
import type { Reply } from './reply.js';
import { CONNECTION_LOGIN } from './request-parser.js';
import { BadResponse, ResponseParser, type ResponseHead } from './response-parser.js';
import { NO_BYTES, send } from './send.js';
import type { Target } from './target.js';
import { Upload } from './upload.js';
import type { LoggedInUpstreams, UpstreamReader, Upstream, Upstreams } from './upstreams.js';

/** Who asks, and what to send where once they are admitted. */
export interface Route extends Admission {
  readonly ok: true;
  readonly origin: string;
  readonly target: Target;
  /** End-to-end headers, without `Host`. */
  readonly headers: readonly string[];
  /** This is shown the headers of the upstream's response. */
  readonly onResponse?: (headers: readonly string[]) => void;
}

const REPEATABLE_METHODS = new Set(['GET', 'HEAD', 'OPTIONS', 'PUT', 'DELETE']);

const responseHeaders = headerFilter();

/** Sends one request to an upstream, and meters the response. */
export class Exchange extends MeteredStage implements UpstreamReader {
  private readonly parser: ResponseParser;
  private upstream: Upstream | undefined;
  private upload: Upload | undefined;
  /** Whether a failure now would most likely be a kept-alive connection that had just been closed. */
  private mayRepeat = false;
  /** Bytes of the response body that have been received and are not yet spent. */
  private held: Buffer | undefined;
  /** No time-out runs while this is true, because the gate holds bytes back. */
  private waiting = false;
  /** True while the client has yet to take what was spent. */
  private writing = false;
  /** Set when the upstream's connection is logged in. It says whose requests may use it again. */
  private loginOwner: string | undefined;
  /** Passes on a response that came early, and has to wait for the end of the request's body. */
  private postponed: (() => void) | undefined;

  constructor(
    private readonly reply: Reply,
    private readonly route: Route,
    private readonly upstreams: Upstreams,
    private readonly loggedIn: LoggedInUpstreams,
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
    else if (upload?.needsClient) this.cut(CLIENT_TIMEOUT);
    else this.upstreamFailed(new NoticeError(UPSTREAM_TIMEOUT, 'stall_timeout= sets this wait'));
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
    this.client.run(() => this.read(bytes));
  }

  writeFailed(): void {
    this.upload?.stop();
    this.client.run(() => this.uploadEnded());
  }

  closed(error: Error | undefined): void {
    this.client.run(() => this.upstreamClosed(error));
  }

  protected admitted(transfer: Transfer): void {
    const { request } = this.reply;
    let idle: Upstream | undefined;
    if (request.logsInConnection || !this.loggedIn.isEmpty) {
      const owner = this.ownerName(transfer);
      idle = this.loggedIn.take(owner);
      if (idle || request.logsInConnection) this.loginOwner = owner;
    }
    // A site may close an idle connection just as a request arrives, and not every request can be
    // sent again. Those take only a connection that was used so recently that no site closes it.
    const maxIdleMs = this.isRepeatable ? Infinity : this.client.listener.timeouts.reuseMs;
    idle ??= this.upstreams.takeIdle(this.route.origin, maxIdleMs);
    if (idle) this.sendRequest(idle, true);
    else this.connect();
  }

  private get isRepeatable(): boolean {
    return !this.reply.requestBody && REPEATABLE_METHODS.has(this.reply.request.method);
  }

  /** A proxy in front sends many people's requests on one connection, so that alone is no owner. */
  private ownerName({ uid }: Transfer): string {
    const hops = forwardedFor(this.reply.request.rawHeaders);
    return JSON.stringify([this.route.origin, uid, this.client.user, hops]);
  }

  private read(bytes: Buffer): void {
    const { parser } = this;
    const hadHead = parser.head !== undefined;
    this.mayRepeat = false;
    this.client.idleMs = 0;
    let body: Buffer;
    try {
      body = parser.read(bytes);
    } catch (error) {
      return this.upstreamFailed(error);
    }
    const { head } = parser;
    if (!head) return;
    if (hadHead) return this.deliver(body);
    const first = head.status === 101 ? parser.surplus : body;
    if (!this.needsWholeUpload(head)) return this.respond(head, first);
    const kept = Buffer.from(first);
    this.postponed = () => this.respond(head, kept);
    this.upstream?.socket.pause();
  }

  /** After a switch of protocols or a step of a login, this very connection is used further. */
  private needsWholeUpload({ status }: ResponseHead): boolean {
    if (!this.upload?.inProgress) return false;
    return status === 101 || (status === 401 && !!this.loginOwner && this.parser.reusable);
  }

  private uploadEnded(): void {
    const { postponed } = this;
    if (!postponed || this.over) return;
    this.postponed = undefined;
    this.upstream?.socket.resume();
    postponed();
  }

  private upstreamClosed(error: Error | undefined): void {
    const status = this.parser.head?.status ?? 0;
    // A site that refuses a body closes with some of it unread, and that close is a reset.
    if (!error || (this.upload && status >= 400)) this.parser.end();
    this.leaveUpstream();
    if (status !== 101) this.uploadEnded();
    if (this.over) return;
    if (this.parser.done && status !== 101) return this.held ? undefined : this.deliver(NO_BYTES);
    if (this.mayRepeat) return this.connect();
    this.upstreamFailed(error ?? new BadResponse('it closed before the end of the response'));
  }

  private connect(): void {
    this.dial(
      (signal) => this.upstreams.open(this.route.origin, signal),
      (upstream) => this.sendRequest(upstream, false),
      (upstream) => upstream.socket.destroy(),
    );
  }

  private sendRequest(upstream: Upstream, reused: boolean): void {
    const { request, requestBody } = this.reply;
    const { target, headers } = this.route;
    let head = `${request.method} ${target.path} HTTP/1.1\r\nHost: ${target.authority}\r\n`;
    if (request.upgrade) head += `Connection: Upgrade\r\nUpgrade: ${request.upgrade}\r\n`;
    if (requestBody?.chunked) head += 'Transfer-Encoding: chunked\r\n';
    this.upstream = upstream;
    this.mayRepeat = reused && this.isRepeatable;
    upstream.reader = this;
    send(upstream.socket, `${head}${formatFields(headers)}\r\n`, NO_BYTES, '');
    if (!requestBody) return;
    this.reply.askForBody();
    const sent = (): void => this.uploadEnded();
    this.upload = new Upload(this.client, requestBody, upstream.socket, this.transfer!, sent);
    this.upload.start();
  }

  /** `first` is what came with the head: the start of the body, or of the new protocol. */
  private respond(head: ResponseHead, first: Buffer): void {
    if (head.status === 101) return this.switchProtocols(head, first);
    const sized = head.bodyBytes !== Infinity;
    this.reply.setHead(head.statusLine, this.headersOf(head, this.transfer!), sized);
    // A stream of events may open long before its first byte.
    if (!sized && first.length === 0) {
      setImmediate(
        () => this.over || this.waiting || this.client.run(() => this.reply.flushHead()),
      );
    }
    this.deliver(first);
  }

  private headersOf(head: ResponseHead, transfer: Transfer): string[] {
    this.route.onResponse?.(head.headers);
    const headers = responseHeaders(head.headers);
    headers.push(...rateLimitFields(transfer.standings()));
    // Some browsers log in through a forward proxy only if it promises this (RFC 4559, section 6).
    if (head.status === 401 && this.route.target.scheme && offersConnectionLogin(headers)) {
      headers.push('Proxy-Support', 'Session-Based-Authentication');
    }
    return headers;
  }

  private switchProtocols(head: ResponseHead, early: Buffer): void {
    const { client, transfer, upstream } = this;
    if (!this.reply.request.upgrade || !transfer || !upstream) {
      return this.upstreamFailed(new BadResponse('it switched protocols unasked'));
    }
    if (client.socket.destroyed) return this.abandon();
    const headers = this.headersOf(head, transfer);
    headers.push('Connection', 'Upgrade', 'Upgrade', headerValue(head.headers, 'upgrade') ?? '');
    this.upload?.stop();
    this.reply.owner.detach();
    // The tunnel takes the transfer over, and finishes it.
    this.over = true;
    const handshake = Buffer.from(formatHead(head.status, headers), 'latin1');
    new Tunnel(client).relay(transfer, upstream.detach(early), handshake);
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
      this.writing = !this.reply.write(body.subarray(0, spent), () =>
        client.run(() => this.written()),
      );
    }
    if (whole) this.held = undefined;
    else {
      this.held = body === this.held ? body.subarray(spent) : Buffer.from(body.subarray(spent));
      this.waiting = true;
      transfer.wait('down', () => client.run(() => this.allowed()));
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
    const sent = !upload || upload.sent;
    if (sent && parser.done && parser.reusable) this.keep(upstream);
    else if (upload) closeUpstream(upstream.socket, this.client.listener.timeouts);
    else upstream.socket.destroy();
  }

  private keep(upstream: Upstream): void {
    if (this.loginOwner) this.loggedIn.keep(this.loginOwner, upstream);
    else this.upstreams.keep(this.route.origin, upstream);
  }
}

function offersConnectionLogin(headers: readonly string[]): boolean {
  return headers.some(
    (name, i) =>
      i % 2 === 0 && /^www-authenticate$/i.test(name) && CONNECTION_LOGIN.test(headers[i + 1]!),
  );
}
