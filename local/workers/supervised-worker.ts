import { messageOf } from '../../shared/failure.js';
import type {
  LiveSettings,
  Metrics,
  Setup,
  SupervisorCalls,
  ToWorker,
  WorkerCalls,
} from './calls.js';
import { Ipc, type Handlers } from './ipc.js';
import type { Launch, Launched } from './launch.js';

/** A worker that leaves a ping unanswered for this long is frozen, and is killed. */
export const FROZEN_MS = 15_000;
/** Loading the program answers no ping, and may be slow on a machine that is overloaded. */
const FROZEN_AT_START_MS = 60_000;
const PING_EVERY_MS = 500;
/** A worker that has not ended this long after its time to drain is killed. Its spool stays. */
const KILL_AFTER_MS = 15_000;
/** A scrape uses a worker's last metrics if it does not answer within this time. */
const METRICS_WAIT_MS = 1000;

/** This is a worker as the supervisor sees it. */
export class SupervisedWorker {
  serving = false;
  hasServed = false;
  metrics: Metrics = [];
  /** This is from the answer to the last ping. */
  rulesDigest: string | undefined;
  ipc: ToWorker | undefined;
  /** This is why the worker ends, if more is known than its exit status. */
  failure: string | undefined;

  private launched: Launched | undefined;
  private readonly timers: NodeJS.Timeout[] = [];
  private unansweredMs: number | undefined;
  private drainMs = Infinity;
  private scraping: Promise<void> | undefined;

  constructor(
    launch: Launch,
    settings: Omit<Setup, 'sockets'> & LiveSettings,
    handlers: Handlers<Omit<SupervisorCalls, 'serving' | 'ending'>>,
    events: { serves(): void; ended(how: string): void },
  ) {
    try {
      this.launched = launch((how) => {
        this.timers.forEach(clearTimeout);
        this.serving = false;
        events.ended(this.failure ?? how);
      });
    } catch (error) {
      setImmediate(() => events.ended(messageOf(error)));
      return;
    }
    this.ipc = new Ipc<SupervisorCalls, WorkerCalls>(this.launched.port, {
      ...handlers,
      serving: (accepts) => {
        this.serving = accepts;
        this.hasServed ||= accepts;
        if (accepts) events.serves();
      },
      ending: ({ metrics = this.metrics, failure }) => {
        this.metrics = metrics;
        this.failure = failure;
      },
    });
    this.ipc.onOverflow = () => this.kill("it has ceased to read the supervisor's calls");
    this.ipc.notify('start', { ...settings, sockets: this.launched.sockets });
    if (!this.launched.kill) return;
    this.timers.push(setInterval(() => this.checkForFreeze(), PING_EVERY_MS));
  }

  stop(drainMs: number): void {
    if (drainMs >= this.drainMs) return;
    this.drainMs = drainMs;
    this.ipc?.notify('stop', drainMs);
    const kill = (): void => this.kill('it did not stop');
    this.timers.push(setTimeout(kill, drainMs + KILL_AFTER_MS).unref());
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

  ping(): void {
    if (this.unansweredMs !== undefined) return;
    this.unansweredMs = 0;
    this.ipc?.call('ping', undefined, (digest) => {
      this.unansweredMs = undefined;
      this.rulesDigest = digest;
    });
  }

  /** Only time in which the supervisor ran is counted, so a pause of the machine kills nobody. */
  private checkForFreeze(): void {
    if (this.unansweredMs === undefined) return this.ping();
    this.unansweredMs += PING_EVERY_MS;
    const limitMs = this.hasServed ? FROZEN_MS : FROZEN_AT_START_MS;
    if (this.unansweredMs >= limitMs) this.kill(`it was frozen for ${limitMs / 1000} s`);
  }

  private kill(why: string): void {
    this.failure ??= why;
    this.launched?.kill?.();
  }
}
