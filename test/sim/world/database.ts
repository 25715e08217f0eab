import { CounterReader } from '../../../master/storage/counter-queries.js';
import { LeaseLost, runJob, sharedJobs } from '../../../master/storage/jobs.js';
import { heartbeat, SHARED_TABLES } from '../../../master/storage/masters-table.js';
import type { Heartbeat, Membership } from '../../../master/storage/masters-table.js';
import { Renewer } from '../../../master/storage/renewer.js';
import { readsOf, type Reads } from '../../../master/storage/store.js';
import { Failure } from '../../../shared/failure.js';
import { PartitionSet } from '../../../shared/partitions.js';
import { sql } from '../../../shared/sql.js';
import type { Database } from '../../../shared/sqlite.js';
import { RETRY_MS, SimStore } from './disks.js';
import type { Network } from './network.js';
import type { Process } from './process.js';

export const DATABASE_HOST = 'database';

/** PostgreSQL as one SQLite database that all masters share, behind the network. */
export class SimDatabase {
  /** While above zero, it answers nobody, takes far longer, or loses some answers to commits. */
  away = 0;
  slow = 0;
  losingAnswers = 0;

  constructor(
    readonly db: Database,
    private readonly network: Network,
  ) {
    db.exec(SHARED_TABLES);
  }

  reachedFrom(host: string): boolean {
    return this.away === 0 && this.network.reaches(host, DATABASE_HOST);
  }

  /** It is undefined for a master that is fenced or gone. */
  partitionsOf(run: string): PartitionSet | undefined {
    const text = 'SELECT partitions FROM masters WHERE id = ? AND fenced = 0';
    const partitions = sql<string>(this.db, text).pluck().get(run);
    return partitions === undefined ? undefined : PartitionSet.parse(partitions);
  }

  /** A job whose answer is lost has been committed, and runs again. */
  losesAnswer(): boolean {
    const { world } = this.network;
    const lost = this.losingAnswers > 0 && world.random.chance(0.3);
    if (lost) world.count('commits whose answer was lost');
    return lost;
  }
}

class BatchReader extends CounterReader {
  override readonly readsInBatches = true;
}

/** One master's connections. Heartbeats have one of their own, and jobs wait for the first of them. */
export class SharedStore extends SimStore {
  override readonly read: Reads;
  private joined = false;
  private readonly beats: (() => boolean)[] = [];
  private readonly renewer: Renewer;
  private renewedAtMs = -Infinity;
  private readonly ownJobs: ReturnType<typeof sharedJobs>;

  constructor(
    private readonly database: SimDatabase,
    process: Process,
    private readonly run: string,
  ) {
    super(database.db, process, () => {});
    this.ownJobs = sharedJobs(run);
    const { world } = process;
    // The heartbeats' thread goes on while only the main thread stands still.
    const after = (delayMs: number, task: () => void) => {
      let cancelled = false;
      world.after(delayMs, () => {
        if (cancelled || !(process.running || process.busy)) return;
        if (process.busy) world.count('renewals for a busy master');
        task();
      });
      return () => void (cancelled = true);
    };
    this.renewer = new Renewer(
      (input) => this.commitBeat(input),
      { after, monotonicMs: () => process.monotonicMs() },
      (sentAtMs) => (this.renewedAtMs = sentAtMs),
    );
    const counters = this.whileReachable(new BatchReader(this.db, run), /^read/);
    this.read = { ...this.whileReachable(readsOf(this.db, run), /./), counters };
  }

  readonly beat = (input: Heartbeat, done: (membership: Membership) => void): void => {
    const attempt = (): boolean => {
      let membership: Membership;
      try {
        membership = this.renewer.beat(input);
      } catch (error) {
        if (error instanceof Failure) return false;
        throw error;
      }
      this.joined = true;
      this.process.after(this.beatMs(), () => done(membership));
      return true;
    };
    if (this.beats.push(attempt) === 1) this.beatAfter(0);
  };

  renewalAgeMs(): number {
    return this.process.monotonicMs() - this.renewedAtMs;
  }

  protected override get isSlow(): boolean {
    return super.isSlow || this.database.slow > 0;
  }

  protected override attempt(name: string, input: unknown): { result: unknown } | undefined {
    const { world, host } = this.process;
    if (!this.joined || !this.reachable) return undefined;
    const isStale = !this.database.partitionsOf(this.run);
    try {
      const result = runJob(this.db, name, input, this.ownJobs);
      if (isStale) world.fail(`${host} has written "${name}" with a stale lease`);
      return this.database.losesAnswer() ? undefined : { result };
    } catch (error) {
      if (!(error instanceof LeaseLost)) throw error;
      world.count('writes refused for a stale lease');
      return undefined;
    }
  }

  private commitBeat(input: Heartbeat): Membership {
    if (!this.reachable) throw new Failure('the database does not answer');
    const membership = this.db.transaction(() => heartbeat(this.db, input))();
    if (this.database.losesAnswer()) throw new Failure('the connection was lost');
    return membership;
  }

  private get reachable(): boolean {
    return this.database.reachedFrom(this.process.host);
  }

  private beatMs(): number {
    const { random, nowMs } = this.process.world;
    if (this.database.slow === 0) return random.spread(0.2, 5);
    const busyMs = random.spread(10, 1500);
    this.slowUntilMs = Math.max(this.slowUntilMs, nowMs + busyMs);
    return busyMs;
  }

  private beatAfter(pauseMs: number): void {
    this.process.after(pauseMs + this.beatMs(), () => {
      if (!this.beats[0]!()) return this.beatAfter(RETRY_MS);
      this.beats.shift();
      if (this.beats.length > 0) this.beatAfter(0);
    });
  }

  /** The methods with such names fail as those of a connection do. */
  private whileReachable<Reader extends object>(reader: Reader, names: RegExp): Reader {
    return new Proxy(reader, {
      get: (target, name: string) => {
        const value = target[name];
        if (typeof value !== 'function') return value;
        return (...input: unknown[]) => {
          if (this.reachable || !names.test(name)) return value.apply(target, input);
          this.process.world.count('reads without the database');
          throw new Failure('the database does not answer');
        };
      },
    });
  }
}
