import { spawn } from 'node:child_process';
import { Failure } from '../failure.js';

const MARKER = 'WEIR_DETACHED';

interface StartResult {
  readonly failure?: string;
}

export function isDetached(): boolean {
  return process.env[MARKER] === '1' && process.send !== undefined;
}

/** This runs the command again in a session of its own, and waits to hear how its start went. */
export function detach(): Promise<void> {
  const child = spawn(process.execPath, [...process.execArgv, ...process.argv.slice(1)], {
    detached: true,
    stdio: ['ignore', 'ignore', 'ignore', 'ipc'],
    env: { ...process.env, [MARKER]: '1' },
  });
  return new Promise((resolve, reject) => {
    let failure: string | undefined;
    child.on('message', (result: StartResult) => {
      failure = result.failure;
      if (failure !== undefined) return;
      child.disconnect();
      child.unref();
      resolve();
    });
    child.on('error', reject);
    // The child's ports and pid file are free for another try only once it has ended.
    child.on('close', (status, signal) => {
      const how = signal ?? `status ${status}`;
      reject(new Failure(failure ?? `the daemon ended while starting (${how}); see log_error`));
    });
  });
}

/** This lets the waiting command return. It is no error if that command has been interrupted. */
export function reportStart(result: StartResult): Promise<void> {
  return new Promise((resolve) => process.send?.(result, () => resolve()));
}
