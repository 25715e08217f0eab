import type { Client } from '../relay/client.js';
import { closeGently } from '../relay/closing.js';
import type { Notice } from '../relay/notices.js';
import { formatFields } from './headers.js';
import { headerValue } from './identity.js';
import type { RequestHead } from './plain-requests.js';
import { refusalPage, statusLine } from './refusal.js';
import { chunkSize, LAST_CHUNK, NO_BYTES, send } from './send.js';
import { hasBody } from './upload.js';

/**
 * The client's side of one request. The head is held until it is needed, so that a refusal can still
 * replace it, and then leaves in one packet with the first of the body.
 *
 * Whoever parsed the request, the response goes straight to the socket. `ServerResponse` is slower,
 * alters some headers' bytes, and closes connections in a way that can lose the end of a body.
 */
export class Reply {
  /** True once the client has been sent any of the final response. */
  begun = false;
  private head = '';
  private framing: 'length' | 'chunks' | 'close' = 'length';
  private closes: boolean;

  /** `ended` is called when a whole response has left, on a connection that can take another. */
  constructor(
    readonly client: Client,
    readonly request: RequestHead,
    keepAlive: boolean,
    private readonly ended: () => void,
  ) {
    this.closes = !keepAlive;
  }

  askForBody(): void {
    const { rawHeaders, httpVersion } = this.request;
    if (httpVersion !== '1.1' || !headerValue(rawHeaders, 'expect')) return;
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
    if (hasBody(this.request) && !this.request.complete) this.closes = true;
    if (this.write(body, () => this.finish(), true)) this.finish();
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
    this.close('end');
  }

  /** Delivers what was written, then closes so that the client knows that more was due. */
  abort(): void {
    this.close(this.framing === 'close' ? 'reset' : 'end');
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
    if (this.closes || this.client.listener.draining) return this.close('end');
    this.ended();
  }

  private close(how: 'end' | 'reset'): void {
    closeGently(this.client, how);
    if (hasBody(this.request)) this.request.resume();
  }
}
