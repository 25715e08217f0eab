import { LAST_QUARTER, QUARTER_MS } from '../../shared/calendar.js';

/** This is what one log line, or a part of one captured flow, says has moved. */
export interface Traffic {
  /** The time passes `isUsableTime`. */
  atMs: number;
  /** The UID is canonical. */
  uid: string;
  /** A host, with a resolved path if one is known. */
  dst: string;
  down: number;
  up: number;
}

/** Windows exist from 1970 to the year 9999. */
export function isUsableTime(atMs: number): boolean {
  return atMs >= 0 && atMs < LAST_QUARTER * QUARTER_MS;
}

/** Traffic may come in any order. The object may be used again after the call, so it is not kept. */
export type TrafficSink = (traffic: Traffic) => void;

/** A reader takes one input, already unpacked. A chunk's memory is used again after the call. */
export interface Reader {
  write(chunk: Buffer): void;
  end(): void;
}

export interface UnreadableCause {
  readonly what: 'line' | 'packet';
  readonly cause: string;
  count: number;
  /** This names the first of them, as in `access.log:17`. */
  readonly first: string;
}

const MAX_WARNINGS = 100;

/** All inputs of a command count here what they could not read, and leave their warnings. */
export class Unreadable {
  /** This is the name of the input that is being read. */
  input = '';
  private readonly byCause = new Map<string, UnreadableCause>();
  private readonly kept = new Set<string>();
  private omitted = 0;

  /** The cause is fixed text, and never quotes the input. `place` counts lines or packets from 1. */
  add(what: UnreadableCause['what'], cause: string, place: number): void {
    const known = this.byCause.get(what + cause);
    if (known) known.count++;
    else this.byCause.set(what + cause, { what, cause, count: 1, first: `${this.input}:${place}` });
  }

  /** The input's name is put in front, if one is being read. A repeated warning is kept once. */
  warn(message: string): void {
    const text = this.input ? `${this.input}: ${message}` : message;
    if (this.kept.size < MAX_WARNINGS) this.kept.add(text);
    else if (!this.kept.has(text)) this.omitted++;
  }

  get causes(): UnreadableCause[] {
    return [...this.byCause.values()];
  }

  get warnings(): string[] {
    return [...this.kept, ...(this.omitted > 0 ? [`and ${this.omitted} more warnings`] : [])];
  }

  /** These sentences tell a person of all the warnings and causes. */
  describe(): string[] {
    const skipped = this.causes.map(({ what, cause, count, first }) =>
      count === 1
        ? `skipped 1 ${what} at ${first}: ${cause}`
        : `skipped ${count} ${what}s, the first at ${first}: ${cause}`,
    );
    return [...this.warnings, ...skipped];
  }
}
