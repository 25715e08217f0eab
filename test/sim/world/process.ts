import type { Logger } from 'pino';
import type { Cancel, Clock } from '../../../shared/clock.js';
import type { World } from './world.js';

/** A turn of the event loop. Input can arrive between a call of `soon` and its task. */
const TURN_MS = 0.1;

/** One start of a machine. */
export interface Boot {
  readonly id: string;
  readonly atMs: number;
}

/** One life of a daemon: its clock and its log, and whether it gets to run. */
export class Process implements Clock {
  alive = true;
  readonly log: Logger;

  /** What became due while it was frozen. */
  private overdue: (() => void)[] | undefined;
  private isOnlyMainFrozen = false;
  private readonly startedAtMs: number;

  constructor(
    readonly world: World,
    readonly host: string,
    /** How far its wall clock is ahead. */
    public skewMs: number,
    private readonly booted: Boot = { id: host, atMs: 0 },
  ) {
    this.startedAtMs = world.nowMs - world.random.between(50, 500);
    const write = (fields: object | string, text?: string): void => {
      world.count(`log: ${text ?? fields}`.replace(/\d+/g, 'N'));
      world.note(host, text ? `${text} ${JSON.stringify(fields)}` : `${fields}`);
    };
    this.log = { info: write, warn: write, error: write } as Logger;
  }

  get running(): boolean {
    return this.alive && !this.overdue;
  }

  /** Its main thread stands still, and its other threads run. */
  get busy(): boolean {
    return this.alive && !!this.overdue && this.isOnlyMainFrozen;
  }

  wallMs(): number {
    return this.world.wallMs() + this.skewMs;
  }

  monotonicMs(): number {
    return this.world.nowMs - this.startedAtMs;
  }

  boot(): { id: string; uptimeMs: number } {
    return { id: this.booted.id, uptimeMs: Math.floor(this.world.nowMs - this.booted.atMs) };
  }

  after(delayMs: number, task: () => void): Cancel {
    let cancelled = false;
    const run = (): void => {
      if (cancelled || !this.alive) return;
      if (this.overdue) this.overdue.push(run);
      else task();
    };
    this.world.after(delayMs, run);
    return () => void (cancelled = true);
  }

  soon(task: () => void): void {
    this.after(TURN_MS, task);
  }

  freeze(isOnlyMain = false): void {
    this.isOnlyMainFrozen = isOnlyMain;
    this.overdue ??= [];
  }

  thaw(): void {
    const overdue = this.overdue ?? [];
    this.overdue = undefined;
    for (const run of overdue) this.world.after(0, run);
  }
}
