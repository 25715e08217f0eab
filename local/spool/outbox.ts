import type { Report } from '../../shared/wire/fields.js';
import type { Spool, SpooledReport } from './spool.js';
import type { UsageBatch } from './usage-batch.js';

/** At most this many reports are out with neither an acknowledgement nor a receipt. */
const WINDOW_REPORTS = 128;

interface Link {
  readonly send: (report: Report) => void;
  /** The last report that has gone out has this position. */
  position: number;
  /** These three count reports, from the start of the link. */
  sent: number;
  acknowledged: number;
  received: number;
}

/** The outbox sends the spool's reports in order, and knows which are acknowledged. */
export class Outbox {
  /** The totals include reports that are acknowledged and not deleted yet. */
  private stored: ReturnType<Spool['reportTotals']>;
  private readonly acknowledged = new Map<string, { run: string; seq: number }>();
  private link: Link | undefined;

  constructor(private readonly spool: Spool) {
    this.stored = spool.reportTotals();
  }

  get linked(): boolean {
    return this.link !== undefined;
  }

  get caughtUp(): boolean {
    return this.link?.position === this.stored.lastPosition;
  }

  get unacknowledged(): number {
    return this.stored.count - this.acknowledged.size;
  }

  get bytes(): number {
    return this.stored.bytes;
  }

  get hasAcknowledged(): boolean {
    return this.acknowledged.size > 0;
  }

  setLink(send: Link['send'] | undefined): void {
    this.link = send && { send, position: 0, sent: 0, acknowledged: 0, received: 0 };
  }

  acknowledge(run: string, seq: number): void {
    const { link } = this;
    if (!link || link.acknowledged === link.sent) return;
    link.acknowledged++;
    this.acknowledged.set(`${seq} ${run}`, { run, seq });
  }

  /** The master counts so many reports of this link. They stay on disk until acknowledged. */
  noteReceived(reports: number): void {
    if (this.link) this.link.received = reports;
  }

  /**
   * Inside a transaction, adds the reports of these batches and deletes the acknowledged ones. The
   * result must be called once the transaction has committed, and gives the new reports.
   */
  write(batches: readonly UsageBatch[], recount: boolean): () => SpooledReport[] {
    const { spool } = this;
    let { count, bytes, lastPosition } = this.stored;
    for (const { run, seq } of this.acknowledged.values()) {
      const dropped = spool.dropReport(run, seq);
      if (dropped === undefined) continue;
      count--;
      bytes -= dropped;
    }
    const fresh: SpooledReport[] = [];
    for (const batch of batches) {
      for (const report of batch.reports()) {
        fresh.push({ position: ++lastPosition, report });
        count++;
        bytes += spool.putReport(fresh.at(-1)!, batch.identity.timesConfirmed);
      }
    }
    const totals = recount ? spool.reportTotals() : { count, bytes };
    return () => {
      this.acknowledged.clear();
      this.stored = { ...totals, lastPosition };
      return fresh;
    };
  }

  /** This sends what the window has room for. `fresh` were saved just now, and need not be read back. */
  send(fresh: readonly SpooledReport[] = []): void {
    const { link } = this;
    if (!link || this.caughtUp) return;
    const room = WINDOW_REPORTS - link.sent + Math.max(link.acknowledged, link.received);
    if (room <= 0) return;
    const freshAreNext = fresh[0]?.position === link.position + 1;
    const next = freshAreNext ? fresh.slice(0, room) : this.spool.reportsAfter(link.position, room);
    link.position = next.length < room ? this.stored.lastPosition : next.at(-1)!.position;
    for (const { report } of next) {
      if (this.acknowledged.has(`${report.seq} ${report.run}`)) continue;
      link.sent++;
      link.send(report);
    }
  }
}
