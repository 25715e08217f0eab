import type { Worker } from 'node:worker_threads';
import type { Logger } from 'pino';
import { Failure, messageOf } from '../../shared/failure.js';
import {
  explainDatabaseError,
  explainReads,
  lockDatabase,
  openDatabase,
  openForReading,
  type Database,
} from '../../shared/sqlite.js';
import { runJob } from './jobs.js';
import type { StartSettings } from './journal-table.js';
import { LEDGER_SCHEMA } from './schema.js';
import { readsOf, type Reads, type Store } from './store.js';
import { keepCacheSmall, startThread } from './thread.js';

export type ToWriter = { name: string; input: unknown } | 'close';
export type FromWriter = { result: unknown } | { trouble: string; damaged: boolean };

/** Closing may give up on the disk, as agents still have all that was not acknowledged. */
const CLOSE_WAIT_MS = 5000;
/** A job is copied when it is handed to the writer, so further ones wait here. */
const MAX_HANDED_OVER = 4;

export class DiskStore implements Store {
  readonly db: Database;
  readonly read: Reads;
  /** This says why writes are failing, and is undefined while they work. */
  trouble: string | undefined;

  private ending: NodeJS.Timeout | undefined;
  private readonly unlock: () => void;
  private readonly writer: Worker;
  /** Each unfinished job has its callback here, in order. The newest jobs are still in `queued`. */
  private readonly waiting: ((result: never) => void)[] = [];
  private readonly queued: ToWriter[] = [];

  constructor(
    readonly path: string,
    settings: StartSettings,
    writerScript: URL,
    private readonly log: Logger,
  ) {
    this.unlock = lockDatabase(path);
    try {
      recoverFile(path, settings);
    } catch (error) {
      this.unlock();
      throw error;
    }
    this.db = this.openReader();
    this.read = readsOf(this.db);
    this.writer = startThread(writerScript, path);
    this.writer.on('message', (message: FromWriter) => this.receive(message));
    this.writer.on('error', (error) => this.endProcess(new Failure(messageOf(error))));
  }

  write(name: string, input: unknown, done: (result: never) => void = () => {}): void {
    this.waiting.push(done);
    this.queued.push({ name, input });
    this.handOver(MAX_HANDED_OVER);
  }

  freeze(): Reads {
    return readsOf(this.openReader().exec('BEGIN; SELECT 1 FROM meta'));
  }

  async close(): Promise<void> {
    clearTimeout(this.ending);
    // The writer closes last, so that it moves the WAL into the file and removes it.
    this.writer.removeAllListeners('message');
    this.db.close();
    const exited = new Promise((resolve) => this.writer.once('exit', resolve));
    const deadline = setTimeout(() => void this.writer.terminate(), CLOSE_WAIT_MS);
    this.handOver(Infinity);
    this.writer.postMessage('close' satisfies ToWriter);
    await exited;
    clearTimeout(deadline);
    this.unlock();
  }

  private handOver(most: number): void {
    const { queued, waiting } = this;
    while (queued.length > 0 && waiting.length - queued.length < most) {
      this.writer.postMessage(queued.shift());
    }
  }

  private openReader(): Database {
    return explainReads(keepCacheSmall(openForReading(this.path)), (failure) =>
      this.endProcess(failure),
    );
  }

  /**
   * A server that went on with a damaged database would keep its agents from a replica, and from
   * their outage allowance. The throw has a turn of its own, where no caller can catch it.
   */
  private endProcess(failure: Failure): void {
    this.ending ??= setTimeout(() => {
      throw failure;
    });
  }

  private receive(message: FromWriter): void {
    if ('damaged' in message && message.damaged) {
      return this.endProcess(new Failure(`cannot write ${this.path}: ${message.trouble}`));
    }
    const trouble = 'trouble' in message ? message.trouble : undefined;
    if (trouble !== this.trouble) {
      if (trouble)
        this.log.error(`cannot write ${this.path}: ${trouble}; agents keep their reports`);
      else this.log.info(`${this.path} takes writes again`);
    }
    this.trouble = trouble;
    if (!('result' in message)) return;
    const done = this.waiting.shift()!;
    this.handOver(MAX_HANDED_OVER);
    done(message.result as never);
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
