import type { Socket } from 'node:net';
import type { Transfer } from '../../gate.js';
import type { Client } from '../relay/client.js';
import { chunkSize, LAST_CHUNK, NO_BYTES, send } from './send.js';

/** The part of a request's body that has arrived and has not yet been taken. */
export class BodyQueue {
  /** True once the last byte has arrived. */
  complete = false;
  bytes = 0;
  onPush: (() => void) | undefined;
  private readonly pieces: Buffer[] = [];

  constructor(
    readonly chunked: boolean,
    private readonly onTake: () => void,
  ) {}

  push(piece: Buffer, last: boolean): void {
    if (piece.length > 0) this.pieces.push(Buffer.from(piece));
    this.bytes += piece.length;
    this.complete = last;
    this.onPush?.();
  }

  take(): Buffer | undefined {
    const piece = this.pieces.shift();
    if (!piece) return undefined;
    this.bytes -= piece.length;
    this.onTake();
    return piece;
  }
}

/** Moves a request's body to a connected upstream, exactly as far as the gate allows. */
export class Upload {
  /** No time-out runs while this is true, because the gate holds bytes back. */
  waiting = false;
  /** True while the upstream has yet to take what was spent. */
  private writing = false;
  private lastWritten = false;
  private stopped = false;
  private held: Buffer | undefined;

  constructor(
    private readonly client: Client,
    private readonly body: BodyQueue,
    private readonly upstream: Socket,
    private readonly transfer: Transfer,
    private readonly onSent: () => void,
  ) {}

  /** Whether the kernel has taken the whole body. */
  get sent(): boolean {
    return this.lastWritten && !this.writing;
  }

  get inProgress(): boolean {
    return !this.sent && !this.stopped;
  }

  /** Whether more of the body is due, and nothing but the client holds it up. */
  get needsClient(): boolean {
    return !(this.waiting || this.writing || this.lastWritten || this.stopped);
  }

  start(): void {
    this.body.onPush = () => this.flow();
    this.flow();
  }

  stop(): void {
    this.stopped = true;
  }

  private flow(): void {
    const { body, upstream } = this;
    while (this.needsClient && upstream.writable) {
      const piece = this.held ?? body.take();
      if (piece) this.move(piece);
      else if (!body.complete) return;
      else {
        this.lastWritten = true;
        if (body.chunked) this.writing = !send(upstream, LAST_CHUNK, NO_BYTES, '', this.written);
      }
    }
    if (this.sent && !this.stopped) this.onSent();
  }

  private move(piece: Buffer): void {
    const spent = piece.subarray(0, this.transfer.spend('up', piece.length));
    this.client.idleMs = 0;
    if (spent.length > 0) {
      const [before, after] = this.body.chunked ? [chunkSize(spent), '\r\n'] : ['', ''];
      this.writing = !send(this.upstream, before, spent, after, this.written);
    }
    this.waiting = spent.length < piece.length;
    this.held = this.waiting ? piece.subarray(spent.length) : undefined;
    if (this.waiting) this.transfer.wait('up', this.allowed);
  }

  private readonly written = (): void => {
    this.writing = false;
    if (!this.stopped) this.client.idleMs = 0;
    this.client.run(() => this.flow());
  };

  private readonly allowed = (): void => {
    this.waiting = false;
    this.client.run(() => this.flow());
  };
}
