import type { Clock } from '../../shared/clock.js';
import { MAX_WARNING_LENGTH, MAX_WARNINGS, type Progress } from '../../shared/wire/agent.js';
import type { MasterLink } from '../link/master-links.js';
import type { Outbox } from './outbox.js';
import type { Reporter } from './reporter.js';

const SEND_EVERY_MS = 1000;
/** For this long after its start, or after a line that is this old, an agent may be behind in a log. */
export const LOG_LAG_MS = 2000;
/** Two runs may date one line this far apart. */
const DATING_ERROR_MS = 50;

interface LinkStatus {
  /** This progress holds only on its link, which has carried the reports that it covers. */
  progress: Progress | undefined;
  hasNewLines: boolean;
  sentAtMs: number;
  everyMs: number;
}

/** A status tells the master through when this agent has reported everything, and what is wrong. */
export class StatusSender {
  readonly warnings = new Map<string, string>();
  zones: number[] = [];
  private readonly links = new Map<MasterLink, LinkStatus>();
  private followsLog = false;
  /** All masters have acknowledged every byte from before this time. */
  private storedMs: number | null = null;
  /** This time is the next, once the reports up to its position are acknowledged. */
  private awaited: { throughMs: number; position: number } | undefined;
  /** A log was last seen to be behind at `seenAtMs`, and its last line is dated `lineMs`. */
  private behind: { seenAtMs: number; lineMs: number | undefined };

  constructor(
    reporter: Reporter,
    private readonly clock: Clock,
  ) {
    this.behind = { seenAtMs: clock.monotonicMs(), lineMs: undefined };
    reporter.on('sent', (link) => {
      const status = this.links.get(link);
      const isBehind = clock.monotonicMs() - this.behind.seenAtMs < LOG_LAG_MS;
      const throughMs = isBehind ? this.behind.lineMs : reporter.time.nowMs();
      if (!status || throughMs === undefined) return;
      status.progress = { throughMs: Math.floor(throughMs), state: reporter.state };
      if (link.welcome.assignment)
        status.progress.storedMs = this.noteStored(reporter.outbox, status.progress.throughMs);
      // If an older copy of the state comes back, only this tells it which lines have been counted.
      if (status.hasNewLines) this.sendStatus(link, status);
      status.hasNewLines = false;
    });
  }

  linked(link: MasterLink): void {
    this.links.set(link, {
      progress: undefined,
      hasNewLines: this.followsLog,
      sentAtMs: -Infinity,
      everyMs: SEND_EVERY_MS,
    });
  }

  pace(link: MasterLink, everyMs = SEND_EVERY_MS): void {
    const status = this.links.get(link);
    if (status) status.everyMs = everyMs;
  }

  unlinked(link: MasterLink): void {
    this.links.delete(link);
  }

  /** After a line that was logged a while ago, later ones may still be unread. */
  noteLine(lineMs: number, ageMs: number): void {
    this.followsLog = true;
    for (const status of this.links.values()) status.hasNewLines = true;
    this.behind.lineMs = lineMs + Math.min(ageMs, DATING_ERROR_MS);
    if (ageMs > LOG_LAG_MS) this.behind.seenAtMs = this.clock.monotonicMs();
  }

  /** A proxy may go on logging after the agent has stopped, so more reports may follow. */
  leaveFields(link: MasterLink): { progress: Progress | undefined; mayOwe: boolean } {
    return { progress: this.links.get(link)?.progress, mayOwe: this.followsLog };
  }

  tick(): void {
    for (const [link, status] of this.links) {
      if (this.clock.monotonicMs() - status.sentAtMs >= status.everyMs)
        this.sendStatus(link, status);
    }
  }

  private noteStored({ lastPosition, unacknowledged }: Outbox, throughMs: number): number | null {
    if (unacknowledged === 0) this.awaited = undefined;
    this.awaited ??= { throughMs, position: lastPosition };
    if (this.awaited.position <= lastPosition - unacknowledged) {
      this.storedMs = this.awaited.throughMs;
      this.awaited = { throughMs, position: lastPosition };
    }
    return this.storedMs;
  }

  private sendStatus(link: MasterLink, status: LinkStatus): void {
    // A master of 0.2.0 names no days, and takes no status.
    if (!link.welcome.days) return;
    status.sentAtMs = this.clock.monotonicMs();
    const warnings = [...this.warnings.values()]
      .slice(0, MAX_WARNINGS)
      .map((sentence) => sentence.slice(0, MAX_WARNING_LENGTH).toWellFormed());
    link.send({ type: 'status', progress: status.progress, warnings, zones: this.zones });
  }
}
