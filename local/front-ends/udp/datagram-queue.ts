import { KIB, MIB } from '../../../shared/bytes.js';
import type { Direction } from '../../../shared/zone.js';
import type { Transfer } from '../../gate.js';
import type { DropReason } from './metrics.js';

export const MAX_QUEUE_BYTES = 256 * KIB;
export const MAX_QUEUED_BYTES = 32 * MIB;
const MAX_QUEUE_MS = 5000;
/** Each queued datagram counts as this much larger, so that empty ones are bounded too. */
const OVERHEAD_BYTES = 256;

/** Near a limit it takes a few grants, and a recall, to collect what other agents hold. */
const MAX_WAITS = 6;
/** After one datagram did not fit, those as large don't ask the master again for this long. */
const BACK_OFF_MS = 1000;
/** With this much left under every refusing limit, no other agent can use it up meanwhile. */
const AMPLE_BYTES = MIB;

/** A sink is the socket to which one direction of a session sends. */
export interface Sink {
  /** This returns why a datagram of this size could not be sent now, if there is a reason. */
  refuses(bytes: number): DropReason | undefined;
  send(payload: Buffer): void;
}

export interface QueueOwner {
  /** All queues of one proxy add what they hold to this count. */
  readonly memory: { queuedBytes: number };
  dropped(reason: DropReason): void;
  /** This counts bytes for which there is no grant, as `Gate.charge` does. */
  charge(direction: Direction, bytes: number): void;
  /** This runs a task so that an exception ends only the session. */
  guard(task: () => void): void;
}

interface Queued {
  readonly payload: Buffer;
  readonly sinceMs: number;
}

/**
 * This passes on one direction's datagrams in order. Each is charged whole, or dropped free of
 * charge.
 */
export class DatagramQueue {
  private readonly queued: Queued[] = [];
  private queuedBytes = 0;
  private path: { transfer: Transfer; sink: Sink } | undefined;
  private waiting = false;
  /** The first datagram has waited this often. */
  private waits = 0;
  private backOff = { bytes: 0, untilMs: 0 };

  constructor(
    private readonly owner: QueueOwner,
    private readonly direction: Direction,
  ) {}

  add(payload: Buffer): void {
    const { memory } = this.owner;
    const cost = payload.length + OVERHEAD_BYTES;
    // An empty queue always takes one datagram, so that slow sessions can't block the others.
    const full =
      this.queuedBytes + cost > MAX_QUEUE_BYTES || memory.queuedBytes + cost > MAX_QUEUED_BYTES;
    if (full && this.queued.length > 0) return this.owner.dropped('queue');
    this.queued.push({ payload, sinceMs: performance.now() });
    this.queuedBytes += cost;
    memory.queuedBytes += cost;
    this.drain();
  }

  start(transfer: Transfer, sink: Sink): void {
    this.path = { transfer, sink };
    this.drain();
  }

  /** This drops all that waits. Nothing is spent after this. */
  stop(reason: DropReason): void {
    this.path = undefined;
    while (this.queued.length > 0) this.drop(reason);
  }

  private drain(): void {
    while (this.path && !this.waiting && this.queued[0]) {
      const { transfer, sink } = this.path;
      const { payload, sinceMs } = this.queued[0];
      const bytes = payload.length;
      const fault = performance.now() - sinceMs > MAX_QUEUE_MS ? 'queue' : sink.refuses(bytes);
      if (fault) this.drop(fault);
      else if (bytes === 0 || transfer.spend(this.direction, bytes, true) > 0)
        sink.send(this.shift());
      else this.notCovered(transfer, sink, bytes);
    }
  }

  private notCovered(transfer: Transfer, sink: Sink, bytes: number): void {
    const nowMs = performance.now();
    if (nowMs < this.backOff.untilMs && bytes >= this.backOff.bytes) return this.drop('quota');
    if (this.waits++ < MAX_WAITS) {
      this.waiting = true;
      return transfer.wait(this.direction, this.resume);
    }
    // Grants stop at an `exhausted=` limit until it is reached, so one datagram has to cross it.
    if (transfer.standings().every(({ leftBytes }) => leftBytes >= AMPLE_BYTES)) {
      this.owner.charge(this.direction, bytes);
      return sink.send(this.shift());
    }
    this.backOff = { bytes, untilMs: nowMs + BACK_OFF_MS };
    this.drop('quota');
  }

  private readonly resume = (): void => {
    this.waiting = false;
    this.owner.guard(() => this.drain());
  };

  private drop(reason: DropReason): void {
    this.shift();
    this.owner.dropped(reason);
  }

  private shift(): Buffer {
    const { payload } = this.queued.shift()!;
    this.waits = 0;
    this.queuedBytes -= payload.length + OVERHEAD_BYTES;
    this.owner.memory.queuedBytes -= payload.length + OVERHEAD_BYTES;
    return payload;
  }
}
