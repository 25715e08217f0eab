import { KIB } from '../../shared/bytes.js';
import type { Clock } from '../../shared/clock.js';
import { getOrAdd } from '../../shared/collections.js';
import type { LocalCounter } from './local-counter.js';

/** The master splits a larger remainder among those who want it. */
const LAST_BYTES = 4 * KIB;

/** A waiter can't go on until the master answers for a counter. */
export interface Waiter {
  wake(): void;
  /** The wait has lasted too long, although the master is in reach. */
  timeOut?(): void;
  /** It is true if the waiter draws on both counters, and `held` comes first. */
  drawsInOrder?(held: LocalCounter, awaited: LocalCounter): boolean;
}

interface Queue {
  readonly sinceMs: number;
  readonly waiters: Set<Waiter>;
}

export class WaitQueue {
  /** The longest wait comes first. */
  private readonly queues = new Map<LocalCounter, Queue>();

  constructor(private readonly clock: Clock) {}

  counters(): LocalCounter[] {
    return [...this.queues.keys()];
  }

  /** The waiter is woken at the next answer on this counter, or when the master counts as lost. */
  add(counter: LocalCounter, waiter: Waiter): void {
    const fresh = (): Queue => ({ sinceMs: this.clock.monotonicMs(), waiters: new Set() });
    getOrAdd(this.queues, counter, fresh).waiters.add(waiter);
  }

  remove(counter: LocalCounter, waiter: Waiter): void {
    const waiters = this.queues.get(counter)?.waiters;
    if (waiters?.delete(waiter) && waiters.size === 0) this.queues.delete(counter);
  }

  wake(counter: LocalCounter): void {
    const waiters = this.queues.get(counter)?.waiters;
    this.queues.delete(counter);
    for (const waiter of waiters ?? []) waiter.wake();
  }

  timeOutAfter(timeoutMs: number, applies: (counter: LocalCounter) => boolean): void {
    const oldestMs = this.clock.monotonicMs() - timeoutMs;
    for (const [counter, { sinceMs, waiters }] of this.queues) {
      if (sinceMs > oldestMs) return;
      if (applies(counter)) for (const waiter of waiters) waiter.timeOut?.();
    }
  }

  /** This gives the longest wait in each of at most `groups` groups of counters. */
  longestWaitsMs<Group>(
    groupOf: (counter: LocalCounter) => Group,
    groups: number,
  ): Map<Group, number> {
    const waits = new Map<Group, number>();
    for (const [counter, { sinceMs }] of this.queues) {
      getOrAdd(waits, groupOf(counter), () => this.clock.monotonicMs() - sinceMs);
      if (waits.size === groups) break;
    }
    return waits;
  }

  /**
   * A transfer under two limits needs the last byte of each at once, and two agents could swap
   * those for ever. So, as with locks, they are taken in order: a transfer keeps the earlier while
   * it waits for the later. This returns the counter that it waits for.
   */
  awaitedWith(held: LocalCounter): LocalCounter | undefined {
    if (held.balance === 0 || held.balance > LAST_BYTES) return undefined;
    for (const [awaited, { waiters }] of this.queues) {
      for (const waiter of waiters) if (waiter.drawsInOrder?.(held, awaited)) return awaited;
    }
    return undefined;
  }
}
