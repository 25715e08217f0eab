import type { Worker } from 'node:worker_threads';
import type { Logger } from 'pino';
import { Failure, messageOf } from '../../shared/failure.js';
import { startThread } from './thread.js';

export type ToWriter = { name: string; input: unknown } | 'close';
export type FromWriter = { result: unknown } | { trouble: string; damaged: boolean };

/** Closing may give up on the disk, as agents still have all that was not acknowledged. */
const CLOSE_WAIT_MS = 5000;
/** A job is copied when it is handed to the thread, so further ones wait here. */
const MAX_HANDED_OVER = 4;

/** The thread runs jobs in order, and tries each until it works. */
export class JobThread {
  /** This says why jobs are failing, and is undefined while they work. */
  trouble: string | undefined;

  private ending: NodeJS.Timeout | undefined;
  private readonly worker: Worker;
  private readonly exited: Promise<unknown>;
  /** Each unfinished job has its callback here, in order. The newest jobs are still in `queued`. */
  private readonly waiting: ((result: never) => void)[] = [];
  private readonly queued: ToWriter[] = [];

  /** `place` tells the thread where its database is, and `what` names that in the log. */
  constructor(
    script: URL,
    place: unknown,
    private readonly what: string,
    private readonly log: Logger,
  ) {
    this.worker = startThread(script, place);
    this.exited = new Promise((resolve) => this.worker.once('exit', resolve));
    this.worker.on('message', (message: FromWriter) => this.receive(message));
    this.worker.on('error', (error) => this.endProcess(new Failure(messageOf(error))));
  }

  run(name: string, input: unknown, done: (result: never) => void = () => {}): void {
    this.waiting.push(done);
    this.queued.push({ name, input });
    this.handOver(MAX_HANDED_OVER);
  }

  /** No job's `done` runs after this call. With `atOnce`, the jobs that wait are dropped. */
  async close(atOnce = false): Promise<void> {
    clearTimeout(this.ending);
    this.worker.removeAllListeners('message');
    const deadline = setTimeout(() => void this.worker.terminate(), atOnce ? 0 : CLOSE_WAIT_MS);
    this.handOver(Infinity);
    this.worker.postMessage('close' satisfies ToWriter);
    await this.exited;
    clearTimeout(deadline);
  }

  /**
   * A server that went on with a damaged database would keep its agents from a replica, and from
   * their outage allowance. The throw has a turn of its own, where no caller can catch it.
   */
  endProcess(failure: Failure): void {
    this.ending ??= setTimeout(() => {
      throw failure;
    });
  }

  private handOver(most: number): void {
    const { queued, waiting } = this;
    while (queued.length > 0 && waiting.length - queued.length < most) {
      this.worker.postMessage(queued.shift());
    }
  }

  private receive(message: FromWriter): void {
    const { what } = this;
    if ('damaged' in message && message.damaged) {
      return this.endProcess(new Failure(`cannot write ${what}: ${message.trouble}`));
    }
    const trouble = 'trouble' in message ? message.trouble : undefined;
    if (trouble !== this.trouble) {
      if (trouble) this.log.error(`cannot write ${what}: ${trouble}; agents keep their reports`);
      else this.log.info(`${what} takes writes again`);
    }
    this.trouble = trouble;
    if (!('result' in message)) return;
    const done = this.waiting.shift()!;
    this.handOver(MAX_HANDED_OVER);
    done(message.result as never);
  }
}
