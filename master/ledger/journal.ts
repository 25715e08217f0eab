import { Barrier } from '../../shared/barrier.js';
import { MIB } from '../../shared/bytes.js';
import { coalesced, type Clock } from '../../shared/clock.js';
import { encodeEntry, newestQuarterOf, type Entry } from '../../shared/wire/entry.js';
import type { JobInput, JobName, JobResult } from '../store/jobs.js';
import {
  foldedPosition,
  readJournal,
  type JournalRow,
  type Retention,
} from '../store/journal-table.js';
import { readRuns } from '../store/runs.js';
import type { Store } from '../store/store.js';
import type { EntrySet } from './entry-set.js';
import { Unfolded } from './unfolded.js';

/**
 * The pause after a fold is a few times what the fold took, within these bounds. A fold writes every
 * page that it touches, so among many users a small one costs nearly as much as a large one.
 */
const FOLD_PAUSE = { times: 4, leastMs: 2000, mostMs: 10_000 };
/** The pause ends early when the sums that wait take this much memory. */
const MAX_UNFOLDED_BYTES = 24 * MIB;
/** A job is copied twice on its way to the disk, and thousands of entries may wait behind a fold. */
const JOB_BYTES = MIB;

/**
 * Takes each entry once and gets it to disk. Appending is cheap, so acknowledgements wait for that
 * alone; the usage table catches up in large folds, and memory covers the difference.
 *
 * The queue to the disk is bounded by the senders, who each have a window of entries in flight.
 */
export class Journal {
  readonly applied: EntrySet;
  /** The position of the newest entry. */
  head: number;
  /** Oldest first. The last is still growing. */
  readonly unfolded: Unfolded[];
  /** Asked at each fold. Null keeps the whole journal for now. */
  retention: () => Retention | null = () => ({ confirmed: Infinity, maxBytes: 0 });

  /** The size of the entries that are not on disk yet. */
  unstoredBytes = 0;

  /** Entries that are not on disk yet. */
  private readonly tail: JournalRow[] = [];
  /** The last of those, which have not gone to the store either, by the job that will take them. */
  private readonly unsent: { rows: JournalRow[]; bytes: number }[] = [];
  private jobsStarted = 0;
  private jobsDone = 0;
  private readonly durable = new Barrier();
  private foldDueAtMs: number;
  private spare: Unfolded | undefined;
  private readonly sendSoon: () => void;

  constructor(
    readonly store: Store,
    private readonly clock: Clock,
  ) {
    this.applied = readRuns(store.db, 'folded');
    this.head = foldedPosition(store.db);
    this.unfolded = [new Unfolded()];
    this.foldDueAtMs = clock.monotonicMs() + FOLD_PAUSE.leastMs;
    this.sendSoon = coalesced(clock, () => {
      if (this.jobsDone === this.jobsStarted) this.send();
    });
  }

  /** Gives true for a report so old that its run may have been forgotten. It is not counted. */
  isTooOld(entry: Entry): boolean {
    return entry.type === 'report' && newestQuarterOf(entry) < this.applied.horizon;
  }

  /** Gives false for an entry that has been here before, or may have been. */
  add(entry: Entry): boolean {
    const { run, seq } = entry;
    if (this.applied.has(run, seq) || this.isTooOld(entry)) return false;
    this.applied.add(run, seq, newestQuarterOf(entry));
    this.queue({ position: ++this.head, run, seq, body: encodeEntry(entry) });
    this.unfolded.at(-1)!.add(this.head, entry);
    return true;
  }

  /** Calls back once everything added or written so far is on disk, at once if it is. */
  whenDurable(done: () => void): void {
    const job = this.jobsStarted + this.unsent.length;
    if (job === this.jobsDone) done();
    else this.durable.add(job, done);
  }

  /** Runs a job after all entries so far. */
  write<Name extends JobName>(
    name: Name,
    input: JobInput<Name>,
    done?: (result: JobResult<Name>) => void,
  ): void {
    this.send();
    this.start(name, input, done);
  }

  /** Calls back once the tables hold every entry so far. */
  fold(done?: () => void): void {
    const startMs = this.clock.monotonicMs();
    this.unfolded.push(this.spare ?? new Unfolded());
    this.spare = undefined;
    this.write('fold', this.retention(), () => {
      this.spare = this.unfolded.shift()!.clear();
      const nowMs = this.clock.monotonicMs();
      const { times, leastMs, mostMs } = FOLD_PAUSE;
      this.foldDueAtMs = nowMs + Math.min(mostMs, Math.max(leastMs, times * (nowMs - startMs)));
      done?.();
    });
  }

  /** Entries after a position, in order. They start later than that if the journal was trimmed. */
  read(after: number, count: number): JournalRow[] {
    const start = after - (this.head - this.tail.length);
    if (start >= 0) return this.tail.slice(start, start + count);
    const stored = readJournal(this.store.db, after, count);
    return stored.length > 0 ? stored : this.tail.slice(0, count);
  }

  pruneRuns(): void {
    this.write('pruneRuns', undefined, (horizon) => this.applied.prune(horizon));
  }

  tick(): void {
    if (this.unfolded.length > 1) return;
    const full = this.unfolded[0]!.usage.bytes >= MAX_UNFOLDED_BYTES;
    if (full || this.clock.monotonicMs() >= this.foldDueAtMs) this.fold();
  }

  private queue(row: JournalRow): void {
    this.tail.push(row);
    let job = this.unsent.at(-1);
    if (!job || job.bytes >= JOB_BYTES) this.unsent.push((job = { rows: [], bytes: 0 }));
    job.rows.push(row);
    job.bytes += row.body.length;
    this.unstoredBytes += row.body.length;
    this.sendSoon();
  }

  private send(): void {
    for (const { rows, bytes } of this.unsent.splice(0)) {
      this.start('append', rows, () => {
        this.tail.splice(0, rows.length);
        this.unstoredBytes -= bytes;
      });
    }
  }

  private start<Name extends JobName>(
    name: Name,
    input: JobInput<Name>,
    done?: (result: JobResult<Name>) => void,
  ): void {
    this.jobsStarted++;
    this.store.write(name, input, (result) => {
      this.jobsDone++;
      done?.(result);
      if (this.jobsDone === this.jobsStarted) this.send();
      this.durable.reach(this.jobsDone);
    });
  }
}
