import { coalesced, type Clock } from '../../shared/clock.js';
import { inPieces } from '../../shared/collections.js';
import { invariant } from '../../shared/invariant.js';
import type { Ask, Release } from '../../shared/wire/agent.js';
import { MAX_ROWS } from '../../shared/wire/fields.js';
import type { MasterLink } from '../link/master-links.js';
import type { Reporter } from '../spool/reporter.js';

type Item = Ask | Release;

/** When this many items wait for reports, the link starts afresh and a declaration replaces them. */
const MAX_WAITING = 1_000_000;

/**
 * The queue sends asks and releases on one link, many to a message. One that speaks of spent bytes
 * waits for their report, because the master would otherwise grant those bytes again. The queue lasts
 * from the link's declaration to its end.
 */
export class RequestQueue {
  /** An item waits for its batch to be saved, then for its reports to be sent, and is then due. */
  private afterSave: Item[] = [];
  private afterSend: Item[] = [];
  private due: Item[] = [];
  /** The reports of all batches up to this number have gone out on the link. */
  private sentThrough: number;
  private readonly sendSoon: () => void;

  constructor(
    readonly link: MasterLink,
    private readonly reporter: Reporter,
    clock: Clock,
  ) {
    this.sentThrough = reporter.batchNumber - 1;
    this.sendSoon = coalesced(clock, () => this.send());
  }

  get overflowing(): boolean {
    return this.afterSave.length + this.afterSend.length > MAX_WAITING;
  }

  /** It is true while items wait for reports that can't be saved or sent. */
  get heldBack(): boolean {
    const unsaved = this.reporter.trouble !== undefined && this.afterSave.length > 0;
    return unsaved || this.afterSend.length > 0;
  }

  /** The item waits for the batch numbered `afterBatch`. With `hurry`, that batch is closed at once. */
  add(item: Item, afterBatch: number, hurry: boolean): void {
    if (afterBatch === this.reporter.batchNumber) {
      this.afterSave.push(item);
      if (hurry) this.reporter.saveSoon();
    } else if (afterBatch > this.sentThrough) this.afterSend.push(item);
    else {
      this.due.push(item);
      this.sendSoon();
    }
  }

  batchSaved(): void {
    if (this.afterSave.length > 0) this.afterSend = this.afterSend.concat(this.afterSave);
    this.afterSave = [];
  }

  reportsSent(): void {
    invariant(this.reporter.isCaughtUp(this.link), 3, 'a release overtakes a report');
    this.sentThrough = this.reporter.batchNumber - 1;
    this.due = this.due.concat(this.afterSend);
    this.afterSend = [];
    this.send();
  }

  close(): void {
    this.due = [];
  }

  private send(): void {
    for (const items of inPieces(this.due.splice(0), MAX_ROWS)) {
      this.link.send({ type: 'requests', items });
    }
  }
}
