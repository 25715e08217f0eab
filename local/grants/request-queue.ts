import { coalesced, type Clock } from '../../shared/clock.js';
import { inPieces } from '../../shared/collections.js';
import { invariant } from '../../shared/invariant.js';
import type { Ask, FromAgent, Release } from '../../shared/wire/agent.js';
import { MAX_ROWS } from '../../shared/wire/fields.js';
import type { Reporter } from '../spool/reporter.js';

type Item = Ask | Release;

/** When this many items wait for reports, the link starts afresh and a declaration replaces them. */
const MAX_WAITING = 1_000_000;

/**
 * The queue sends asks and releases to the master, many to a message. One that speaks of spent bytes
 * waits for their report, because the master would otherwise grant those bytes again.
 */
export class RequestQueue {
  private link: ((message: FromAgent) => void) | undefined;
  /** An item waits for its batch to be saved, then for its reports to be sent, and is then due. */
  private afterSave: Item[] = [];
  private afterSend: Item[] = [];
  private due: Item[] = [];
  private readonly sendSoon: () => void;

  constructor(
    private readonly reporter: Reporter,
    clock: Clock,
  ) {
    this.sendSoon = coalesced(clock, () => this.send());
    reporter.on('saved', () => {
      if (this.afterSave.length > 0) this.afterSend = this.afterSend.concat(this.afterSave);
      this.afterSave = [];
    });
    reporter.on('sent', () => {
      invariant(reporter.caughtUp, 3, 'a release overtakes a report');
      this.due = this.due.concat(this.afterSend);
      this.afterSend = [];
      this.send();
    });
  }

  /** Until the grants are declared, items are dropped, because the declaration replaces them. */
  get open(): boolean {
    return this.link !== undefined;
  }

  get overflowing(): boolean {
    return this.afterSave.length + this.afterSend.length > MAX_WAITING;
  }

  /** It is true while items wait for reports that can't be saved or sent. */
  get heldBack(): boolean {
    const unsaved = this.reporter.trouble !== undefined && this.afterSave.length > 0;
    return unsaved || this.afterSend.length > 0;
  }

  reopen(link: ((message: FromAgent) => void) | undefined): void {
    this.link = link;
    this.afterSave = [];
    this.afterSend = [];
    this.due = [];
  }

  /** The item waits for the batch numbered `afterBatch`. With `hurry`, that batch is closed at once. */
  add(item: Item, afterBatch: number, hurry: boolean): void {
    if (!this.link) return;
    if (afterBatch === this.reporter.batchNumber) {
      this.afterSave.push(item);
      if (hurry) this.reporter.saveSoon();
    } else if (afterBatch > this.reporter.sentThrough) this.afterSend.push(item);
    else {
      this.due.push(item);
      this.sendSoon();
    }
  }

  private send(): void {
    for (const items of inPieces(this.due.splice(0), MAX_ROWS)) {
      this.link?.({ type: 'requests', items });
    }
  }
}
