/** A longer gap between two looks is time in which this process stood still. */
const LONGEST_GAP_MS = 250;

/**
 * Decides when the master counts as lost. Time in which this process could not have heard an answer
 * is left out, or a stall here would open the outage allowance while the master is well.
 */
export class MasterLossDetector {
  private stalledMs = 0;

  constructor(
    private readonly timeoutMs: number,
    private lookedAtMs: number,
  ) {}

  /** To be asked on every tick, with the length of the longest wait. */
  isSpent(nowMs: number, waitedMs: number): boolean {
    const gapMs = Math.max(0, nowMs - this.lookedAtMs - LONGEST_GAP_MS);
    this.lookedAtMs = nowMs;
    this.stalledMs = Math.min(waitedMs, this.stalledMs + gapMs);
    return waitedMs - this.stalledMs > this.timeoutMs;
  }
}
