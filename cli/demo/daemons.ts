import { spawn, type ChildProcess } from 'node:child_process';
import { basename } from 'node:path';
import { setTimeout as pause } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { Failure } from '../../shared/failure.js';

const CHILD_SCRIPT = fileURLToPath(new URL('./child.js', import.meta.url));
const POLL_MS = 50;
const HEALTH_WAIT_MS = 2000;
const KEPT_ERROR_LENGTH = 2000;

export class Daemons {
  /** This promise rejects as soon as any daemon ends. */
  readonly failed: Promise<never>;

  private fail!: (error: Error) => void;
  private readonly running = new Map<ChildProcess, Promise<unknown>>();

  constructor() {
    this.failed = new Promise((_, reject) => (this.fail = reject));
  }

  /** The promise resolves once the daemon is healthy or has ended. */
  async start(command: 'master' | 'local', config: string, healthPort: number): Promise<void> {
    // A daemon has its own process group, so that it can clean up if the demo's group is killed.
    const child = spawn(process.execPath, [CHILD_SCRIPT, command, config], {
      detached: true,
      stdio: ['pipe', 'ignore', 'pipe'],
    });
    let errors = '';
    child.stderr.setEncoding('utf8').on('data', (text: string) => {
      errors = (errors + text).slice(-KEPT_ERROR_LENGTH);
    });
    child.on('error', this.fail).on('close', (status, signal) => {
      this.running.delete(child);
      const how = signal ?? `status ${status}`;
      const what = `weir ${command} ${basename(config)} has ended (${how}), and the demo with it`;
      this.fail(new Failure(`${what}\n${errors}`.trim()));
    });
    this.running.set(child, new Promise((resolve) => child.on('close', resolve)));
    while (this.running.has(child) && !(await isHealthy(healthPort))) await pause(POLL_MS);
  }

  /** The daemons' data is about to be removed, so a clean stop would have nothing to save. */
  async close(): Promise<void> {
    for (const child of this.running.keys()) child.kill('SIGKILL');
    await Promise.all(this.running.values());
  }
}

async function isHealthy(port: number): Promise<boolean> {
  const options = { signal: AbortSignal.timeout(HEALTH_WAIT_MS) };
  try {
    const response = await fetch(`http://127.0.0.1:${port}/healthz`, options);
    await response.arrayBuffer();
    return response.ok;
  } catch {
    return false;
  }
}
