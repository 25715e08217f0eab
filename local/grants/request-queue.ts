import { coalesced, type Clock } from '../../shared/clock.js';
import { inPieces } from '../../shared/collections.js';
import type { Ask, FromAgent, Release } from '../../shared/wire/agent.js';
import { MAX_ROWS } from '../../shared/wire/fields.js';
import type { Reporter } from '../spool/reporter.js';

type Item = Ask | Release;

/** Past this many waiting for reports to go out, the link starts afresh and declares instead. */
const MAX_WAITING = 1_000_000;

/**
 * Asks and releases on their way to the master, in batches. One that speaks of spent bytes must not
 * overtake their report, or the master would grant those bytes again.
 */
export class RequestQueue {
  private link: ((message: FromAgent) => void) | undefined;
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
      this.due = this.due.concat(this.afterSend);
      this.afterSend = [];
      this.send();
    });
  }

  /** False until the grants are declared. Items are dropped then, as declaring settles them. */
  get open(): boolean {
    return this.link !== undefined;
  }

  get overflowing(): boolean {
    return this.afterSave.length + this.afterSend.length > MAX_WAITING;
  }

  /** True while items wait for reports that can't be saved or sent. The master is not to blame. */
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

  /** `afterBatch` is the batch that has to be reported first, or 0. With `hurry` it is saved now. */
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
