import { ANONYMOUS, canonicalUid } from '../../../shared/uid.js';
import type { Gate } from '../../gate.js';
import { type Reading, RunningTotals } from '../running-totals.js';
import type { UserCounter } from './api.js';

/** This charges the counters of one run of the program. */
export class Traffic {
  private readonly totals: RunningTotals;
  /** Most counters stand still, and this spares them a look at their checkpoints. */
  private readonly last = { down: new Map<string, number>(), up: new Map<string, number>() };

  constructor(
    gate: Gate,
    source: string,
    private readonly dst: string,
    private readonly runId: string,
  ) {
    this.totals = new RunningTotals(gate, `xray:${source}`);
  }

  /** The result has the users whose counters have grown. The gate must be ready. */
  count(counters: readonly UserCounter[]): Set<string> {
    const moved = new Set<string>();
    for (const counter of counters) {
      const { email, direction, bytes } = counter;
      if (this.last[direction].get(email) === bytes) continue;
      // A user whose name is too long is refused, but the bytes still belong in totals.
      const owner = { uid: canonicalUid(email) === undefined ? ANONYMOUS : email, dst: this.dst };
      if (this.totals.count(nameOf(counter), owner, this.readingOf(counter)) > 0) moved.add(email);
      this.last[direction].set(email, bytes);
    }
    return moved;
  }

  skip(counters: readonly UserCounter[]): void {
    for (const counter of counters) this.totals.skip(nameOf(counter), this.readingOf(counter));
  }

  hasCounters(email: string): boolean {
    return this.last.down.has(email) && this.last.up.has(email);
  }

  private readingOf({ direction, bytes }: UserCounter): Reading {
    return { down: 0, up: 0, [direction]: bytes, life: this.runId };
  }
}

/** Each direction is a total of its own, because a panel may reset one before the other. */
function nameOf({ email, direction }: UserCounter): string {
  return `${direction}:${email}`;
}
