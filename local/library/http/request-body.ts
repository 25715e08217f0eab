import type { IncomingMessage } from 'node:http';
import type { OpenTransfer } from '../open-transfer.js';
import { MeteredQueue } from '../metered-queue.js';

/**
 * Stands between Node's parser and a request's stream, so that the body is paid for before the
 * application can read it. The parser stops reading the socket when `push` returns false, and
 * `_read` starts it again.
 */
export class RequestBody {
  /** This is true once the request's stream has been told that the body has ended. */
  ended: boolean;
  /** This is true once the application has begun to read. */
  wanted: boolean;
  /** Chunks wait here until the request is admitted. They are one read of the socket at most. */
  private readonly early: (Buffer | null)[] = [];
  /** These bytes arrived before the middleware ran, so they could not be held back. */
  private readonly pastBytes: number;
  private readonly realPush: (chunk: Buffer | null) => boolean;
  private readonly readSocket: () => void;
  private queue: MeteredQueue | undefined;
  private state: 'metering' | 'dumping' | 'stopped' = 'metering';

  constructor(private readonly request: IncomingMessage) {
    const declaredBytes = Number(request.headers['content-length'] ?? 0);
    this.pastBytes = request.readableEnded ? declaredBytes : request.readableLength;
    this.realPush = request.push.bind(request);
    this.readSocket = request._read.bind(request, 0);
    this.ended = request.complete;
    this.wanted = request.readableDidRead;
    request.push = (chunk: Buffer | null) => this.push(chunk);
    request._read = () => {
      // The first read also tells Node that the body is wanted, and must not be thrown away.
      if (!this.wanted || this.state !== 'metering' || this.queue?.ready) this.readSocket();
      this.wanted = true;
      this.queue?.drained();
    };
  }

  /** Calls `paid` once the bytes that arrived before the middleware ran are charged. */
  start(transfer: OpenTransfer, paid: () => void): void {
    const { pastBytes } = this;
    this.queue = new MeteredQueue(transfer, 'up', this.readSocket);
    this.queue.add({
      bytes: pastBytes,
      deliver(_, end) {
        if (end === pastBytes) paid();
        return true;
      },
    });
    if (this.early.length === 0) return;
    for (const chunk of this.early.splice(0)) this.push(chunk);
    if (this.queue.ready) this.readSocket();
  }

  /** Drops the rest of a body that nobody reads and lets the stream end, as Node would. */
  dump(): void {
    this.discard('dumping', new Error('The body was not read.'));
    if (this.request.complete && !this.ended) this.pass(null);
  }

  /** Drops the rest. The application sees the request abort when its connection closes. */
  stop(error: Error): void {
    if (this.ended || this.state !== 'metering') return;
    this.discard('stopped', error);
    const { request } = this;
    if (request.socket.destroyed) request.destroy(error);
    else request.socket.once('close', () => request.destroy(error));
  }

  private discard(state: 'dumping' | 'stopped', error: Error): void {
    this.state = state;
    this.early.length = 0;
    this.queue?.close(error);
    this.readSocket();
  }

  private pass(chunk: Buffer | null): boolean {
    if (chunk === null) this.ended = true;
    return this.realPush(chunk);
  }

  private push(chunk: Buffer | null): boolean {
    const { queue } = this;
    if (this.state === 'dumping' && chunk === null) return this.pass(null);
    if (this.state !== 'metering') return true;
    if (!queue) {
      this.early.push(chunk);
      return false;
    }
    queue.add({
      bytes: chunk?.length ?? 0,
      deliver: (start, end) => this.pass(chunk && chunk.subarray(start, end)),
    });
    return queue.ready;
  }
}
