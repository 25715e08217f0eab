import { spawn, type ChildProcess, type SpawnOptions } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { ROOT } from './tree.js';

export const WEIR = join(ROOT, 'dist/cli/weir.js');

/** A child process whose output is kept. */
export class Child {
  stdout = '';
  stderr = '';
  readonly process: ChildProcess;
  /** Its exit status, or null after a signal. */
  readonly exited: Promise<number | null>;

  constructor(command: string, args: string[], options: SpawnOptions = {}) {
    this.process = spawn(command, args, options);
    this.process.stdout?.setEncoding('utf8').on('data', (text) => (this.stdout += text));
    this.process.stderr?.setEncoding('utf8').on('data', (text) => (this.stderr += text));
    this.exited = once(this.process, 'close').then(([status]) => status);
  }

  get running() {
    return this.process.exitCode === null && this.process.signalCode === null;
  }

  get output() {
    return this.stdout + this.stderr;
  }

  kill(signal: NodeJS.Signals = 'SIGKILL') {
    this.process.kill(signal);
    return this.exited;
  }
}

/** Runs a program to its end. */
export async function run(
  command: string,
  args: string[],
  { input = '', ...options }: SpawnOptions & { input?: string | Buffer } = {},
) {
  const child = new Child(command, args, options);
  child.process.stdin?.on('error', () => {}).end(input);
  const status = await child.exited;
  return { status, stdout: child.stdout, stderr: child.stderr };
}

/** Runs the `weir` command to its end. */
export function weir(args: string[], options?: Parameters<typeof run>[2]) {
  return run(process.execPath, [WEIR, ...args], options);
}
