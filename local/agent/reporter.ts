import { EventEmitter } from 'node:events';
import type { Logger } from 'pino';
import { coalesced, type Clock } from '../../shared/clock.js';
import { Failure } from '../../shared/failure.js';
import { explainDatabaseError } from '../../shared/sqlite.js';
import type { Report } from '../../shared/wire/fields.js';
import type { PackedPolicy } from '../../shared/wire/policy.js';
import { MAX_SPOOL_BYTES, type Mark, type Spool } from './spool.js';
import { Tally } from './tally.js';

/** Reports sent and not acknowledged. Further bytes wait in the backlog. */
const WINDOW_REPORTS = 128;
/**
 * A tally this large stays open for a few more ticks, with a draft of it on disk. Users who come
 * again then share one row, where each tick's reports would have cost the master another.
 */
const DRAFT_ROWS = 8000;
const MAX_DRAFTS = 4;
/** A tally is saved early at this many rows, which still fit the window. */
const EARLY_SAVE_ROWS = 120_000;
/** What memory holds for a disk that takes no writes, before requests are refused. */
const MAX_UNSAVED_ROWS = 1_000_000;
const TIDY_EVERY_MS = 60_000;

interface ReporterEvents {
  /** The tally is about to be written. Whoever has counted bytes elsewhere adds them now. */
  saving: [];
  /** A tally has reached the disk, and the next is open. */
  saved: [];
  /** Every saved byte has gone out on the current link. */
  sent: [];
}

/** Gets each counted byte to disk, then to the master, and forgets it only when acknowledged. */
export class Reporter extends EventEmitter<ReporterEvents> {
  /** Where bytes are counted now. It is replaced each time it is saved. */
  tally: Tally;
  /** Counts the tallies, so that others can tell whether theirs is still open. */
  epoch = 1;
  /** Why the disk is taking no writes, while it is not. */
  trouble: string | undefined;
  readonly unacknowledged: Report[];

  private link: ((report: Report) => void) | undefined;
  private seq = 0;
  private drafts = 0;
  private hasBacklog: boolean;
  private spoolFull = false;
  private tidiedAtMs = -Infinity;
  private acknowledged: Report[] = [];
  private readonly marks = new Map<string, Mark>();
  private readonly settings = new Map<'policy' | 'skew_ms', PackedPolicy | number>();
  private flushes: ((error?: Error) => void)[] = [];
  readonly saveSoon: () => void;

  constructor(
    private readonly spool: Spool,
    private readonly run: string,
    private readonly clock: Clock,
    private readonly log: Logger,
  ) {
    super();
    this.tally = spool.draft();
    this.unacknowledged = spool.reports();
    this.hasBacklog = spool.hasBacklog();
    this.saveSoon = coalesced(clock, () => this.save());
  }

  /** True when every saved byte has gone out on the current link. */
  get caughtUp(): boolean {
    return this.link !== undefined && !this.hasBacklog;
  }

  /** True when the master has acknowledged everything. */
  get drained(): boolean {
    return !this.hasBacklog && this.unacknowledged.length === 0 && this.tally.rows === 0;
  }

  /** True when no more bytes can be kept, so none should move. */
  get full(): boolean {
    return this.spoolFull || this.tally.rows >= MAX_UNSAVED_ROWS;
  }

  linked(send: (report: Report) => void): void {
    this.link = send;
    for (const report of this.unacknowledged) send(report);
    this.save();
  }

  unlinked(): void {
    this.link = undefined;
  }

  acknowledge(run: string, seq: number): void {
    const index = this.unacknowledged.findIndex((one) => one.seq === seq && one.run === run);
    if (index >= 0) this.acknowledged.push(...this.unacknowledged.splice(index, 1));
    if (this.hasBacklog) this.saveSoon();
  }

  /** To be called after adding rows to the tally. */
  grew(): void {
    if (this.tally.rows >= EARLY_SAVE_ROWS && !this.trouble) this.saveSoon();
  }

  setMark(key: string, value: string | undefined, keepMs?: number): void {
    this.marks.set(key, {
      value,
      untilMs: keepMs ? Math.ceil(this.clock.wallMs() + keepMs) : null,
    });
  }

  getMark(key: string): string | undefined {
    return this.marks.has(key) ? this.marks.get(key)!.value : this.spool.getMark(key);
  }

  /** Saved with the next tally. */
  remember(key: 'policy' | 'skew_ms', value: PackedPolicy | number): void {
    this.settings.set(key, value);
  }

  flush(done: (error?: Error) => void): void {
    this.flushes.push(done);
    this.saveSoon();
  }

  /** Gets all that is counted to disk. */
  tick(): void {
    this.emit('saving');
    const { spool, tally } = this;
    const mayWait = this.caughtUp && this.drafts < MAX_DRAFTS && this.flushes.length === 0;
    if (!mayWait || tally.rows < DRAFT_ROWS) return this.save();
    try {
      this.commit(() => spool.setDraft(tally));
      this.drafts++;
    } catch {
      // It meets the same fault, and tells of it.
      this.save();
    }
  }

  /** Closes the tally. Never call this from inside a front end's call, which may be between a charge and its mark. */
  save(): void {
    this.emit('saving');
    const flushes = this.flushes;
    this.flushes = [];
    let reports: Report[];
    try {
      reports = this.write();
    } catch (error) {
      const trouble = `cannot write the agent's state: ${explainDatabaseError(error)}`;
      if (trouble !== this.trouble) this.log.error(`${trouble}; counted bytes wait in memory`);
      this.trouble = trouble;
      for (const done of flushes) done(new Failure(trouble));
      return;
    }
    if (this.trouble) this.log.info("the agent's state takes writes again");
    this.trouble = undefined;
    this.tally = new Tally(this.tally.rows);
    this.drafts = 0;
    this.epoch++;
    this.unacknowledged.push(...reports);
    for (const report of reports) this.link!(report);
    this.emit('saved');
    if (this.caughtUp) this.emit('sent');
    for (const done of flushes) done();
  }

  /** One transaction. It gives the new reports, and changes nothing in memory if it throws. */
  private write(): Report[] {
    const { spool, tally, marks, settings, acknowledged } = this;
    const nowMs = this.clock.monotonicMs();
    if (nowMs - this.tidiedAtMs >= TIDY_EVERY_MS) {
      spool.tidy(this.clock.wallMs());
      this.tidiedAtMs = nowMs;
    }
    const room = this.link ? WINDOW_REPORTS - this.unacknowledged.length : 0;
    const changes = tally.rows + marks.size + settings.size + acknowledged.length;
    if (changes === 0 && !(this.hasBacklog && room > 0)) return [];

    const reports: Report[] = [];
    const number = (from: Tally): void => {
      for (const usage of from.batches()) {
        if (reports.length >= room) spool.addToBacklog(usage);
        else {
          // A write that fails may still have reached the disk, so its numbers are never reused.
          reports.push({ type: 'report', run: this.run, seq: ++this.seq, usage });
          spool.addReport(reports.at(-1)!);
        }
      }
    };
    const { hasBacklog, sizeBytes } = this.commit(() => {
      spool.setDraft(undefined);
      number(tally);
      if (this.hasBacklog && room > reports.length)
        number(spool.takeBacklog(room - reports.length));
      return { hasBacklog: spool.hasBacklog(), sizeBytes: spool.sizeBytes() };
    });
    this.hasBacklog = hasBacklog;
    this.spoolFull = sizeBytes >= MAX_SPOOL_BYTES;
    return reports;
  }

  /** Stores the tally by `store`, together with the marks that say how far it has counted. */
  private commit<Result>(store: () => Result): Result {
    const { spool, marks, settings } = this;
    const result = spool.transaction(() => {
      for (const report of this.acknowledged) spool.dropReport(report);
      for (const [key, mark] of marks) spool.setMark(key, mark);
      for (const [key, value] of settings) spool.save(key, value);
      return store();
    });
    this.acknowledged = [];
    marks.clear();
    settings.clear();
    return result;
  }
}
