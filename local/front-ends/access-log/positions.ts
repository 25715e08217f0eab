import { DAY_MS } from '../../../shared/calendar.js';
import type { Gate } from '../../gate.js';

/** A position is forgotten this long after its file was last seen. */
const KEEP_MS = 400 * DAY_MS;

interface Position {
  /** Every line before this offset has been counted. */
  readonly offset: number;
  /** This is true when the offset lies inside a line that is too long to read. */
  readonly skipping?: boolean;
}

export const START: Position = { offset: 0 };
/** A compressed file with nothing left to count gets this, so that it is not unpacked again. */
export const FINISHED: Position = { offset: Number.MAX_SAFE_INTEGER };

/** Positions are kept in checkpoints, so that they reach the disk together with the charges. */
export class Positions {
  constructor(private readonly gate: Gate) {}

  get(fingerprint: string): Position | undefined {
    const checkpoint = this.gate.getCheckpoint(`log-position:${fingerprint}`);
    return checkpoint === undefined ? undefined : (JSON.parse(checkpoint) as Position);
  }

  set(fingerprint: string, position: Position): void {
    this.gate.setCheckpoint(`log-position:${fingerprint}`, JSON.stringify(position), KEEP_MS);
  }

  renew(fingerprint: string): void {
    const position = this.get(fingerprint);
    if (position) this.set(fingerprint, position);
  }

  /** The fingerprint is empty if no file was there, and undefined if `path` was never followed. */
  lastAt(path: string): string | undefined {
    return this.gate.getCheckpoint(`log-file:${path}`);
  }

  setLastAt(path: string, fingerprint: string): void {
    this.gate.setCheckpoint(`log-file:${path}`, fingerprint, KEEP_MS);
  }
}
