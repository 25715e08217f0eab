import { readFileSync } from 'node:fs';
import { uptime } from 'node:os';
// The global of this name is a getter, and every request reads the clock.
import { performance } from 'node:perf_hooks';

export type Cancel = () => void;

/** One start of the machine, and the time since, which no setting of the clock changes. */
export interface Boot {
  readonly id: string;
  readonly uptimeMs: number;
}

/** Time as the state machines see it. The simulator and the tests put their own in its place. */
export interface Clock {
  /** Milliseconds since 1970. It may jump either way. */
  wallMs(): number;
  /** Fractional milliseconds that never jump. Every duration is measured with this. */
  monotonicMs(): number;
  after(delayMs: number, task: () => void): Cancel;
  /** Runs `task` once the input that is already waiting has been handled. */
  soon(task: () => void): void;
  /** Undefined where the system does not tell one start of the machine from another. */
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

/** A trigger that runs `task` soon, and once however often it is pulled until then. */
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
