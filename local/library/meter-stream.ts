import { Transform, type TransformCallback } from 'node:stream';
import type { Direction } from '../../shared/zone.js';
import type { Transfer } from '../gate.js';
import { CutError } from './api.js';
import { MeteredQueue } from './metered-queue.js';

const NOTHING = Buffer.alloc(0);

interface MeteredTransfer extends Pick<Transfer, 'spend' | 'wait'> {
  onEnd(listener: (error: Error) => void): () => void;
}

/** Passes on the bytes that a transfer pays for. After a cut it delivers those, and then fails. */
export class MeterStream extends Transform {
  private readonly queue: MeteredQueue;
  private readonly destinations = new Set<NodeJS.WritableStream>();
  private readonly stopListening: () => void;
  /** The stream will fail with this error. It is set when the transfer ends. */
  private failure: Error | undefined;
  private phase: 'passing' | 'emptying' | 'flushing' = 'passing';

  constructor(transfer: MeteredTransfer, direction: Direction) {
    super();
    this.queue = new MeteredQueue(transfer, direction, () => {});
    this.stopListening = transfer.onEnd((error) => {
      this.failure = error;
      this.queue.close(error);
      // An idle stream is cut too, but not one that has passed on all that it will ever get.
      if (error instanceof CutError && !this.writableEnded) this.fail();
    });
  }

  override _transform(chunk: Buffer, _encoding: string, done: TransformCallback): void {
    if (this.failure) return this.fail();
    this.queue.add({
      bytes: chunk.length,
      deliver: (start, end) => {
        const room = end === start || this.push(chunk.subarray(start, end));
        if (end === chunk.length) done();
        return room;
      },
      drop: () => this.fail(),
    });
  }

  override _read(size: number): void {
    this.queue.drained();
    super._read(size);
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    this.stopListening();
    this.queue.close(error ?? new Error('The meter was destroyed.'));
    done(error);
  }

  override pipe<T extends NodeJS.WritableStream>(destination: T, options?: { end?: boolean }): T {
    this.destinations.add(destination);
    return super.pipe(destination, options);
  }

  override unpipe(destination?: NodeJS.WritableStream): this {
    if (destination) this.destinations.delete(destination);
    else this.destinations.clear();
    return super.unpipe(destination);
  }

  override read(size?: number): unknown {
    if (this.phase === 'emptying') setImmediate(() => this.failOnceEmpty());
    return super.read(size);
  }

  private fail(): void {
    if (this.phase !== 'passing') return;
    this.phase = 'emptying';
    setImmediate(() => this.failOnceEmpty());
  }

  /** Failing discards what this stream and its destinations buffer, so they are flushed first. */
  private failOnceEmpty(): void {
    if (this.phase !== 'emptying' || this.destroyed || this.readableLength > 0) return;
    this.phase = 'flushing';
    let unflushed = this.destinations.size + 1;
    const flushed = (): void => {
      if (--unflushed === 0) this.destroy(this.failure);
    };
    for (const destination of this.destinations) destination.write(NOTHING, flushed);
    flushed();
  }
}
