import type { Client } from '../relay/client.js';
import { closeGently } from '../relay/closing.js';
import type { Notice } from '../relay/notices.js';
import { formatFields } from './headers.js';
import { headerValue } from './identity.js';
import type { RequestHead } from './request-parser.js';
import { refusalPage, statusLine } from './refusal.js';
import { chunkSize, LAST_CHUNK, NO_BYTES, send } from './send.js';
import type { BodyQueue } from './upload.js';

/** A reply goes to the connection on which its request arrived. */
export interface ReplyOwner {
  /** A whole response has left, and the connection can take another request. */
  responded(): void;
  /** Stops reading HTTP, and puts the bytes that followed the request back in the socket. */
  detach(): void;
}

/**
 * The client's side of one request. The head is held until it is needed, so that a refusal can still
 * replace it, and then leaves in one packet with the first of the body.
 */
export class Reply {
  /** True once the client has been sent any of the final response. */
  begun = false;
  private head = '';
  private framing: 'length' | 'chunks' | 'close' = 'length';
  private closes: boolean;

  constructor(
    readonly client: Client,
    readonly request: RequestHead,
    readonly requestBody: BodyQueue | undefined,
    readonly owner: ReplyOwner,
  ) {
    this.closes = !request.keepAlive;
  }

  askForBody(): void {
    if (!this.request.expectsContinue) return;
    send(this.client.socket, 'HTTP/1.1 100 Continue\r\n\r\n', NO_BYTES, '');
  }

  /** `sized` is true when the client can tell from `status` and `headers` where the body ends. */
  setHead(status: string, headers: readonly string[], sized: boolean): void {
    this.head = `HTTP/1.1 ${status}${status.length === 3 ? ' ' : ''}\r\n${formatFields(headers)}`;
    this.framing = sized ? 'length' : this.request.httpVersion === '1.1' ? 'chunks' : 'close';
  }

  /** Sends a head that has waited long enough for its body. */
  flushHead(): void {
    if (this.head) this.write(NO_BYTES);
  }

  /** True if the kernel took it all; otherwise `flushed` is called when it has. */
  write(body: Buffer, flushed?: () => void, last = false): boolean {
    let before = this.head && this.takeHead();
    let after = '';
    if (this.framing === 'chunks') {
      if (body.length > 0) [before, after] = [before + chunkSize(body), '\r\n'];
      if (last) after += LAST_CHUNK;
    }
    return send(this.client.socket, before, body, after, flushed);
  }

  end(body: Buffer): void {
    if (this.requestBody?.complete === false) this.closes = true;
    if (this.write(body, () => this.client.run(() => this.finish()), true)) this.finish();
  }

  /** Answers with Weir's own page, which costs the user nothing. */
  refuse(notice: Notice): void {
    const { rawHeaders, method } = this.request;
    const { status, headers, body } = refusalPage(notice, headerValue(rawHeaders, 'accept'));
    this.setHead(statusLine(status), headers, true);
    this.end(method === 'HEAD' ? NO_BYTES : Buffer.from(body));
  }

  /** Refuses a request that made no sense, and with it whatever follows on its connection. */
  reject(notice: Notice): void {
    this.closes = true;
    this.refuse(notice);
    closeGently(this.client);
  }

  /** Delivers what was written, then closes so that the client knows that more was due. */
  abort(): void {
    closeGently(this.client, this.framing === 'close' ? 'reset' : 'end');
  }

  private takeHead(): string {
    let { head } = this;
    this.head = '';
    this.begun = true;
    this.closes ||= this.framing === 'close' || this.client.listener.draining;
    if (this.framing === 'chunks') head += 'Transfer-Encoding: chunked\r\n';
    if (this.closes) head += 'Connection: close\r\n';
    else if (this.request.httpVersion === '1.0') head += 'Connection: keep-alive\r\n';
    return `${head}\r\n`;
  }

  private finish(): void {
    if (this.client.socket.destroyed) return;
    if (this.closes || this.client.listener.draining) return closeGently(this.client);
    this.owner.responded();
  }
}
