import { KIB } from '../../shared/bytes.js';
import type { Direction } from '../../shared/zone.js';
import type { Transfer } from '../gate.js';

/** A large write is paid for piece by piece, so a client that leaves owes only what was sent. */
const MAX_PIECE_BYTES = 64 * KIB;

/** A chunk is one write that has to be charged before it is passed on. */
export interface Chunk {
  readonly bytes: number;
  /** Passes on the bytes from `start` to `end`. False says that the receiver is full. */
  deliver(start: number, end: number): boolean;
  /** The queue calls this instead of the last `deliver` when the rest will never move. */
  drop?(error: Error): void;
}

/** Passes chunks on in order, as fast as both the transfer and the receiver allow. */
export class MeteredQueue {
  private readonly chunks: Chunk[] = [];
  private sentBytes = 0;
  private state: 'open' | 'moving' | 'waiting' | 'full' | 'closed' = 'open';

  /** `onReady` is called when a queue that was not `ready` has become so. */
  constructor(
    private readonly transfer: Pick<Transfer, 'spend' | 'wait'>,
    private readonly direction: Direction,
    private readonly onReady: () => void,
  ) {}

  /** The queue is ready when it holds nothing back and the receiver has room. */
  get ready(): boolean {
    return this.state === 'open';
  }

  add(chunk: Chunk): void {
    this.chunks.push(chunk);
    if (this.state === 'open') this.move();
  }

  /** After `deliver` has returned false, the caller must call this once the receiver has room. */
  drained(): void {
    if (this.state === 'full') this.reopen();
  }

  /** Nothing may be added after this. */
  close(error: Error): void {
    this.state = 'closed';
    for (const chunk of this.chunks.splice(0)) chunk.drop?.(error);
  }

  private reopen(): void {
    this.move();
    if (this.ready) this.onReady();
  }

  private move(): void {
    this.state = 'moving';
    try {
      while (this.state === 'moving' && this.chunks[0]) this.movePiece(this.chunks[0]);
    } finally {
      // `deliver` may throw for the application's own mistakes, such as a bad status code.
      if (this.state === 'moving') this.state = 'open';
    }
  }

  private movePiece(chunk: Chunk): void {
    const start = this.sentBytes;
    const wanted = Math.min(chunk.bytes - start, MAX_PIECE_BYTES);
    const given = wanted > 0 ? this.transfer.spend(this.direction, wanted) : 0;
    const last = start + given === chunk.bytes;
    this.sentBytes = last ? 0 : start + given;
    if (last) this.chunks.shift();
    const room = given > 0 || last ? chunk.deliver(start, start + given) : true;
    if (this.state !== 'moving') return;
    if (!room) this.state = 'full';
    else if (given < wanted) {
      this.state = 'waiting';
      this.transfer.wait(this.direction, () => this.state === 'waiting' && this.reopen());
    }
  }
}
