import { randomUUID } from 'node:crypto';
import { readFileSync } from 'node:fs';
import type { Gate } from '../../gate.js';
import type { XrayApi } from './api.js';

/** This allows for the drift between two machines' clocks, where the program runs on another. */
const DRIFT_MS = 1000;

/** A sighting says when a run of the program started, by two clocks of this machine. */
export interface Sighting {
  readonly uptimeSeconds: number;
  /** The program tells only whole seconds, so it started up to `spreadMs` before these times. */
  readonly wallMs: number;
  readonly monotonicMs: number;
  readonly spreadMs: number;
  /** Monotonic times can be compared only within one boot. */
  readonly boot: string | undefined;
}

/** A run lasts from one start of the program to its end. */
export interface Run {
  readonly id: string;
  readonly sighting: Sighting;
}

export async function sight(api: XrayApi): Promise<Sighting> {
  const askedMs = monotonicMs();
  const uptimeSeconds = await api.uptimeSeconds();
  return {
    uptimeSeconds,
    wallMs: Date.now() - uptimeSeconds * 1000,
    monotonicMs: monotonicMs() - uptimeSeconds * 1000,
    spreadMs: monotonicMs() - askedMs + 1000,
    boot: bootId(),
  };
}

/** The counters alone cannot show a restart, as they may have passed their old values since. */
export function runOf(sighting: Sighting, last: Run | undefined): Run {
  return { id: last && isSameRun(last.sighting, sighting) ? last.id : randomUUID(), sighting };
}

function isSameRun(last: Sighting, next: Sighting): boolean {
  if (next.uptimeSeconds < last.uptimeSeconds) return false;
  // A step of the wall clock would pass for a restart, and all totals would count again.
  const clock = next.boot !== undefined && next.boot === last.boot ? 'monotonicMs' : 'wallMs';
  return next[clock] - next.spreadMs <= last[clock] + DRIFT_MS;
}

export class SavedRun {
  private readonly key: string;

  constructor(
    private readonly gate: Gate,
    source: string,
  ) {
    this.key = `xray-run:${source}`;
  }

  get(): Run | undefined {
    const checkpoint = this.gate.getCheckpoint(this.key);
    return checkpoint === undefined ? undefined : (JSON.parse(checkpoint) as Run);
  }

  set(run: Run): void {
    this.gate.setCheckpoint(this.key, JSON.stringify(run));
  }
}

/** Unlike `performance.now`, this clock is the same in every process. */
export function monotonicMs(): number {
  return Number(process.hrtime.bigint() / 1_000_000n);
}

function bootId(): string | undefined {
  try {
    return readFileSync('/proc/sys/kernel/random/boot_id', 'utf8').trim();
  } catch {
    return undefined;
  }
}
