import { fork, type ChildProcess } from 'node:child_process';
import { messageOf } from '../../shared/failure.js';
import type { LiveSettings, Metrics, PrimaryCalls, Setup, ToWorker, WorkerCalls } from './calls.js';
import { Ipc, type Handlers } from './ipc.js';

const SCRIPT = new URL('../worker.js', import.meta.url);
const STDIO = ['ignore', 'inherit', 'inherit', 'ipc'] as const;
/** Under load, V8's usual size for new objects would cost each worker about 20 MiB more. */
const SMALL_YOUNG_HEAP = '--max-semi-space-size=4';
/** A worker that has not ended this long after its time to drain is killed. Its spool stays. */
const KILL_AFTER_MS = 15_000;
/** A scrape uses a worker's last metrics if it does not answer within this time. */
const METRICS_WAIT_MS = 1000;

/** This is a further worker as the primary sees it. */
export class WorkerProcess {
  serving = false;
  metrics: Metrics = [];
  ipc: ToWorker | undefined;

  private child: ChildProcess | undefined;
  private hasServed = false;
  private failure: string | undefined;
  private readonly killTimers: NodeJS.Timeout[] = [];
  private drainMs = Infinity;
  private scraping: Promise<void> | undefined;

  /** `sockets` gives the primary's descriptor for each address that the worker shall accept on. */
  constructor(
    { sockets, ...settings }: Setup & LiveSettings,
    handlers: Handlers<Omit<PrimaryCalls, 'serving' | 'ending'>>,
    ended: (how: string) => void,
  ) {
    try {
      this.child = fork(SCRIPT, [String(settings.slot)], {
        execArgv: [SMALL_YOUNG_HEAP, ...process.execArgv],
        stdio: [...STDIO, ...Object.values(sockets)],
      });
    } catch (error) {
      setImmediate(() => ended(messageOf(error)));
      return;
    }
    this.child.on('error', (error) => (this.failure ??= error.message));
    this.child.on('close', (status, signal) => {
      this.killTimers.forEach(clearTimeout);
      ended(this.failure ?? signal ?? `status ${status}`);
    });
    this.ipc = new Ipc<PrimaryCalls, WorkerCalls>(this.child, {
      ...handlers,
      serving: (accepts) => {
        this.serving = accepts;
        this.hasServed ||= accepts;
      },
      ending: ({ metrics = this.metrics, failure }) => {
        this.metrics = metrics;
        this.failure = failure;
      },
    });
    this.ipc.onOverflow = () => {
      this.failure ??= "it has ceased to read the first worker's calls";
      this.child?.kill('SIGKILL');
    };
    const inherited = Object.keys(sockets).map((place, i) => [place, STDIO.length + i] as const);
    this.ipc.notify('start', { ...settings, sockets: Object.fromEntries(inherited) });
  }

  stop(drainMs: number): void {
    if (drainMs >= this.drainMs) return;
    this.drainMs = drainMs;
    this.ipc?.notify('stop', drainMs);
    const kill = (): void => void this.child?.kill('SIGKILL');
    this.killTimers.push(setTimeout(kill, drainMs + KILL_AFTER_MS).unref());
  }

  /** Only one question is open at a time, so that none pile up before a worker that is frozen. */
  refreshMetrics(): Promise<void> {
    // A worker that waits for its rules must not make the agent look unready.
    if (!this.hasServed) return Promise.resolve();
    return (this.scraping ??= new Promise((resolve) => {
      const timer = setTimeout(resolve, METRICS_WAIT_MS);
      this.ipc?.call('metrics', undefined, (metrics) => {
        this.metrics = metrics;
        this.scraping = undefined;
        resolve(clearTimeout(timer));
      });
    }));
  }
}
