import type { Logger } from 'pino';
import { Failure } from '../../shared/failure.js';
import {
  explainDatabaseError,
  explainReads,
  lockDatabase,
  openDatabase,
  openForReading,
  type Database,
} from '../../shared/sqlite.js';
import { JobThread } from './job-thread.js';
import { runJob } from './jobs.js';
import type { StartSettings } from './journal-table.js';
import { LEDGER_SCHEMA } from './schema.js';
import { readsOf, type Reads, type Store } from './store.js';
import { keepCacheSmall } from './thread.js';

export class DiskStore implements Store {
  readonly db: Database;
  readonly read: Reads;

  private readonly unlock: () => void;
  private readonly writer: JobThread;

  constructor(
    readonly path: string,
    settings: StartSettings,
    writerScript: URL,
    log: Logger,
  ) {
    this.unlock = lockDatabase(path);
    try {
      recoverFile(path, settings);
    } catch (error) {
      this.unlock();
      throw error;
    }
    this.writer = new JobThread(writerScript, path, path, log);
    this.db = this.openReader();
    this.read = readsOf(this.db);
  }

  /** The query thread is started with this. */
  get place(): string {
    return this.path;
  }

  /** This says why writes are failing, and is undefined while they work. */
  get trouble(): string | undefined {
    return this.writer.trouble;
  }

  write(name: string, input: unknown, done?: (result: never) => void): void {
    this.writer.run(name, input, done);
  }

  freeze(): Reads {
    return readsOf(this.openReader().exec('BEGIN; SELECT 1 FROM meta'));
  }

  async close(): Promise<void> {
    // The writer closes last, so that it moves the WAL into the file and removes it.
    this.db.close();
    await this.writer.close();
    this.unlock();
  }

  private openReader(): Database {
    return explainReads(keepCacheSmall(openForReading(this.path)), (failure) =>
      this.writer.endProcess(failure),
    );
  }
}

function recoverFile(path: string, settings: StartSettings): void {
  const db = openDatabase(path, LEDGER_SCHEMA);
  try {
    db.pragma('busy_timeout = 5000');
    runJob(db, 'recover', settings);
  } catch (error) {
    throw new Failure(`cannot open ${path}: ${explainDatabaseError(error)}`);
  } finally {
    db.close();
  }
}
