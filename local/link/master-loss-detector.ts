/** A longer gap between two ticks is time in which this process was frozen. */
const LONGEST_GAP_MS = 250;

export interface LinkState {
  /** It is true once the agent has declared its grants on a link. */
  readonly linked: boolean;
  /** It is true while asks wait for this agent's own reports, and so have not reached the master. */
  readonly heldBack: boolean;
  readonly longestWaitMs: number;
}

/**
 * The detector decides when the master counts as lost. Time in which this process could not have
 * asked, or heard an answer, is left out. Otherwise a stall here would open the allowance while the
 * master is well.
 */
export class MasterLossDetector {
  private stalledMs = 0;
  private linkedAtMs: number;
  private heldBackAtMs = -Infinity;

  constructor(
    private readonly timeoutMs: number,
    private tickedAtMs: number,
  ) {
    this.linkedAtMs = tickedAtMs;
  }

  /** This must be called on every tick. */
  isLost(nowMs: number, { linked, heldBack, longestWaitMs }: LinkState): boolean {
    if (linked) this.linkedAtMs = nowMs;
    if (heldBack) this.heldBackAtMs = nowMs;
    const unansweredMs = Math.min(longestWaitMs, nowMs - this.heldBackAtMs);
    const waitedMs = Math.max(nowMs - this.linkedAtMs, unansweredMs);
    const gapMs = Math.max(0, nowMs - this.tickedAtMs - LONGEST_GAP_MS);
    this.tickedAtMs = nowMs;
    this.stalledMs = Math.min(waitedMs, this.stalledMs + gapMs);
    return waitedMs - this.stalledMs > this.timeoutMs;
  }
}
