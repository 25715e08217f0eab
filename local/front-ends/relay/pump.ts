import type { Socket } from 'node:net';
import type { Direction } from '../../../shared/zone.js';
import type { Transfer } from '../../gate.js';
import { ignoreError, type Client } from './client.js';
import { readDirectly, writeDirectly } from './direct.js';
import {
  addToBacklog,
  borrowBuffer,
  lastRead,
  readAfter,
  returnBuffer,
  smallRead,
} from './read-buffers.js';

/** A sink that takes this long over one write counts as slow for the next `SLOW_READS` reads. */
const SLOW_WRITE_MS = 10;
const SLOW_READS = 128;

/** Moves one direction of a tunnel, a read at a time, and exactly as far as the gate allows. */
export class Pump {
  /** This socket replaces the one that was given. */
  readonly source: Socket;
  /** Grows whenever bytes move. */
  moves = 0;
  /** No time-out runs while this is true, because the gate holds bytes back. */
  waiting = false;
  private readonly direct: boolean;
  private sink!: Socket;
  /** Bytes that were read directly and are not yet spent. A stream keeps such bytes itself. */
  private held: Buffer | undefined;
  /** The pooled buffer that holds the write in progress, and goes back to the pool after it. */
  private pooled: Buffer | undefined;
  private writing = false;
  private stopped = false;
  private nextRead = smallRead;
  private writeBeganMs = 0;
  private slowReadsLeft = 0;
  private backlogBytes = 0;

  constructor(
    source: Socket,
    private readonly direction: Direction,
    private readonly transfer: Transfer,
    private readonly client: Client,
  ) {
    const moved = readDirectly(source, {
      buffer: () => this.nextRead,
      callback: (length) => {
        client.run(() => this.readDirectly(length));
        // Returning false pauses the source. A stopped pump reads on, and drops the bytes.
        return this.stopped || !this.blocked;
      },
    });
    this.direct = moved !== undefined;
    this.source = (moved?.socket ?? source).on('error', ignoreError);
    this.held = moved?.early;
  }

  /** Starts moving. When the source ends, so does `sink`, and the other direction goes on. */
  start(sink: Socket): void {
    this.sink = sink;
    if (this.source.readableEnded) return void sink.end();
    this.source.on('end', () => void (this.stopped || sink.end()));
    if (!this.direct) this.source.on('readable', this.flow);
    this.flow();
  }

  /** What was spent is still written. Whatever is read from now on is dropped. */
  stop(): void {
    this.stopped = true;
    this.held = undefined;
    this.nextRead = readAfter(this.nextRead, 0, 0);
    this.setBacklog(0);
    this.source.off('readable', this.flow).pause();
  }

  private get blocked(): boolean {
    return this.waiting || this.writing || this.stopped || !this.sink.writable;
  }

  private readonly flow = (): void => {
    while (!this.blocked) {
      const chunk = this.direct ? this.held : (this.source.read() as Buffer | null);
      this.held = undefined;
      if (chunk) {
        this.move(chunk, false);
        continue;
      }
      this.setBacklog(0);
      if (this.direct) this.source.resume();
      return;
    }
  };

  private readDirectly(length: number): void {
    if (this.stopped) return;
    const sent = this.sink.writable ? this.move(lastRead(length), true) : 0;
    const readBytes = this.waiting || this.stopped ? 0 : length;
    if (this.slowReadsLeft > 0) this.slowReadsLeft--;
    this.nextRead = readAfter(this.nextRead, readBytes, sent, this.slowReadsLeft > 0);
  }

  /** Gives the number of bytes that the sink took at once. */
  private move(chunk: Buffer, borrowed: boolean): number {
    const spent = this.transfer.spend(this.direction, chunk.length);
    const whole = spent === chunk.length;
    const sent = spent > 0 ? writeDirectly(this.sink, whole ? chunk : chunk.subarray(0, spent)) : 0;
    if (spent > 0) this.moves++;
    if (sent === chunk.length) return sent;

    const rest = borrowed ? this.copy(chunk.subarray(sent), whole) : chunk.subarray(sent);
    this.setBacklog((this.pooled ?? rest).length);
    if (sent < spent) {
      this.writing = true;
      this.writeBeganMs = performance.now();
      this.sink.write(rest.subarray(0, spent - sent), this.written);
    }
    if (whole) return sent;
    this.waiting = true;
    if (this.direct) this.held = rest.subarray(spent - sent);
    else this.source.unshift(rest.subarray(spent - sent));
    this.transfer.wait(this.direction, this.allowed);
    return sent;
  }

  /** A pooled buffer is returned after one write, so it can hold only bytes that are `allSpent`. */
  private copy(bytes: Buffer, allSpent: boolean): Buffer {
    this.pooled = allSpent ? borrowBuffer(bytes.length) : undefined;
    return this.pooled?.subarray(0, bytes.copy(this.pooled)) ?? Buffer.from(bytes);
  }

  private readonly written = (): void => {
    if (this.pooled) returnBuffer(this.pooled);
    this.pooled = undefined;
    this.writing = false;
    if (performance.now() - this.writeBeganMs > SLOW_WRITE_MS) this.slowReadsLeft = SLOW_READS;
    this.moves++;
    this.client.run(this.flow);
  };

  private readonly allowed = (): void => {
    this.waiting = false;
    this.client.run(this.flow);
  };

  private setBacklog(bytes: number): void {
    addToBacklog(bytes - this.backlogBytes);
    this.backlogBytes = bytes;
  }
}
