import { Barrier } from '../../shared/barrier.js';
import { MIB } from '../../shared/bytes.js';
import { coalesced, spaced, type Clock } from '../../shared/clock.js';
import { encodeEntry, newestQuarterOf, type Entry } from '../../shared/wire/entry.js';
import type { JournalRow, Retention } from '../storage/journal-table.js';
import type { Store, Write } from '../storage/store.js';
import type { EntrySet } from '../storage/entry-set.js';
import { MAX_PENDING_BYTES } from '../storage/usage-sums.js';
import { PendingRollup } from './pending-rollup.js';

/**
 * The pause after a rollup is a few times what the rollup took, within these bounds. A rollup
 * writes every page that it touches, so among many users a small one costs nearly as much as a
 * large one.
 */
const ROLLUP_PAUSE = { times: 4, leastMs: 2000, mostMs: 10_000 };
/** A job is copied twice on its way to the disk, and thousands of entries may wait behind a rollup. */
const JOB_BYTES = MIB;
/** A commit on a shared ledger costs far more than a small entry, so entries gather for this long. */
const SHARED_APPEND_GAP_MS = 20;

/**
 * The journal takes each entry once and gets it to disk. Appending is cheap, so acknowledgements
 * wait for that alone; the usage table catches up in large rollups, and memory covers the
 * difference.
 *
 * The queue to the disk is bounded by the senders, who each have a window of entries in flight.
 */
export class Journal {
  readonly applied: EntrySet;
  head: number;
  /** The oldest comes first, and only the last takes new entries. */
  readonly pending: PendingRollup[];
  /** Each rollup asks what it may trim. Null keeps the whole journal for now. */
  retention: () => Retention | null = () => ({ confirmed: Infinity, maxBytes: 0 });

  unstoredBytes = 0;

  private readonly tail: JournalRow[] = [];
  /** The newest entries of `tail` have not gone to the store either. Each item here becomes one job. */
  private readonly unsent: { rows: JournalRow[]; bytes: number }[] = [];
  /** This work waits for the end of all holds. */
  private held: (() => void)[] | undefined;
  private holds = 0;
  private jobsStarted = 0;
  private jobsDone = 0;
  private readonly durable = new Barrier();
  private rollupDueAtMs: number;
  private spare: PendingRollup | undefined;
  private readonly sendSoon: () => void;

  constructor(
    readonly store: Store,
    private readonly clock: Clock,
    private readonly kind: keyof typeof MAX_PENDING_BYTES = 'own',
  ) {
    this.applied = store.read.runs('folded');
    this.head = store.read.rolledUpPosition();
    this.pending = [new PendingRollup()];
    this.rollupDueAtMs = clock.monotonicMs() + ROLLUP_PAUSE.leastMs;
    const sendIfIdle = (): void => {
      if (this.jobsDone === this.jobsStarted) this.send();
    };
    this.sendSoon =
      kind === 'shared'
        ? spaced(clock, SHARED_APPEND_GAP_MS, sendIfIdle)
        : coalesced(clock, sendIfIdle);
  }

  /** Every entry up to this position is on disk. */
  get storedThrough(): number {
    return this.head - this.tail.length;
  }

  /** A report can be so old that its run may have been forgotten. Such a report is not counted. */
  isTooOld(entry: Entry): boolean {
    return entry.type === 'report' && newestQuarterOf(entry) < this.applied.horizon;
  }

  /** This returns false for an entry that has been added before, or may have been. */
  add(entry: Entry): boolean {
    const { run, seq } = entry;
    if (this.applied.has(run, seq) || this.isTooOld(entry)) return false;
    this.applied.addEntry(entry);
    const row = { position: ++this.head, run, seq, body: encodeEntry(entry) };
    this.queue(entry.type === 'records' ? { ...row, hasRecords: true } : row);
    this.pending.at(-1)!.add(this.head, entry);
    return true;
  }

  /** Other masters have applied entries to the partitions that this one is about to take. */
  reloadApplied(): void {
    const stored = this.store.read.runs('folded');
    this.applied.merge(stored.list(), stored.horizon);
  }

  /**
   * The entries that are added until `release` reach the disk in one transaction. All other work for
   * the disk waits until then, and keeps its order.
   */
  hold(): void {
    if (!this.held) this.send();
    this.held ??= [];
    this.holds++;
  }

  release(): void {
    if (--this.holds > 0) return;
    const waiting = this.held ?? [];
    this.held = undefined;
    this.send();
    for (const work of waiting) work();
  }

  /** This does the work at once, or after `release`. */
  whenReleased(work: () => void): void {
    if (this.held) this.held.push(work);
    else work();
  }

  /** This calls back once everything added or written so far is on disk, at once if it is. */
  whenDurable(done: () => void): void {
    if (this.held) return this.whenReleased(() => this.whenDurable(done));
    const job = this.jobsStarted + this.unsent.length;
    if (job === this.jobsDone) done();
    else this.durable.add(job, done);
  }

  /** The job runs after all entries so far are on disk. */
  readonly write: Write = (name, input, done) => {
    if (this.held) return this.whenReleased(() => this.write(name, input, done));
    this.send();
    this.start(name, input, done);
  };

  /** This calls back once the tables hold every entry so far. */
  rollUp(done?: () => void): void {
    if (this.held) return this.whenReleased(() => this.rollUp(done));
    const startMs = this.clock.monotonicMs();
    this.pending.push(this.spare ?? new PendingRollup());
    this.spare = undefined;
    this.write('rollUp', this.retention(), () => {
      this.spare = this.pending.shift()!.clear();
      const nowMs = this.clock.monotonicMs();
      const { times, leastMs, mostMs } = ROLLUP_PAUSE;
      this.rollupDueAtMs = nowMs + Math.min(mostMs, Math.max(leastMs, times * (nowMs - startMs)));
      done?.();
    });
  }

  /** The entries start later than `after` if the journal has been trimmed past it. */
  read(after: number, count: number): JournalRow[] {
    const start = after - this.storedThrough;
    if (start >= 0) return this.tail.slice(start, start + count);
    const stored = this.store.read.journal(after, count);
    return stored.length > 0 ? stored : this.tail.slice(0, count);
  }

  prune(historyDays: number, elapsedMs: number, done: (more: boolean) => void): void {
    this.write('prune', { wallMs: this.clock.wallMs(), elapsedMs, historyDays }, (more) => {
      if (!more) this.pruneRuns();
      done(more);
    });
  }

  pruneRuns(): void {
    this.write('pruneRuns', undefined, (horizon) => this.applied.prune(horizon));
  }

  tick(): void {
    if (this.pending.length > 1 || this.held) return;
    const full = this.pending[0]!.usage.bytes >= MAX_PENDING_BYTES[this.kind];
    if (full || this.clock.monotonicMs() >= this.rollupDueAtMs) this.rollUp();
  }

  private queue(row: JournalRow): void {
    this.tail.push(row);
    let job = this.unsent.at(-1);
    if (!job || (job.bytes >= JOB_BYTES && !this.held))
      this.unsent.push((job = { rows: [], bytes: 0 }));
    job.rows.push(row);
    job.bytes += row.body.length;
    this.unstoredBytes += row.body.length;
    this.sendSoon();
  }

  private send(): void {
    if (this.held) return;
    for (const { rows, bytes } of this.unsent.splice(0)) {
      this.start('append', rows, () => {
        this.tail.splice(0, rows.length);
        this.unstoredBytes -= bytes;
      });
    }
  }

  private readonly start: Write = (name, input, done) => {
    this.jobsStarted++;
    this.store.write(name, input, (result) => {
      this.jobsDone++;
      done?.(result);
      if (this.kind === 'shared' && this.unsent.length > 0) this.sendSoon();
      else if (this.jobsDone === this.jobsStarted) this.send();
      this.durable.reach(this.jobsDone);
    });
  };
}
