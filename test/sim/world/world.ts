import { createHash } from 'node:crypto';
import type { Cancel } from '../../../shared/clock.js';
import { Random } from './random.js';

/** Many times what the longest run needs. Past it, something is spinning. */
const MAX_EVENTS = 3_000_000;

interface Event {
  readonly atMs: number;
  readonly order: number;
  readonly task: () => void;
}

const before = (a: Event, b: Event): boolean =>
  a.atMs < b.atMs || (a.atMs === b.atMs && a.order < b.order);

export class BrokenPromise extends Error {}

/** True time, the events that are due in it, and the record of what happened. */
export class World {
  readonly random: Random;
  /** For changes of settings, clocks and disks. A seed that has none draws nothing more from `random`. */
  readonly secondRandom: Random;
  /** For accounts and many masters, in the same way. */
  readonly thirdRandom: Random;
  readonly counts = new Map<string, number>();
  /** Since the run began. */
  nowMs = 0;
  /** The wall clock when it began. */
  epochMs = 0;

  private readonly heap: Event[] = [];
  private readonly history = createHash('sha1');
  private events = 0;
  private broken: BrokenPromise | undefined;

  constructor(
    readonly seed: number,
    readonly print?: (line: string) => void,
  ) {
    this.random = new Random(seed);
    this.secondRandom = new Random(-seed);
    this.thirdRandom = new Random(seed + 2 ** 30);
  }

  wallMs(): number {
    return Math.floor(this.epochMs + this.nowMs);
  }

  after(delayMs: number, task: () => void): void {
    const { heap } = this;
    const event = { atMs: this.nowMs + delayMs, order: this.events++, task };
    let place = heap.length;
    for (let up; place > 0 && before(event, heap[(up = (place - 1) >> 1)]!); place = up) {
      heap[place] = heap[up]!;
    }
    heap[place] = event;
  }

  every(periodMs: number, task: () => void): Cancel {
    let on = true;
    const run = (): void => {
      if (!on) return;
      this.after(periodMs, run);
      task();
    };
    this.after(periodMs, run);
    return () => void (on = false);
  }

  run(forMs: number): void {
    const untilMs = this.nowMs + forMs;
    while (this.heap.length > 0 && this.heap[0]!.atMs <= untilMs) {
      const { atMs, task } = this.takeFirst();
      this.nowMs = atMs;
      task();
      if (this.broken) throw this.broken;
      if (this.events > MAX_EVENTS) this.fail('the run never comes to rest');
    }
    this.nowMs = untilMs;
  }

  /** Runs until `complaint` has none, and fails with its last if that takes too long. */
  settle(withinMs: number, complaint: () => string | undefined): void {
    const deadlineMs = this.nowMs + withinMs;
    for (let problem; (problem = complaint()); this.run(250)) {
      if (this.nowMs > deadlineMs) this.fail(`after ${withinMs} ms, ${problem}`);
    }
  }

  /** Ends the run, even if production code catches what this throws. */
  fail(message: string): never {
    throw (this.broken ??= new BrokenPromise(message));
  }

  count(what: string): void {
    this.counts.set(what, (this.counts.get(what) ?? 0) + 1);
  }

  note(who: string, text: string): void {
    this.history.update(text);
    this.print?.(`${this.nowMs.toFixed(1).padStart(9)} ${who} ${text}`);
  }

  /** Of everything noted, which includes every message. */
  digest(): string {
    return this.history.update(String(this.nowMs)).digest('hex');
  }

  private takeFirst(): Event {
    const { heap } = this;
    const first = heap[0]!;
    const last = heap.pop()!;
    let place = 0;
    for (let down; (down = 2 * place + 1) < heap.length; place = down) {
      if (down + 1 < heap.length && before(heap[down + 1]!, heap[down]!)) down++;
      if (before(last, heap[down]!)) break;
      heap[place] = heap[down]!;
    }
    if (place < heap.length) heap[place] = last;
    return first;
  }
}
