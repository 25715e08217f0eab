import type { Logger } from 'pino';
import { ACCOUNT } from '../../shared/accounts/counters.js';
import { MIB } from '../../shared/bytes.js';
import type { Clock } from '../../shared/clock.js';
import { invariant } from '../../shared/invariant.js';
import type { Report } from '../../shared/wire/fields.js';
import type { Ledger } from '../ledger/ledger.js';
import { unappliedPart } from '../ledger/unapplied.js';
import type { Leadership } from './leadership.js';
import type { Roster } from './roster.js';
import type { Session } from './session.js';

/** This is well above an agent's own window, and bounds the queue against an agent that ignores it. */
const MAX_UNANSWERED = 256;
/** When acknowledgements take this long, receipts let reports go on, so that limits still hold. */
const RECEIPT_AFTER_MS = 1000;
/** No receipts are given while this much waits for the disk. */
export const MAX_UNSTORED_BYTES = 128 * MIB;
const REPORT_OVERHEAD_BYTES = 512;

export interface ReportReceiverParts {
  readonly ledger: Ledger;
  readonly roster: Roster;
  readonly clock: Clock;
  readonly log: Logger;
  readonly leadership: () => Leadership;
}

/** The receiver applies agents' reports, and acknowledges each one when it would outlive this server. */
export class ReportReceiver {
  private unacknowledged = 0;

  constructor(private readonly parts: ReportReceiverParts) {}

  receive(session: Session, report: Report): void {
    const { ledger, roster, clock, log, leadership } = this.parts;
    const { reports, name: agent } = session;
    const { run, seq } = report;
    if (reports.arrived === reports.acknowledged) reports.waitingSinceMs = clock.monotonicMs();
    const unanswered = ++reports.arrived - Math.max(reports.acknowledged, reports.receipted);
    invariant(
      unanswered <= MAX_UNANSWERED,
      9,
      `more than ${MAX_UNANSWERED} unacknowledged reports`,
    );
    if (report.usage.length > 0 && ledger.journal.isTooOld(report)) {
      log.warn(
        { agent, run, seq },
        'a report is too old to tell whether it was counted; it is dropped',
      );
    }
    const before = ledger.journal.head;
    if (report.usage.some(({ unit }) => unit === ACCOUNT)) report.agent = roster.agentOf(agent);
    // A whole report that has come before is applied too, which notes whether it is still being merged.
    const part = unappliedPart(report, ledger.owned, ledger.journal.applied);
    if (part || ledger.journal.applied.has(run, seq)) ledger.apply(part ?? report);
    const position = ledger.journal.head;
    // A report that comes again does not move the journal.
    if (position > before) roster.traffic.get(agent)?.add(report);
    this.unacknowledged++;
    leadership().whenSafe(() => {
      invariant(ledger.journal.storedThrough >= position, 8, 'an acknowledgement before the disk');
      this.unacknowledged--;
      reports.acknowledged++;
      reports.waitingSinceMs = clock.monotonicMs();
      session.channel.send({ type: 'ack', run, seq });
    });
  }

  tick({ hello, reports, channel }: Session, nowMs: number): void {
    const answered = Math.max(reports.acknowledged, reports.receipted);
    if (!hello!.receipts || reports.arrived === answered) return;
    const { unstoredBytes } = this.parts.ledger.journal;
    if (unstoredBytes + this.unacknowledged * REPORT_OVERHEAD_BYTES >= MAX_UNSTORED_BYTES) return;
    if (nowMs - reports.waitingSinceMs < RECEIPT_AFTER_MS) return;
    channel.send({ type: 'received', reports: (reports.receipted = reports.arrived) });
  }
}
