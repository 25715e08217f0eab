import { PARTITIONS, type PartitionSet } from '../../shared/partitions.js';
import type { Report } from '../../shared/wire/fields.js';
import { partOf } from '../../shared/report-parts.js';
import type { MasterLink } from '../link/master-links.js';
import type { Spool, SpooledReport } from './spool.js';
import type { UsageBatch } from './usage-batch.js';

/** At most this many reports are out on a link with neither an acknowledgement nor a receipt. */
const WINDOW_REPORTS = 128;

/** This says how far the spool has gone out on one link. */
interface Cursor {
  /** The last report that has gone out, or had nothing for this link, has this position. */
  position: number;
  /** These reports await their acknowledgements, which come in order. */
  readonly unacknowledged: { position: number; run: string; seq: number }[];
  /** These two count reports, from the start of the link. */
  sent: number;
  received: number;
  /** The reports of this run from `from` to `seq` had nothing for this link. */
  skipped: { run: string; from: number; seq: number } | undefined;
}

/** The outbox sends the spool's reports in order. A report goes once every partition has it. */
export class Outbox {
  /** The totals include reports that are acknowledged and not deleted yet. */
  private stored: ReturnType<Spool['reportTotals']>;
  /** Each partition has acknowledged the reports up to its position here. */
  private readonly acknowledged = Array<number>(PARTITIONS).fill(0);
  private deletedThrough = 0;
  private readonly cursors = new Map<MasterLink, Cursor>();

  constructor(private readonly spool: Spool) {
    this.stored = spool.reportTotals();
  }

  get links(): Iterable<MasterLink> {
    return this.cursors.keys();
  }

  get linked(): boolean {
    return this.cursors.size > 0;
  }

  get unacknowledged(): number {
    return Math.min(this.stored.count, this.stored.lastPosition - this.acknowledgedThrough);
  }

  get lastPosition(): number {
    return this.stored.lastPosition;
  }

  get bytes(): number {
    return this.stored.bytes;
  }

  get hasAcknowledged(): boolean {
    return this.acknowledgedThrough > this.deletedThrough;
  }

  isCaughtUp(link: MasterLink): boolean {
    return this.cursors.get(link)?.position === this.stored.lastPosition;
  }

  addLink(link: MasterLink): void {
    const positions = link.partitions.numbers.map((partition) => this.acknowledged[partition]!);
    const position = Math.min(this.stored.lastPosition, ...positions);
    this.cursors.set(link, {
      position,
      unacknowledged: [],
      sent: 0,
      received: 0,
      skipped: undefined,
    });
  }

  removeLink(link: MasterLink): void {
    this.cursors.delete(link);
  }

  /** A master stores reports in order, so an acknowledgement also holds for all before it. */
  acknowledge(link: MasterLink, run: string, seq: number): void {
    const cursor = this.cursors.get(link);
    if (!cursor) return;
    const { unacknowledged } = cursor;
    unacknowledged.splice(
      0,
      unacknowledged.findIndex((one) => one.seq === seq && one.run === run) + 1,
    );
    this.noteAcknowledged(link.partitions, cursor);
  }

  /** The master counts so many reports of this link. They stay on disk until acknowledged. */
  noteReceived(link: MasterLink, reports: number): void {
    const cursor = this.cursors.get(link);
    if (cursor) cursor.received = reports;
  }

  /**
   * Inside a transaction, adds the reports of these batches and deletes the acknowledged ones. The
   * result must be called once the transaction has committed, and gives the new reports.
   */
  write(batches: readonly UsageBatch[], recount: boolean): () => SpooledReport[] {
    const { spool, acknowledgedThrough } = this;
    let { count, bytes, lastPosition } = this.stored;
    for (const dropped of this.hasAcknowledged ? spool.dropReports(acknowledgedThrough) : []) {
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
      this.deletedThrough = acknowledgedThrough;
      this.stored = { ...totals, lastPosition };
      return fresh;
    };
  }

  /** This sends what the windows have room for. `fresh` were saved just now, and need not be read back. */
  send(fresh: readonly SpooledReport[] = []): void {
    for (const [link, cursor] of this.cursors) {
      if (this.isCaughtUp(link)) continue;
      const answered = Math.max(cursor.sent - cursor.unacknowledged.length, cursor.received);
      const room = WINDOW_REPORTS - cursor.sent + answered;
      if (room <= 0) continue;
      const freshAreNext = fresh[0]?.position === cursor.position + 1;
      const next = freshAreNext
        ? fresh.slice(0, room)
        : this.spool.reportsAfter(cursor.position, room);
      cursor.position = next.length < room ? this.stored.lastPosition : next.at(-1)!.position;
      for (const { position, report } of next) {
        const part = link.partitions.isAll ? report : partFor(link.partitions, cursor, report);
        if (!part) continue;
        cursor.sent++;
        cursor.unacknowledged.push({ position, run: part.run, seq: part.seq });
        link.send(part);
      }
      this.noteAcknowledged(link.partitions, cursor);
    }
  }

  private get acknowledgedThrough(): number {
    return Math.min(...this.acknowledged);
  }

  private noteAcknowledged({ numbers }: PartitionSet, { position, unacknowledged }: Cursor): void {
    const through = unacknowledged.length > 0 ? unacknowledged[0]!.position - 1 : position;
    for (const one of numbers) this.acknowledged[one] = Math.max(this.acknowledged[one]!, through);
  }
}

/** An empty part is not sent. The next one says so, which keeps the master's record of the run short. */
function partFor(partitions: PartitionSet, cursor: Cursor, report: Report): Report | undefined {
  const { run, seq } = report;
  const { skipped } = cursor;
  const from = skipped?.run === run && skipped.seq === seq - 1 ? skipped.from : undefined;
  const part = partOf(report, partitions);
  cursor.skipped = part.usage.length === 0 ? { run, from: from ?? seq, seq } : undefined;
  return cursor.skipped ? undefined : { ...part, from };
}
