// A worker runs in a process of its own or, if an agent starts with only one, in the supervisor's.
import { fork } from 'node:child_process';
import { EventEmitter } from 'node:events';
import type { Logger } from 'pino';
import type { Port } from './ipc.js';

const SCRIPT = new URL('../worker.js', import.meta.url);
const STDIO = ['ignore', 'inherit', 'inherit', 'ipc'] as const;
/** Under load, V8's usual size for new objects would cost each worker about 20 MiB more. */
const SMALL_YOUNG_HEAP = '--max-semi-space-size=4';

export interface Launched {
  readonly port: Port;
  /** The worker has the socket of each port under this descriptor. */
  readonly sockets: Record<string, number>;
  /** A worker in the supervisor's process cannot be killed. */
  readonly kill?: () => void;
}

/** Unless this throws, it calls `ended` once and later, with a phrase that says how. */
export type Launch = (ended: (how: string) => void) => Launched;

/** `sockets` has the supervisor's descriptor of each port that the worker shall serve. */
export function inOwnProcess(slot: number, sockets: Record<string, number>): Launch {
  return (ended) => {
    const child = fork(SCRIPT, [String(slot)], {
      // Worker 1 keeps the usual heap, so that its API is as fast as that of a single process.
      execArgv: [...(slot > 1 ? [SMALL_YOUNG_HEAP] : []), ...process.execArgv],
      stdio: [...STDIO, ...Object.values(sockets)],
    });
    let failure: string | undefined;
    child.on('error', (error) => (failure ??= error.message));
    child.on('close', (status, signal) => ended(failure ?? signal ?? `status ${status}`));
    return {
      port: child,
      sockets: Object.fromEntries(Object.keys(sockets).map((key, i) => [key, STDIO.length + i])),
      kill: () => void child.kill('SIGKILL'),
    };
  };
}

export async function inThisProcess(log: Logger): Promise<Launch> {
  // A supervisor that carries no traffic stays small by never loading the agent.
  const { Worker } = await import('./worker.js');
  return (ended) => {
    const [near, far] = [new MemoryPort(), new MemoryPort()];
    [near.other, far.other] = [far, near];
    const exit = (status: number): void => {
      near.connected = far.connected = false;
      near.emit('disconnect');
      ended(`status ${status}`);
    };
    new Worker(far, exit, log);
    return { port: near, sockets: {} };
  };
}

class MemoryPort extends EventEmitter implements Port {
  connected = true;
  other: MemoryPort | undefined;

  send(frames: unknown, written: (error: null) => void): void {
    this.other?.emit('message', frames);
    written(null);
  }
}
