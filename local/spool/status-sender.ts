import type { Clock } from '../../shared/clock.js';
import {
  MAX_WARNING_LENGTH,
  MAX_WARNINGS,
  type FromAgent,
  type Progress,
} from '../../shared/wire/agent.js';
import type { Reporter } from './reporter.js';

const SEND_EVERY_MS = 1000;
/** For this long after its start, or after a line that is this old, an agent may be behind in a log. */
export const LOG_LAG_MS = 2000;
/** Two runs may date one line this far apart. */
const DATING_ERROR_MS = 50;

/** A status tells the master through when this agent has reported everything, and what is wrong. */
export class StatusSender {
  readonly warnings = new Map<string, string>();
  zones: number[] = [];
  /** This progress holds only on the current link, which has carried the reports that it covers. */
  private progress: Progress | undefined;
  private followsLog = false;
  private hasNewLines = false;
  private send: ((message: FromAgent) => void) | undefined;
  private sentAtMs = -Infinity;
  /** A log was last seen to be behind at `seenAtMs`, and its last line is dated `lineMs`. */
  private behind: { seenAtMs: number; lineMs: number | undefined };

  constructor(
    reporter: Reporter,
    private readonly clock: Clock,
  ) {
    this.behind = { seenAtMs: clock.monotonicMs(), lineMs: undefined };
    reporter.on('sent', () => {
      const isBehind = clock.monotonicMs() - this.behind.seenAtMs < LOG_LAG_MS;
      const throughMs = isBehind ? this.behind.lineMs : reporter.time.nowMs();
      if (throughMs === undefined) return;
      this.progress = { throughMs: Math.floor(throughMs), state: reporter.state };
      // If an older copy of the state comes back, only this tells it which lines have been counted.
      if (this.hasNewLines) this.sendStatus();
      this.hasNewLines = false;
    });
  }

  /** `send` is undefined without a link, and for a master that takes no status. */
  setLink(send: ((message: FromAgent) => void) | undefined): void {
    this.send = send;
    this.sentAtMs = -Infinity;
    this.progress = undefined;
  }

  /** After a line that was logged a while ago, later ones may still be unread. */
  noteLine(lineMs: number, ageMs: number): void {
    this.followsLog = this.hasNewLines = true;
    this.behind.lineMs = lineMs + Math.min(ageMs, DATING_ERROR_MS);
    if (ageMs > LOG_LAG_MS) this.behind.seenAtMs = this.clock.monotonicMs();
  }

  /** A proxy may go on logging after the agent has stopped, so more reports may follow. */
  leaveFields(): { progress: Progress | undefined; mayOwe: boolean } {
    return { progress: this.progress, mayOwe: this.followsLog };
  }

  tick(): void {
    if (this.clock.monotonicMs() - this.sentAtMs >= SEND_EVERY_MS) this.sendStatus();
  }

  private sendStatus(): void {
    if (!this.send) return;
    this.sentAtMs = this.clock.monotonicMs();
    const warnings = [...this.warnings.values()]
      .slice(0, MAX_WARNINGS)
      .map((sentence) => sentence.slice(0, MAX_WARNING_LENGTH).toWellFormed());
    this.send({ type: 'status', progress: this.progress, warnings, zones: this.zones });
  }
}
