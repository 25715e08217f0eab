import type { Gate } from '../gate.js';

export interface Reading {
  readonly down: number;
  readonly up: number;
  /** Any other count that only grows, such as of connections, helps to notice a restart. */
  readonly events?: number;
  /** This changes whenever the source starts again, for a source that tells of its starts. */
  readonly life?: string;
}

const ZERO: Reading = { down: 0, up: 0 };

/**
 * This charges what a source's running totals have gained. A reading is saved as a checkpoint in
 * the same turn as its charge, so neither a repeat nor a killed agent loses or doubles bytes.
 */
export class RunningTotals {
  constructor(
    private readonly gate: Gate,
    private readonly source: string,
  ) {}

  /** It returns the bytes charged. The gate must be ready, and readings must come in order. */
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

  /** The bytes of this reading are never charged, because they moved before counting began. */
  skip(counter: string, reading: Reading): void {
    this.gate.setCheckpoint(this.keyOf(counter), JSON.stringify(reading));
  }

  /** The caller must know that the counter will start from zero next time. */
  forget(counter: string): void {
    const key = this.keyOf(counter);
    if (this.gate.getCheckpoint(key) !== undefined) this.gate.setCheckpoint(key, undefined);
  }

  private keyOf(counter: string): string {
    return `total:${JSON.stringify([this.source, counter])}`;
  }
}

/** A source resets all its counts together, so any count that has fallen shows a restart. */
function continues(last: Reading, next: Reading): boolean {
  return (
    next.life === last.life &&
    next.down >= last.down &&
    next.up >= last.up &&
    (next.events ?? 0) >= (last.events ?? 0)
  );
}
