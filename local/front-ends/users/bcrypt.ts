import { createRequire } from 'node:module';
import { Worker } from 'node:worker_threads';

const MAX_WAITING_CHECKS = 256;

const WORKER_SOURCE = `
  const { parentPort, workerData } = require('node:worker_threads');
  const { compareSync } = require(workerData);
  parentPort.on('message', ([password, hash]) => parentPort.postMessage(compareSync(password, hash)));
`;

/** `matches` is undefined when the password could not be checked just now. */
type Done = (matches: boolean | undefined) => void;

/** Checks bcrypt hashes on a thread of its own, as each would stall every transfer for many milliseconds. */
export class Bcrypt {
  private worker: Worker | undefined;
  private readonly waiting: Done[] = [];

  compare(password: string, hash: string, done: Done): void {
    if (this.waiting.length >= MAX_WAITING_CHECKS) return done(undefined);
    this.waiting.push(done);
    (this.worker ??= this.startWorker()).postMessage([password, hash]);
  }

  async close(): Promise<void> {
    await this.worker?.terminate();
  }

  private startWorker(): Worker {
    const workerData = createRequire(import.meta.url).resolve('bcryptjs');
    const stopped = (): void => {
      if (this.worker === worker) this.worker = undefined;
      if (!this.worker) for (const done of this.waiting.splice(0)) done(undefined);
    };
    const worker = new Worker(WORKER_SOURCE, { eval: true, workerData, execArgv: [] })
      .on(
        'message',
        (matches: boolean) => this.worker === worker && this.waiting.shift()?.(matches),
      )
      .on('error', stopped)
      .on('exit', stopped);
    return worker;
  }
}
