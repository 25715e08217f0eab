/** After a longer pause the user counts as idle, and may not make up for the unused time. */
const IDLE_MS = 100;

/**
 * The bucket's level is kept as the time at which it will be empty. Costs add up exactly, so late
 * timers and rounding never drift the rate.
 */
export class LeakyBucket {
  private busyUntilMs = -Infinity;
  private activeAtMs = -Infinity;

  /** Returns the time until the bucket is empty, which is zero or less if it is empty now. */
  debtMs(nowMs: number): number {
    return this.busyUntilMs - nowMs;
  }

  /** While demand is unbroken, up to `catchUpMs` of time that went unused can still be used. */
  charge(costMs: number, nowMs: number, catchUpMs: number): void {
    const earliestMs = this.isIdle(nowMs) ? nowMs : nowMs - catchUpMs;
    this.busyUntilMs = Math.max(this.busyUntilMs, earliestMs) + costMs;
    this.activeAtMs = nowMs;
  }

  refund(costMs: number): void {
    this.busyUntilMs -= costMs;
  }

  /** Records that a stream has been waiting until now, so the pause does not count as idle. */
  markActive(nowMs: number): void {
    this.activeAtMs = nowMs;
  }

  scaleDebt(factor: number, nowMs: number): void {
    if (this.busyUntilMs > nowMs) this.busyUntilMs = nowMs + this.debtMs(nowMs) * factor;
  }

  /** The bucket's rate has grown, and `added` is the fraction of it that came with `debtMs`. */
  blend(added: number, debtMs: number, nowMs: number): void {
    const blendedMs = Math.max(0, this.debtMs(nowMs)) * (1 - added) + debtMs * added;
    if (blendedMs > 0) this.busyUntilMs = nowMs + blendedMs;
  }

  /** An idle bucket behaves like a new one, so it may be forgotten. */
  isIdle(nowMs: number): boolean {
    return nowMs - Math.max(this.busyUntilMs, this.activeAtMs) > IDLE_MS;
  }
}
