import { createHash } from 'node:crypto';
import { DAY_MS } from '../../../shared/calendar.js';
import type { Gate } from '../../gate.js';

/** How much of a file's start `fingerprint` needs. */
export const HEAD_BYTES = 4096;
/** A position is forgotten this long after its file was last seen. */
const KEEP_MS = 400 * DAY_MS;

/**
 * Names a log file by its first line with a time in it. Unlike an inode, the name follows the lines
 * through a rename, a copy or gzip, and is never reused. Undefined until that line is whole.
 */
export function fingerprint(head: Buffer): string | undefined {
  const text = head.toString('latin1', 0, HEAD_BYTES);
  const time = text.search(/\d{4}/);
  const end = time < 0 ? -1 : text.indexOf('\n', time);
  if (end < 0 && text.length < HEAD_BYTES) return undefined;
  const named = head.subarray(0, end < 0 ? HEAD_BYTES : end);
  return createHash('sha256').update(named).digest('base64url').slice(0, 22);
}

export interface Position {
  /** Everything before this is counted. */
  readonly offset: number;
  /** The offset lies inside a line that is too long to read. */
  readonly skipping?: boolean;
}

export const START: Position = { offset: 0 };
/** For a compressed file with nothing left to count, so that it is not unpacked again. */
export const FINISHED: Position = { offset: Number.MAX_SAFE_INTEGER };

/** How far each file is counted, kept in checkpoints so that it reaches the disk with the charges. */
export class Positions {
  constructor(private readonly gate: Gate) {}

  get(print: string): Position | undefined {
    const checkpoint = this.gate.getCheckpoint(`log-position:${print}`);
    return checkpoint === undefined ? undefined : (JSON.parse(checkpoint) as Position);
  }

  set(print: string, position: Position): void {
    this.gate.setCheckpoint(`log-position:${print}`, JSON.stringify(position), KEEP_MS);
  }

  /** Keeps the position of a file that still exists from being forgotten. */
  renew(print: string): void {
    const position = this.get(print);
    if (position) this.set(print, position);
  }

  /** The fingerprint last seen at `path`: empty for none, undefined if it was never followed. */
  lastAt(path: string): string | undefined {
    return this.gate.getCheckpoint(`log-file:${path}`);
  }

  setLastAt(path: string, print: string): void {
    this.gate.setCheckpoint(`log-file:${path}`, print, KEEP_MS);
  }
}
