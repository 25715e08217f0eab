import { EventEmitter } from 'node:events';
import type { Logger } from 'pino';
import { MIB } from '../../shared/bytes.js';
import { QUARTER_MS } from '../../shared/calendar.js';
import { coalesced, type Clock } from '../../shared/clock.js';
import { Failure } from '../../shared/failure.js';
import { explainDatabaseError } from '../../shared/sqlite.js';
import type { Report, StateVersion } from '../../shared/wire/fields.js';
import type { Count } from '../../shared/zone.js';
import type { MasterLink } from '../link/master-links.js';
import type { MasterTime } from '../link/master-time.js';
import { Outbox } from './outbox.js';
import { redate, type Redating } from './redating.js';
import {
  MAX_SPOOL_BYTES,
  type Checkpoint,
  type SavedValues,
  type Spool,
  type SpooledReport,
} from './spool.js';
import { UsageBatch } from './usage-batch.js';

/**
 * A batch this large stays open for a few more ticks, with a copy on disk. Users who come again
 * then share one row, where each tick's reports would have cost the master another.
 */
const LARGE_BATCH_ROWS = 8000;
const MAX_SAVES_WHILE_OPEN = 4;
/**
 * While reports can't be sent, a batch stays open for longer as the spool grows, up to a quarter at
 * this size. A long outage then takes little room, and a short one keeps exact times.
 */
const SPOOL_BYTES_FOR_A_QUARTER = 256 * MIB;
/** A batch is closed early at this many rows, which still fit the window of reports. */
const EARLY_SAVE_ROWS = 120_000;
/** Memory holds at most this many rows, and as many checkpoints, while the disk takes no writes. */
const MAX_UNSAVED = 1_000_000;
const TIDY_EVERY_MS = 60_000;

interface ReporterEvents {
  /** The batch is about to be written. Whoever has counted bytes elsewhere adds them now. */
  saving: [];
  /** A batch has reached the disk, and the next is open. */
  saved: [];
  /** Every counted byte has gone out on this link. */
  sent: [MasterLink];
}

export interface ReporterParts {
  readonly run: string;
  readonly spool: Spool;
  readonly clock: Clock;
  readonly log: Logger;
}

/** Each counted byte goes to disk, then to the master, and is forgotten only when acknowledged. */
export class Reporter extends EventEmitter<ReporterEvents> {
  /** Bytes are counted in this batch, which is replaced each time it is closed. */
  batch: UsageBatch;
  /** The number rises with each batch, so that others can tell whether theirs is still open. */
  batchNumber = 1;
  /** This says why the disk takes no writes, and is undefined while it does. */
  trouble: string | undefined;
  state: StateVersion;
  /** Bytes that move now are charged by this setting of the master's. */
  count: Count = 'both';
  readonly outbox: Outbox;
  readonly saveSoon: () => void;

  private readonly tickSoon: () => void;
  /** These batches take no more bytes, and their reports are not on disk yet. */
  private closed: UsageBatch[];
  private readonly closedBytes = { down: 0, up: 0 };
  private redating: Redating | undefined;
  private timesConfirmed = false;
  private savesWhileOpen = 0;
  private openedAtMs: number;
  private spoolFull = false;
  private tidiedAtMs = -Infinity;
  private readonly runningOffsetMs: number;
  private readonly checkpoints = new Map<string, Checkpoint>();
  private readonly droppedCheckpoints = new Set<string>();
  private values: Partial<SavedValues> = {};
  private flushes: ((error?: Error) => void)[] = [];

  constructor(
    private readonly parts: ReporterParts,
    readonly time: MasterTime,
  ) {
    super();
    const { spool, clock, run } = parts;
    const openBatch = spool.openBatch();
    this.closed = openBatch ? [openBatch] : [];
    this.batch = new UsageBatch({ run, firstSeq: 1, timesConfirmed: false });
    this.outbox = new Outbox(spool);
    this.state = spool.saved('state') ?? { id: run, generation: 0 };
    this.openedAtMs = clock.monotonicMs();
    this.runningOffsetMs = (spool.saved('running_ms') ?? clock.wallMs()) - clock.monotonicMs();
    this.saveSoon = coalesced(clock, () => this.save());
    this.tickSoon = coalesced(clock, () => this.tick());
  }

  get drained(): boolean {
    return this.outbox.unacknowledged === 0 && this.unsavedRows === 0;
  }

  get unsavedRows(): number {
    return this.closed.reduce((rows, batch) => rows + batch.rows, this.batch.rows);
  }

  /** It is true when no more bytes can be kept, so none should move. */
  get full(): boolean {
    return this.spoolFull || this.batch.rows >= MAX_UNSAVED || this.checkpoints.size >= MAX_UNSAVED;
  }

  /** The sums cover this process only, and not earlier runs. */
  countedBytes(): { down: number; up: number } {
    const bytes = { ...this.closedBytes };
    this.batch.addTo(bytes);
    return bytes;
  }

  *earlierReports(quarter: number): Generator<Report> {
    for (const { report } of this.parts.spool.reportsSince(quarter)) yield report;
    for (const batch of this.closed) yield* batch.reports();
  }

  /** This corrects what was counted before the first link. Nothing is sent until that is on disk. */
  confirmTimes(redating: Redating): void {
    this.redating = redating;
    this.state = redating.state;
    if (redating.countedThroughMs > 0)
      this.remember({ counted_through_ms: redating.countedThroughMs });
    this.timesConfirmed = true;
    this.closed.push(this.batch);
    this.openNextBatch();
  }

  /** It is true when every closed batch has gone out on the link. */
  isCaughtUp(link: MasterLink): boolean {
    return this.outbox.isCaughtUp(link) && this.closed.length === 0;
  }

  linked(link: MasterLink): void {
    this.outbox.addLink(link);
    this.save();
  }

  unlinked(link: MasterLink): void {
    this.outbox.removeLink(link);
  }

  acknowledge(link: MasterLink, run: string, seq: number): void {
    this.outbox.acknowledge(link, run, seq);
    if (!this.isCaughtUp(link)) this.tickSoon();
  }

  noteReceived(link: MasterLink, reports: number): void {
    this.outbox.noteReceived(link, reports);
    if (!this.isCaughtUp(link)) this.tickSoon();
  }

  addRow(unit: string, uid: string, count = this.count): number {
    if (this.batch.rows + 1 >= EARLY_SAVE_ROWS && !this.trouble) this.saveSoon();
    return this.batch.addRow(unit, count, uid);
  }

  setCheckpoint(key: string, value: string | undefined, keepMs?: number): void {
    this.checkpoints.set(key, { value, untilMs: keepMs ? this.runningMs() + keepMs : null });
  }

  getCheckpoint(key: string): string | undefined {
    if (this.checkpoints.has(key)) return this.checkpoints.get(key)!.value;
    for (const prefix of this.droppedCheckpoints) if (key.startsWith(prefix)) return undefined;
    return this.parts.spool.getCheckpoint(key);
  }

  dropCheckpoints(prefix: string): void {
    for (const key of this.checkpoints.keys())
      if (key.startsWith(prefix)) this.checkpoints.delete(key);
    this.droppedCheckpoints.add(prefix);
  }

  /** The values are saved with the next batch. */
  remember(values: Partial<SavedValues>): void {
    Object.assign(this.values, values);
  }

  flush(done: (error?: Error) => void): void {
    this.flushes.push(done);
    this.tickSoon();
  }

  /** All that is counted goes to disk, as reports or as a copy of the open batch. */
  tick(): void {
    this.emit('saving');
    const behind = [...this.outbox.links].filter((link) => !this.isCaughtUp(link));
    // Once the old reports have gone out, the open batch must follow for the agent to catch up.
    const hasCaughtUp =
      behind.length > 0 && this.sendReports() && behind.some((link) => this.isCaughtUp(link));
    if (hasCaughtUp || !this.mayStayOpen()) return this.save();
    try {
      if (this.batch.changed || this.hasChanges()) this.commit([], this.batch);
    } catch {
      // `save` will meet the same fault, and logs it.
      return this.save();
    }
    this.batch.changed = false;
    this.savesWhileOpen++;
    for (const done of this.flushes.splice(0)) done();
  }

  /**
   * This closes the batch. This must not be called from inside a front end's call, which may be
   * between a charge and its checkpoint.
   */
  save(): void {
    this.emit('saving');
    const flushes = this.flushes.splice(0);
    let fresh: SpooledReport[] = [];
    try {
      this.tidy();
      if (this.batch.rows > 0 || this.closed.length > 0 || this.hasChanges()) {
        fresh = this.commit([...this.closed, this.batch], undefined);
      }
    } catch (error) {
      this.failed(error);
      this.sendReports();
      for (const done of flushes) done(new Failure(this.trouble!));
      return;
    }
    if (this.trouble) this.parts.log.info("the agent's state takes writes again");
    this.trouble = undefined;
    this.openNextBatch();
    this.sendReports(fresh);
    this.emit('saved');
    for (const link of this.outbox.links) if (this.isCaughtUp(link)) this.emit('sent', link);
    for (const done of flushes) done();
  }

  private mayStayOpen(): boolean {
    const { rows } = this.batch;
    if (rows === 0 || rows >= EARLY_SAVE_ROWS || this.closed.length > 0 || this.trouble)
      return false;
    if ([...this.outbox.links].some((link) => this.isCaughtUp(link))) {
      return (
        rows >= LARGE_BATCH_ROWS &&
        this.savesWhileOpen < MAX_SAVES_WHILE_OPEN &&
        this.flushes.length === 0
      );
    }
    const share = Math.min(1, this.outbox.bytes / SPOOL_BYTES_FOR_A_QUARTER);
    return this.parts.clock.monotonicMs() - this.openedAtMs < share * QUARTER_MS;
  }

  private hasChanges(): boolean {
    const { checkpoints, droppedCheckpoints, values, outbox } = this;
    return (
      checkpoints.size + droppedCheckpoints.size + Object.keys(values).length > 0 ||
      outbox.hasAcknowledged
    );
  }

  private openNextBatch(): void {
    const { batch } = this;
    batch.addTo(this.closedBytes);
    const identity = {
      run: this.parts.run,
      firstSeq: batch.nextSeq,
      timesConfirmed: this.timesConfirmed,
    };
    this.batch = new UsageBatch(identity, batch.rows);
    this.openedAtMs = this.parts.clock.monotonicMs();
    this.savesWhileOpen = 0;
    this.batchNumber++;
  }

  /** This returns false if the reports can't be read, or must be corrected first. */
  private sendReports(fresh?: readonly SpooledReport[]): boolean {
    if (this.redating) return false;
    try {
      this.outbox.send(fresh);
      return true;
    } catch (error) {
      this.failed(error);
      return false;
    }
  }

  private failed(error: unknown): void {
    const trouble = `cannot write the agent's state: ${explainDatabaseError(error)}`;
    if (trouble !== this.trouble) this.parts.log.error(`${trouble}; counted bytes wait in memory`);
    this.trouble = trouble;
  }

  private runningMs(): number {
    return Math.ceil(this.parts.clock.monotonicMs() + this.runningOffsetMs);
  }

  private tidy(): void {
    const nowMs = this.parts.clock.monotonicMs();
    if (nowMs - this.tidiedAtMs < TIDY_EVERY_MS) return;
    this.parts.spool.tidy(this.runningMs());
    this.tidiedAtMs = nowMs;
    // An idle agent saves the time too, as it may not start from an earlier one.
    this.remember({ running_ms: this.runningMs() });
  }

  /**
   * Closed batches, or a copy of the open one, are stored in one transaction with the checkpoints
   * that say how far they have counted. It returns the new reports, and changes nothing in memory
   * if it throws.
   */
  private commit(
    batches: readonly UsageBatch[],
    openBatch: UsageBatch | undefined,
  ): SpooledReport[] {
    const { spool } = this.parts;
    const { checkpoints, droppedCheckpoints, outbox, redating } = this;
    const { id, generation } = this.state;
    // A plain count could be outrun by a second copy, which has gone on from the same version.
    const next = Math.max(generation + 1, Math.floor(this.time.nowMs()));
    const state = { id, generation: outbox.linked ? next : generation };
    const [committed, sizeBytes] = spool.transaction(() => {
      for (const prefix of droppedCheckpoints) spool.dropCheckpoints(prefix);
      for (const [key, checkpoint] of checkpoints) spool.setCheckpoint(key, checkpoint);
      spool.save({ ...this.values, time: this.time.toSave(), state, running_ms: this.runningMs() });
      spool.setOpenBatch(openBatch);
      // A write that failed may still have reached the disk, and its reports are now replaced.
      const committed = outbox.write(batches, this.closed.length > 0 || this.trouble !== undefined);
      if (redating) {
        for (const { position, report } of spool.unconfirmedReports()) {
          spool.putReport({ position, report: redate(report, redating) }, true);
        }
      }
      return [committed, spool.sizeBytes()];
    });
    this.state = state;
    this.spoolFull = sizeBytes >= MAX_SPOOL_BYTES;
    this.closed = [];
    this.redating = undefined;
    this.values = {};
    checkpoints.clear();
    droppedCheckpoints.clear();
    const fresh = committed();
    return redating ? [] : fresh;
  }
}
