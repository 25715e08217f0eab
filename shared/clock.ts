import { readFileSync } from 'node:fs';
import { uptime } from 'node:os';
// The global `performance` is a getter, which is too slow for a clock that every request reads.
import { performance } from 'node:perf_hooks';

export type Cancel = () => void;

/** The id names one start of the machine. No setting of the clock changes the uptime. */
export interface Boot {
  readonly id: string;
  readonly uptimeMs: number;
}

/** State machines see time only through this, so that tests and the simulator can replace it. */
export interface Clock {
  /** Wall time counts milliseconds since 1970, and may jump either way. */
  wallMs(): number;
  /** Monotonic time has fractions and never jumps, so every duration is measured with it. */
  monotonicMs(): number;
  after(delayMs: number, task: () => void): Cancel;
  /** The task runs once the input that is already waiting has been handled. */
  soon(task: () => void): void;
  /** It is undefined where the system does not tell one start of the machine from another. */
  boot?(): Boot | undefined;
}

let bootId: string | undefined;

function readBoot(): Boot | undefined {
  try {
    bootId ??= readFileSync('/proc/sys/kernel/random/boot_id', 'utf8').trim();
  } catch {
    bootId = '';
  }
  return bootId ? { id: bootId, uptimeMs: Math.round(uptime() * 1000) } : undefined;
}

export const systemClock: Clock = {
  wallMs: () => Date.now(),
  monotonicMs: () => performance.now(),
  after(delayMs, task) {
    const timer = setTimeout(task, delayMs);
    return () => clearTimeout(timer);
  },
  soon: (task) => void setImmediate(task),
  boot: readBoot,
};

export function every(clock: Clock, periodMs: number, task: () => void): Cancel {
  const run = (): void => {
    cancel = clock.after(periodMs, run);
    task();
  };
  let cancel = clock.after(periodMs, run);
  return () => cancel();
}

/** However often the result is called before `task` has run, the task runs once. */
export function coalesced(clock: Clock, task: () => void): () => void {
  let due = false;
  const run = (): void => {
    due = false;
    task();
  };
  return () => {
    if (due) return;
    due = true;
    clock.soon(run);
  };
}

/** This is `coalesced`, and the task also runs no sooner than `gapMs` after its last start. */
export function spaced(clock: Clock, gapMs: number, task: () => void): () => void {
  let due = false;
  let nextAtMs = -Infinity;
  const run = (): void => {
    due = false;
    nextAtMs = clock.monotonicMs() + gapMs;
    task();
  };
  return () => {
    if (due) return;
    due = true;
    const waitMs = nextAtMs - clock.monotonicMs();
    if (waitMs > 0) clock.after(waitMs, run);
    else clock.soon(run);
  };
}
