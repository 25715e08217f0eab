import type { Gate } from '../gate.js';

/** What a source has counted since it last started. */
export interface Reading {
  readonly down: number;
  readonly up: number;
  /** Any other count that only grows, such as connections. It helps to notice a restart. */
  readonly events?: number;
  /** Differs from one life of the source to the next, where that is known. */
  readonly life?: string;
}

const ZERO: Reading = { down: 0, up: 0 };

/**
 * Charges what the running totals of a source have gained. The last reading is a checkpoint, set in the
 * same turn as its charge, so a repeated reading or a killed agent neither loses nor doubles bytes.
 */
export class RunningTotals {
  constructor(
    private readonly gate: Gate,
    private readonly source: string,
  ) {}

  /** Returns the bytes charged. The caller owes a ready gate and readings in their order. */
  count(counter: string, owner: { uid: string; dst: string }, reading: Reading): number {
    const key = this.keyOf(counter);
    const checkpoint = this.gate.getCheckpoint(key);
    const value = JSON.stringify(reading);
    if (value === checkpoint) return 0;
    const last = checkpoint === undefined ? ZERO : (JSON.parse(checkpoint) as Reading);
    const base = continues(last, reading) ? last : ZERO;
    const [down, up] = [reading.down - base.down, reading.up - base.up];
    if (down + up > 0) this.gate.charge({ ...owner, down, up });
    this.gate.setCheckpoint(key, value);
    return down + up;
  }

  /** For a counter that is known to start from zero next time. */
  forget(counter: string): void {
    const key = this.keyOf(counter);
    if (this.gate.getCheckpoint(key) !== undefined) this.gate.setCheckpoint(key, undefined);
  }

  private keyOf(counter: string): string {
    return `total:${JSON.stringify([this.source, counter])}`;
  }
}

/** All counts start again together, so one that has fallen tells of a restart for all. */
function continues(last: Reading, next: Reading): boolean {
  return (
    next.life === last.life &&
    next.down >= last.down &&
    next.up >= last.up &&
    (next.events ?? 0) >= (last.events ?? 0)
  );
}
