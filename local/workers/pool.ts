import type { Logger } from 'pino';
import type { Cancel, Clock } from '../../shared/clock.js';

/** The workers that a reload removes may finish their open transfers for this long. */
export const RETIRE_MS = 10 * 60_000;
/** Open transfers get this long to end when the agent is told to stop. */
export const DRAIN_MS = 10_000;
/** A worker that ends before it has served this long is replaced after a pause, which doubles. */
const STEADY_MS = 10_000;
const FIRST_PAUSE_MS = 100;
const MAX_PAUSE_MS = 10_000;
/** After this many early ends in a row, the master shows a warning. */
const ENDS_TO_WARN = 3;

export interface Stoppable {
  stop(drainMs: number): void;
}

export interface PoolParts<Worker> {
  /** `ended` must be called once and later, with a phrase that says how, even if the start fails. */
  spawn(slot: number, ended: (how: string) => void): Worker;
  /** This is called just before a process is started, and after one has ended. */
  resized(processes: number): void;
  setWarning(key: string, sentence: string | undefined): void;
  readonly clock: Clock;
  readonly log: Logger;
}

/** The pool keeps a worker in each slot from 1 up to the count. */
export class WorkerPool<Worker extends Stoppable> {
  readonly workers = new Map<number, Worker>();
  restarts = 0;

  private count = 0;
  private readonly stopping = new Set<number>();
  private readonly earlyEnds = new Map<number, number>();
  /** A slot's timer ends the pause before a start, or the time in which an end counts as early. */
  private readonly timers = new Map<number, Cancel>();
  private emptied: (() => void) | undefined;

  constructor(private readonly parts: PoolParts<Worker>) {}

  /** These slots have a worker, or will soon have one. */
  get takenSlots(): number[] {
    const wanted = Array.from({ length: this.count }, (_, place) => place + 1);
    return [...new Set([...wanted, ...this.workers.keys()])];
  }

  /** The time before this does not count as steady, because a start may take long to fail. */
  serves(slot: number): void {
    this.setTimer(slot, STEADY_MS, () => this.forgetEnds(slot));
  }

  /** The slot's worker is stopped, and a new one follows it at once. */
  renew(slot: number): void {
    this.stopping.add(slot);
    this.workers.get(slot)?.stop(DRAIN_MS);
  }

  resize(count: number, drainMs = RETIRE_MS): void {
    const before = this.count;
    this.count = count;
    for (let slot = count + 1; slot <= before; slot++) this.forgetEnds(slot);
    for (const [slot, worker] of this.workers) {
      if (slot > count) this.stopping.add(slot);
      // A stopping worker no longer listens, so it must make room if its slot is wanted again.
      if (this.stopping.has(slot)) worker.stop(slot > count ? drainMs : DRAIN_MS);
    }
    for (let slot = before + 1; slot <= count; slot++) {
      if (!this.workers.has(slot)) this.start(slot);
    }
  }

  stop(): Promise<void> {
    this.resize(0, DRAIN_MS);
    return new Promise((resolve) => (this.workers.size > 0 ? (this.emptied = resolve) : resolve()));
  }

  private start(slot: number): void {
    const { parts, workers } = this;
    this.timers.get(slot)?.();
    parts.resized(workers.size + 1);
    workers.set(
      slot,
      parts.spawn(slot, (how) => this.ended(slot, how)),
    );
  }

  private ended(slot: number, how: string): void {
    const { parts, workers } = this;
    workers.delete(slot);
    if (!this.stopping.delete(slot)) this.replace(slot, how);
    else if (slot <= this.count) return this.start(slot);
    parts.resized(workers.size);
    if (workers.size === 0) this.emptied?.();
  }

  private replace(slot: number, how: string): void {
    const ends = (this.earlyEnds.get(slot) ?? 0) + 1;
    this.earlyEnds.set(slot, ends);
    this.restarts++;
    this.parts.log.error({ worker: slot }, `worker ${slot} has ended, and is replaced: ${how}`);
    if (ends >= ENDS_TO_WARN) {
      this.parts.setWarning(`worker ${slot}`, `Worker ${slot} ends again and again: ${how}`);
    }
    const pauseMs = Math.min(FIRST_PAUSE_MS * 2 ** (ends - 1), MAX_PAUSE_MS);
    this.setTimer(slot, pauseMs, () => this.start(slot));
  }

  private forgetEnds(slot: number): void {
    this.timers.get(slot)?.();
    this.earlyEnds.delete(slot);
    this.parts.setWarning(`worker ${slot}`, undefined);
  }

  private setTimer(slot: number, delayMs: number, task: () => void): void {
    this.timers.get(slot)?.();
    this.timers.set(slot, this.parts.clock.after(delayMs, task));
  }
}
