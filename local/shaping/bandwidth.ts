import { KIB } from '../../shared/bytes.js';
import type { Cancel, Clock } from '../../shared/clock.js';
import { LeakyBucket } from '../../shared/leaky-bucket.js';
import { FairQueue, type Stream } from './fair-queue.js';

/** A stream's turn is TURN_MS at the full rate, or less so that all get one within ROUND_MS. */
const TURN_MS = 20;
const ROUND_MS = 100;

/** A turn is at least this large, unless the rate is too low to send it this often. */
const MIN_TURN_BYTES = KIB;
const MIN_TURN_MS = 50;

const CATCH_UP_MS = 250;

/** Turns are charged as they are spent, so saved turns are held to this much debt. */
const MAX_DEBT_MS = 100;

/** A share is one stream's claim on one bandwidth. */
export interface Share extends Stream {
  readonly bandwidth: Bandwidth;
  /** The bandwidth calls this when the turn of a queued share has come. */
  readonly wake: () => void;
  /** The stream may move this many more bytes in its current turn. */
  turnBytes: number;
}

/**
 * Shares one rate among streams, which take turns. Only bytes that move are charged, so what one
 * stream leaves goes to the others.
 */
export class Bandwidth {
  private readonly bucket = new LeakyBucket();
  private readonly queue = new FairQueue<Share>();
  private bytesPerMs = 0;
  private minTurnBytes = 0;
  private cancelTimer: Cancel | undefined;
  private usage = { bytes: 0, waitedMs: 0, users: 0 };
  /** This is set while any stream is queued. */
  private waitingSinceMs: number | undefined;

  constructor(private readonly clock: Clock) {}

  /** This must be called before any other method. */
  setRate(bytesPerSecond: number): this {
    const bytesPerMs = bytesPerSecond / 1000;
    if (bytesPerMs === this.bytesPerMs) return this;
    // Bytes that moved under a higher rate are not charged again at the lower one.
    this.bucket.scaleDebt(Math.min(1, this.bytesPerMs / bytesPerMs), this.clock.monotonicMs());
    this.bytesPerMs = bytesPerMs;
    this.minTurnBytes = Math.min(MIN_TURN_BYTES, Math.ceil(bytesPerMs * MIN_TURN_MS));
    return this;
  }

  /** Returns how many of `bytes` the share may move now, and charges nothing. */
  allow(share: Share, bytes: number, nowMs: number): number {
    if (!this.hasTurn(share, nowMs)) {
      if (this.queue.size > 0 || this.bucket.debtMs(nowMs) > 0) return 0;
      this.giveTurn(share);
    }
    // A turn may run slightly over, so that a tiny remainder needs no turn of its own.
    return bytes <= share.turnBytes + this.minTurnBytes / 2 ? bytes : share.turnBytes;
  }

  charge(share: Share, bytes: number, nowMs: number): void {
    share.turnBytes -= bytes;
    this.usage.bytes += bytes;
    this.bucket.charge(bytes / this.bytesPerMs, nowMs, CATCH_UP_MS);
  }

  hasTurn(share: Share, nowMs: number): boolean {
    return share.turnBytes >= this.minTurnBytes / 2 && this.bucket.debtMs(nowMs) <= MAX_DEBT_MS;
  }

  enqueue(share: Share): void {
    this.queue.add(share);
    this.usage.users = Math.max(this.usage.users, this.queue.userCount);
    if (!this.cancelTimer) this.schedule();
  }

  withdraw(share: Share): void {
    this.queue.remove(share);
    if (this.queue.size === 0) this.schedule();
  }

  /** Returns what moved since the last call, for how long streams waited, and how many users did. */
  takeUsage(nowMs: number): { bytes: number; waitedMs: number; users: number } {
    this.countWait(nowMs);
    const { usage } = this;
    this.usage = { bytes: 0, waitedMs: 0, users: this.queue.userCount };
    return usage;
  }

  isIdle(nowMs: number): boolean {
    return this.bucket.isIdle(nowMs);
  }

  private giveTurn(share: Share): void {
    const turnMs = Math.min(TURN_MS, ROUND_MS / (this.queue.size + 1));
    const turnBytes = Math.max(this.minTurnBytes, Math.floor(turnMs * this.bytesPerMs));
    const carriedBytes = Math.min(share.turnBytes, this.minTurnBytes >> 1);
    share.turnBytes = turnBytes + Math.max(carriedBytes, -(this.minTurnBytes >> 1));
  }

  private countWait(nowMs: number): void {
    this.usage.waitedMs += nowMs - (this.waitingSinceMs ?? nowMs);
    this.waitingSinceMs = this.queue.size > 0 ? nowMs : undefined;
  }

  private schedule(): void {
    const nowMs = this.clock.monotonicMs();
    this.countWait(nowMs);
    this.cancelTimer?.();
    this.cancelTimer = undefined;
    if (this.queue.size === 0) return;
    const debtMs = this.bucket.debtMs(nowMs);
    const serve = (): void => this.serve();
    // The debt is checked at least once a round, because the rate may have been raised.
    if (debtMs > 0)
      this.cancelTimer = this.clock.after(Math.ceil(Math.min(debtMs, ROUND_MS)), serve);
    else this.cancelTimer = soon(this.clock, serve);
  }

  private serve(): void {
    const nowMs = this.clock.monotonicMs();
    this.bucket.markActive(nowMs);
    while (this.bucket.debtMs(nowMs) <= 0) {
      const share = this.queue.next();
      if (!share) break;
      this.giveTurn(share);
      share.wake();
    }
    this.schedule();
  }
}

function soon(clock: Clock, task: () => void): Cancel {
  let wanted = true;
  clock.soon(() => wanted && task());
  return () => void (wanted = false);
}
