import type { Cancel, Clock } from '../../shared/clock.js';
import { LeakyBucket } from '../../shared/leaky-bucket.js';

/**
 * Node takes requests from the kernel in batches, so their true spacing is lost. Above this rate
 * that would refuse evenly spaced requests, and the bucket makes up for the last BATCH_MS.
 */
const EXACT_UP_TO_PER_SECOND = 100;
const BATCH_MS = 50;

/** Sums of intervals such as 1000/3 ms are not exact. */
const ROUNDING_MS = 1e-4;

/** This is the leaky bucket of nginx's `limit_req`, with the queue of requests that it delays. */
export class RequestBucket {
  /** A retired bucket counts no more requests, and only lets those in its queue go. */
  retired = false;
  private readonly bucket = new LeakyBucket();
  private readonly queue = new Set<() => void>();
  private intervalMs = 0;
  private catchUpMs = 0;
  private cancelTimer: Cancel | undefined;

  constructor(
    private readonly clock: Clock,
    debtMs = 0,
  ) {
    if (debtMs > 0) this.bucket.blend(1, debtMs, clock.monotonicMs());
  }

  /** This must be called before any request is counted. Queued requests move on at the new rate. */
  setRate(perSecond: number, fraction = 1): this {
    const intervalMs = 1000 / (perSecond * fraction);
    if (intervalMs === this.intervalMs) return this;
    if (this.intervalMs > 0) {
      this.bucket.scaleDebt(intervalMs / this.intervalMs, this.clock.monotonicMs());
    }
    this.intervalMs = intervalMs;
    this.catchUpMs = perSecond > EXACT_UP_TO_PER_SECOND || fraction < 1 ? BATCH_MS : 0;
    this.schedule();
    return this;
  }

  retire(): this {
    this.retired = true;
    return this;
  }

  debtMs(nowMs: number): number {
    return Math.max(0, this.bucket.debtMs(nowMs));
  }

  /** Returns the time until a request would fit within `burst`, or zero if it does now. */
  fullForMs(burst: number, nowMs: number): number {
    const excessMs = this.bucket.debtMs(nowMs) - burst * this.intervalMs;
    return excessMs > ROUNDING_MS ? excessMs : 0;
  }

  /** Counts a request. Returns true if it joined the queue, in which case `release` comes later. */
  count(nowMs: number, release: (() => void) | undefined): boolean {
    const early = this.queue.size > 0 || this.fullForMs(0, nowMs) > 0;
    this.bucket.charge(this.intervalMs, nowMs, this.catchUpMs);
    if (!early || !release) return false;
    this.queue.add(release);
    if (!this.cancelTimer) this.schedule();
    return true;
  }

  /** Gives a waiting request's place back. Those behind it move up. */
  withdraw(release: () => void): void {
    if (!this.queue.delete(release)) return;
    this.bucket.refund(this.intervalMs);
    if (this.queue.size === 0) this.schedule();
  }

  isIdle(nowMs: number): boolean {
    return this.bucket.isIdle(nowMs);
  }

  /** Each queued request has added an interval to the debt, which the first need not wait for. */
  private firstDueInMs(): number {
    return this.fullForMs(this.queue.size, this.clock.monotonicMs());
  }

  private schedule(): void {
    this.cancelTimer?.();
    this.cancelTimer = undefined;
    if (this.queue.size === 0) return;
    const delayMs = Math.ceil(this.firstDueInMs() - ROUNDING_MS);
    this.cancelTimer = this.clock.after(Math.max(0, delayMs), () => {
      for (const release of this.queue) {
        if (this.firstDueInMs() > 0) break;
        this.queue.delete(release);
        release();
      }
      this.schedule();
    });
  }
}
