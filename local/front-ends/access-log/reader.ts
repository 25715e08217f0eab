import { setTimeout as pause } from 'node:timers/promises';
import type { Gate } from '../../gate.js';
import { flushed } from '../gate-promises.js';
import { type LineCounter, MAX_LINE_BYTES } from './line-counter.js';
import type { LogFile } from './log-file.js';
import type { Positions } from './positions.js';

const FULL_POLL_MS = 50;

/** Reads files from their positions on, a bounded piece in each turn of the event loop. */
export class Reader {
  constructor(
    private readonly counter: LineCounter,
    private readonly positions: Positions,
    private readonly gate: Gate,
    private readonly stopped: AbortSignal,
  ) {}

  /** Counts the next piece of a plain file. True when it is worth calling again at once. */
  async readPiece(file: LogFile, print: string): Promise<boolean> {
    await this.untilRoom();
    const offset = this.positions.get(print)?.offset ?? 0;
    const bytes = await file.read(offset);
    // If the file was truncated meanwhile, these bytes belong to its successor.
    if ((await file.fingerprint()) !== print) return true;
    this.counter.count(print, bytes, offset);
    if (bytes.length < MAX_LINE_BYTES) return false;
    await this.settle();
    return true;
  }

  /** Counts what is left of a rotated file. */
  async readRest(file: LogFile, print: string): Promise<void> {
    if (file.compressed) return this.readCompressed(file, print);
    while ((await this.readPiece(file, print)) && (await file.fingerprint()) === print);
  }

  private async readCompressed(file: LogFile, print: string): Promise<void> {
    let unread = Buffer.alloc(0);
    let start = 0;
    for await (const chunk of file.unpack()) {
      await this.untilRoom();
      unread = Buffer.concat([unread, chunk]);
      const used = Math.min(this.counter.count(print, unread, start) - start, unread.length);
      unread = unread.subarray(used);
      start += used;
      await this.settle();
    }
  }

  private async untilRoom(): Promise<void> {
    while (this.gate.full) await pause(FULL_POLL_MS, undefined, { signal: this.stopped });
  }

  /** A backlog is read no faster than the disk takes its charges. */
  private settle(): Promise<void> {
    this.stopped.throwIfAborted();
    return flushed(this.gate);
  }
}
