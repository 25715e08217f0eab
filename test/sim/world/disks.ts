import Sqlite from 'better-sqlite3';
import { Spool } from '../../../local/spool/spool.js';
import { EntrySet } from '../../../master/storage/entry-set.js';
import { runJob } from '../../../master/storage/jobs.js';
import type { Staged } from '../../../master/storage/snapshot.js';
import { readsOf, type Reads, type Store } from '../../../master/storage/store.js';
import { getOrAdd } from '../../../shared/collections.js';
import { openDatabase, type Database, type Schema } from '../../../shared/sqlite.js';
import type { Process } from './process.js';

export const RETRY_MS = 100;
const blanks = new Map<Schema, Buffer>();

/** A database in memory. It outlives the processes that use it, as a file does. */
export function newDisk(schema: Schema): Database {
  return new Sqlite(getOrAdd(blanks, schema, () => openDatabase(':memory:', schema).serialize()));
}

export function copyOf(disk: Database): Database {
  return new Sqlite(disk.serialize());
}

/** The writer thread: jobs run in order, each after a while, and are heard of later still. */
export class SimStore implements Store {
  /** While above zero, each job takes far longer, or none gets through. */
  slow = 0;
  failing = 0;
  readonly read: Reads;
  /** A job that began while the disk was slow stays slow to its end. */
  slowUntilMs = 0;
  private readonly jobs: (() => boolean)[] = [];

  constructor(
    readonly db: Database,
    protected readonly process: Process,
    private readonly mergingOwnEntries: () => void,
  ) {
    this.read = readsOf(db);
  }

  write(name: string, input: unknown, done?): void {
    const job = (): boolean => {
      const answer = this.attempt(name, input);
      if (answer) this.process.after(0.5, () => done?.(answer.result));
      return answer !== undefined;
    };
    if (this.jobs.push(job) === 1) this.work();
  }

  freeze(): Reads {
    return readsOf(copyOf(this.db));
  }

  protected get isSlow(): boolean {
    return this.slow > 0;
  }

  /** A job that gets no answer is tried again. */
  protected attempt(name: string, input: unknown): { result: unknown } | undefined {
    if (name === 'installStaged') this.installing(input as Staged);
    return { result: runJob(this.db, name, input) };
  }

  private installing({ runs }: Staged): void {
    this.process.world.count('snapshots');
    if (!new EntrySet(runs).covers(this.read.runs('folded'))) this.mergingOwnEntries();
  }

  private work(retries = false): void {
    const { random, nowMs } = this.process.world;
    const busyMs = this.isSlow ? random.spread(50, 3000) : random.spread(0.3, 20);
    if (this.isSlow) this.slowUntilMs = Math.max(this.slowUntilMs, nowMs + busyMs);
    this.process.after(this.failing > 0 || retries ? RETRY_MS : busyMs, () => {
      const unanswered = this.failing === 0 && !this.jobs[0]!();
      if (this.failing === 0 && !unanswered) this.jobs.shift();
      if (this.jobs.length > 0) this.work(unanswered);
    });
  }
}

/** A spool that says when it has committed. */
export class WatchedSpool extends Spool {
  private hasOpenBatch = false;

  constructor(
    db: Database,
    private readonly committed: (staysOpen: boolean) => void,
  ) {
    super(db);
  }

  override setOpenBatch(openBatch: Parameters<Spool['setOpenBatch']>[0]): void {
    this.hasOpenBatch = openBatch !== undefined;
    super.setOpenBatch(openBatch);
  }

  override transaction<Result>(work: () => Result): Result {
    const result = super.transaction(work);
    this.committed(this.hasOpenBatch);
    return result;
  }
}
