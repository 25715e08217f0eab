import { createRequire } from 'node:module';
import { Worker } from 'node:worker_threads';
import { isBcryptHash, parseScryptHash } from './passwords.js';

const MAX_WAITING_CHECKS = 256;

const WORKER_SOURCE = `
  const { parentPort, workerData } = require('node:worker_threads');
  const { scryptSync, timingSafeEqual } = require('node:crypto');
  function matches(password, hash) {
    if (typeof hash === 'string') return require(workerData).compareSync(password, hash);
    const [salt, key] = [hash.salt, hash.key].map((text) => Buffer.from(text, 'base64'));
    const found = scryptSync(password.normalize(), salt, key.length, { N: 2 ** hash.cost });
    return timingSafeEqual(found, key);
  }
  parentPort.on('message', ([password, hash]) => parentPort.postMessage(matches(password, hash)));
`;

/** `matches` is undefined when the password could not be checked just now. */
type Done = (matches: boolean | undefined) => void;

/**
 * Checks passwords against scrypt and bcrypt hashes on a thread of its own. On the main thread a
 * check would stall every transfer, and on Node's pool a flood of guesses would delay DNS lookups.
 */
export class PasswordChecker {
  private worker: Worker | undefined;
  private readonly waiting: Done[] = [];

  compare(password: string, hash: string, done: Done): void {
    const parsed = isBcryptHash(hash) ? hash : parseScryptHash(hash);
    if (!parsed) return done(false);
    if (this.waiting.length >= MAX_WAITING_CHECKS) return done(undefined);
    this.waiting.push(done);
    (this.worker ??= this.startWorker()).postMessage([password, parsed]);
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
