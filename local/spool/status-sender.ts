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

/** Tells the master through when this agent has reported everything, and what is wrong with it. */
export class StatusSender {
  readonly warnings = new Map<string, string>();
  zones: number[] = [];
  /** What the master may be told on the current link. */
  progress: Progress | undefined;

  private send: ((message: FromAgent) => void) | undefined;
  private sentAtMs = -Infinity;
  /** When a log was last seen to be behind, and the time of the line that showed it. */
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
    });
  }

  /** `send` is undefined without a link, and for a master that takes no status. */
  setLink(send: ((message: FromAgent) => void) | undefined): void {
    this.send = send;
    this.sentAtMs = -Infinity;
    this.progress = undefined;
  }

  /** A front end has charged bytes that moved a while ago, so later ones may still be unread. */
  noteOldLine(lineMs: number): void {
    this.behind = { seenAtMs: this.clock.monotonicMs(), lineMs };
  }

  tick(): void {
    const nowMs = this.clock.monotonicMs();
    if (!this.send || nowMs - this.sentAtMs < SEND_EVERY_MS) return;
    this.sentAtMs = nowMs;
    const warnings = [...this.warnings.values()]
      .slice(0, MAX_WARNINGS)
      .map((sentence) => sentence.slice(0, MAX_WARNING_LENGTH).toWellFormed());
    this.send({ type: 'status', progress: this.progress, warnings, zones: this.zones });
  }
}
