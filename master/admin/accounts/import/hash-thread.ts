// An import gives half of its passwords to this thread, so that two cores hash them.
import { parentPort, workerData } from 'node:worker_threads';
import { hashPasswordSync } from '../../../../shared/accounts/passwords.js';

const { passwords, cost } = workerData as { passwords: string[]; cost: number };
parentPort!.postMessage(passwords.map((password) => hashPasswordSync(password, cost)));
