import type { Logger } from 'pino';
import { messageOf } from '../../../shared/failure.js';
import type { Gate } from '../../gate.js';

/** A warning about an event is withdrawn when the event has not come again for this long. */
const KEEP_MS = 10 * 60_000;

/** This tells the log and the master what keeps `live_cut` from doing all its work. */
export class Warnings {
  private readonly untilMs = new Map<string, number>();

  constructor(
    private readonly gate: Gate,
    private readonly log: Logger,
  ) {}

  raise(key: string, sentence: string, keepMs = KEEP_MS): void {
    if (!this.untilMs.has(key)) {
      this.gate.setWarning(`live_cut ${key}`, sentence);
      this.log.warn(sentence);
    }
    this.untilMs.set(key, performance.now() + keepMs);
  }

  fault(error: unknown): void {
    this.raise('fault', `live_cut has failed: ${messageOf(error)}.`);
  }

  expire(nowMs: number): void {
    for (const [key, untilMs] of this.untilMs) {
      if (untilMs > nowMs) continue;
      this.untilMs.delete(key);
      this.gate.setWarning(`live_cut ${key}`, undefined);
    }
  }
}
