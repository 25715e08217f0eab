import { quarterAt, within, type Span, type WindowName } from '../../../shared/calendar.js';
import type { Booking, Counter } from './books.js';

/** A top-up or a reset, as the operator made it. */
export interface Adjustment extends Counter {
  readonly id: string;
  /** Absent for a reset. */
  readonly topup?: { readonly window: WindowName; readonly bytes: number };
  /** By the clock of the server's machine, and by `World.nowMs`. */
  atMs: number;
  madeAtMs: number;
  /** What is not confirmed may have been lost with its server. */
  confirmed: boolean;
  /** A reset must forgive the rows that end before this time, however late they are reported. */
  forgivesBeforeMs: number;
  undo?: { readonly id: string; confirmed: boolean };
}

/** What some adjustments do to one window of one counter. */
export class Effect {
  readonly extraBytes: number = 0;
  private readonly resets: Adjustment[] = [];

  constructor(
    adjustments: readonly Adjustment[],
    { unit, uid }: Counter,
    window: WindowName,
    span: Span,
  ) {
    for (const one of adjustments) {
      if (one.unit !== unit || one.uid !== uid || !within(span, quarterAt(one.atMs))) continue;
      if (!one.topup) this.resets.push(one);
      else if (one.topup.window === window) this.extraBytes += one.topup.bytes;
    }
  }

  /** No reset may forgive bytes that moved after it by every clock. */
  surelyCounts({ earliestMs, movedAtMs }: Booking): boolean {
    return this.resets.every(({ atMs, madeAtMs }) => earliestMs > atMs + 1 && movedAtMs > madeAtMs);
  }

  /** A reset must forgive bytes whose whole row lies before it by every clock. */
  possiblyCounts({ rowEndMs, rowEndedAtMs }: Booking): boolean {
    return this.resets.every(
      ({ forgivesBeforeMs, madeAtMs }) =>
        rowEndMs >= forgivesBeforeMs - 1 || rowEndedAtMs >= madeAtMs,
    );
  }
}
