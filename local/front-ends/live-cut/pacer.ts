import { performance } from 'node:perf_hooks';

const SHORTEST_PAUSE_MS = 100;
const LONGEST_PAUSE_MS = 2000;
/** A pause is this many times as long as the work before it. */
const PAUSE_PER_WORK = 20;

/** This spaces out the rounds of a task, so that they take about a twentieth of a core. */
export class Pacer {
  pauseMs = SHORTEST_PAUSE_MS;
  private workMs = 0;
  private timer: NodeJS.Timeout | undefined;

  constructor(private readonly round: () => void | Promise<void>) {
    this.schedule();
  }

  get stopped(): boolean {
    return this.timer === undefined;
  }

  /** A round does its work through this, which returns the milliseconds that the work took. */
  timed(work: () => void): number {
    const [startMs, startUsage] = [performance.now(), process.cpuUsage()];
    work();
    const { user, system } = process.cpuUsage(startUsage);
    // Wall time includes waiting for the processor, and processor time includes other threads.
    const tookMs = Math.min(performance.now() - startMs, (user + system) / 1000);
    this.workMs += tookMs;
    return tookMs;
  }

  stop(): void {
    clearTimeout(this.timer);
    this.timer = undefined;
  }

  private schedule(): void {
    this.timer = setTimeout(() => void this.run(), this.pauseMs);
  }

  private async run(): Promise<void> {
    this.workMs = 0;
    await this.round();
    // One slow round, such as the first, is no reason for a long pause.
    const wantedMs = Math.min(this.workMs * PAUSE_PER_WORK, 1.5 * this.pauseMs, LONGEST_PAUSE_MS);
    this.pauseMs = Math.max(SHORTEST_PAUSE_MS, wantedMs);
    if (!this.stopped) this.schedule();
  }
}
