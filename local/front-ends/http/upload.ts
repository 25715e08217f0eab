import { IncomingMessage } from 'node:http';
import type { Socket } from 'node:net';
import type { Transfer } from '../../gate.js';
import type { Client } from '../relay/client.js';
import { headerValue } from './identity.js';
import type { RequestHead } from './plain-requests.js';
import { chunkSize, LAST_CHUNK, NO_BYTES, send } from './send.js';

export function isChunked({ rawHeaders }: IncomingMessage): boolean {
  return headerValue(rawHeaders, 'transfer-encoding') !== undefined;
}

/** A request with a body is always an `IncomingMessage`, because only Node's parser reads bodies. */
export function hasBody(request: RequestHead): request is IncomingMessage {
  if (!(request instanceof IncomingMessage)) return false;
  return Number(headerValue(request.rawHeaders, 'content-length')) > 0 || isChunked(request);
}

/** Moves a request's body to a connected upstream, exactly as far as the gate allows. */
export class Upload {
  /** True while the gate holds bytes back. */
  waiting = false;
  /** True while the upstream has yet to take what was spent. */
  writing = false;
  /** True once the whole body has been written. */
  sent = false;
  private readonly chunked: boolean;
  private held: Buffer | undefined;
  private stopped = false;

  constructor(
    private readonly client: Client,
    private readonly request: IncomingMessage,
    private readonly upstream: Socket,
    private readonly transfer: Transfer,
  ) {
    this.chunked = isChunked(request);
    request.on('readable', this.flow);
  }

  stop(): void {
    this.stopped = true;
    this.request.off('readable', this.flow);
  }

  private readonly flow = (): void => {
    while (!(this.waiting || this.writing || this.sent || this.stopped) && this.upstream.writable) {
      const chunk = this.held ?? (this.request.read() as Buffer | null);
      if (chunk) this.move(chunk);
      else if (!this.request.complete) return;
      if (this.held || !this.request.complete || this.request.readableLength > 0) continue;
      this.sent = true;
      if (this.chunked) send(this.upstream, LAST_CHUNK, NO_BYTES, '');
    }
  };

  private move(chunk: Buffer): void {
    const spent = chunk.subarray(0, this.transfer.spend('up', chunk.length));
    this.client.idleMs = 0;
    if (spent.length > 0) {
      const [before, after] = this.chunked ? [chunkSize(spent), '\r\n'] : ['', ''];
      this.writing = !send(this.upstream, before, spent, after, this.written);
    }
    this.waiting = spent.length < chunk.length;
    this.held = this.waiting ? chunk.subarray(spent.length) : undefined;
    if (this.waiting) this.transfer.wait('up', this.allowed);
  }

  private readonly written = (): void => {
    this.writing = false;
    if (!this.stopped) this.client.idleMs = 0;
    this.flow();
  };

  private readonly allowed = (): void => {
    this.waiting = false;
    this.flow();
  };
}
