import { setTimeout as pause } from 'node:timers/promises';
import { Counter } from 'prom-client';
import { messageOf } from '../../../shared/failure.js';
import { sharedMetric } from '../../../shared/metrics.js';
import { ANONYMOUS, canonicalUid } from '../../../shared/uid.js';
import { caddyLine } from '../caddy/log-line.js';
import { flushed, type WatchedContext } from '../front-end.js';
import { nginxLine } from '../nginx/log-line.js';
import { squidLine } from '../squid/log-line.js';
import { StampLost } from '../stamp.js';
import { type LogFile, MAX_LINE_BYTES } from './log-file.js';
import type { LogHealth } from './log-health.js';
import { type Positions, START } from './positions.js';

/** `access_log FILE` names no format, so each line is offered to these in turn. */
const LINE_FORMATS = [
  ['nginx', nginxLine],
  ['squid', squidLine],
  ['caddy', caddyLine],
] as const;
const FULL_POLL_MS = 50;
const MAX_WARNINGS_A_MINUTE = 10;
const METRIC = 'weir_access_log_lines_total';
const LF = 0x0a;
const CR = 0x0d;

type Result = 'counted' | 'free' | 'unreadable';

/** The reader charges each line once, and reads one piece in each turn of the event loop. */
export class LogReader {
  private readonly lines: Counter;
  private warnings = { sinceMs: -Infinity, count: 0 };

  constructor(
    private readonly health: LogHealth,
    private readonly positions: Positions,
    private readonly context: WatchedContext,
    private readonly stopped: AbortSignal,
  ) {
    this.lines = sharedMetric(Counter, context.metrics, {
      name: METRIC,
      help: 'Lines read from access logs: counted, free or unreadable.',
      labelNames: ['file', 'result'],
    });
    this.record({ counted: 0, free: 0, unreadable: 0 });
  }

  /** The file must not be compressed. The result is true when more may be read at once. */
  async readPiece(file: LogFile, fingerprint: string): Promise<boolean> {
    await this.waitForRoom();
    const offset = this.positions.get(fingerprint)?.offset ?? 0;
    const bytes = await file.read(offset);
    // If the file was truncated meanwhile, these bytes belong to its successor.
    if ((await file.fingerprint()) !== fingerprint) return true;
    this.count(fingerprint, bytes, offset);
    if (bytes.length < MAX_LINE_BYTES) return false;
    await this.waitForDisk();
    return true;
  }

  async readRest(file: LogFile, fingerprint: string): Promise<void> {
    if (file.compressed) return this.readCompressed(file, fingerprint);
    while ((await this.readPiece(file, fingerprint)) && (await file.fingerprint()) === fingerprint);
  }

  private async readCompressed(file: LogFile, fingerprint: string): Promise<void> {
    let unread = Buffer.alloc(0);
    let start = 0;
    for await (const chunk of file.unpack()) {
      await this.waitForRoom();
      unread = Buffer.concat([unread, chunk]);
      const used = Math.min(this.count(fingerprint, unread, start) - start, unread.length);
      unread = unread.subarray(used);
      start += used;
      await this.waitForDisk();
    }
  }

  private async waitForRoom(): Promise<void> {
    while (this.context.gate.full) await pause(FULL_POLL_MS, undefined, { signal: this.stopped });
  }

  /** A backlog is read no faster than the disk takes its charges. */
  private waitForDisk(): Promise<void> {
    this.stopped.throwIfAborted();
    return flushed(this.context.gate);
  }

  /**
   * This charges the whole lines that lie past the file's position, and returns the new offset. The
   * position moves in the same turn as the charges. `bytes` were read at `start`.
   */
  private count(fingerprint: string, bytes: Buffer, start: number): number {
    const position = this.positions.get(fingerprint) ?? START;
    const { offset } = position;
    if (offset < start || offset >= start + bytes.length) return offset;
    const results = { counted: 0, free: 0, unreadable: 0 };
    const nowMs = Date.now();
    let skipping = position.skipping ?? false;
    let at = offset - start;
    for (let end; (end = bytes.indexOf(LF, at)) >= 0; at = end + 1) {
      // Each line is decoded alone, as a UID cut from a long string would keep it all in memory.
      const line = bytes.toString('latin1', at, bytes[end - 1] === CR ? end - 1 : end);
      if (!skipping && line) results[this.charge(line, start + at, nowMs)]++;
      skipping = false;
    }
    if (!skipping && bytes.length - at >= MAX_LINE_BYTES) {
      results[this.unreadable(start + at, 'it is too long')]++;
      skipping = true;
    }
    if (skipping) at = bytes.length;
    if (start + at > offset) this.positions.set(fingerprint, { offset: start + at, skipping });
    this.record(results);
    return start + at;
  }

  private charge(line: string, offset: number, nowMs: number): Result {
    try {
      for (const [proxy, format] of LINE_FORMATS) {
        const entry = format(line);
        if (entry === undefined) continue;
        if (entry === 'free') return 'free';
        const { dst, down, up, id } = entry;
        // A proxy that fails open lets an over-long UID through. Its bytes still belong in totals.
        const uid = canonicalUid(entry.uid) === undefined ? ANONYMOUS : entry.uid;
        const ageMs = Math.max(nowMs - entry.endedMs, 0);
        this.context.gate.charge({ uid, dst, down, up, id, ageMs, byWallClock: true });
        this.context.watch.reported(proxy);
        this.health.counted();
        return 'counted';
      }
    } catch (error) {
      return this.unreadable(offset, messageOf(error), error instanceof StampLost);
    }
    return this.unreadable(offset, 'it is not in a format that `weir config` prints');
  }

  /** The line itself is not logged: one in a foreign format may hold a secret. */
  private unreadable(offset: number, cause: string, stampLost = false): Result {
    this.health.skipped(cause, stampLost);
    const nowMs = performance.now();
    if (nowMs - this.warnings.sinceMs > 60_000) this.warnings = { sinceMs: nowMs, count: 0 };
    if (this.warnings.count++ < MAX_WARNINGS_A_MINUTE) {
      this.context.log.warn(
        { file: this.health.path, offset },
        `skipped an access log line: ${cause}`,
      );
    }
    return 'unreadable';
  }

  private record(results: Record<Result, number>): void {
    for (const [result, count] of Object.entries(results)) {
      this.lines.inc({ file: this.health.path, result }, count);
    }
  }
}
