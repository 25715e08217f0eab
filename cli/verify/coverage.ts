import { QUARTER_MS, quarterAt, type Span } from '../../shared/calendar.js';
import type { TimeSpan } from '../replay/capture/index.js';

/** Files that are no further apart than this are taken for parts of one capture. */
const JOIN_WITHIN_MS = 60_000;

/** This knows in which quarters the capture was running. */
export class Coverage {
  readonly runs: TimeSpan[] = [];

  /** Without `fromMs` and `toMs`, a capture ran from its first packet to its last. */
  constructor(files: readonly TimeSpan[], { fromMs, toMs }: Partial<TimeSpan>) {
    for (const file of files.toSorted((a, b) => a.fromMs - b.fromMs)) {
      const last = this.runs.at(-1);
      const isStated = fromMs !== undefined && toMs !== undefined;
      if (last && (isStated || file.fromMs - last.toMs <= JOIN_WITHIN_MS))
        last.toMs = Math.max(last.toMs, file.toMs);
      else this.runs.push({ ...file });
    }
    this.runs = this.runs.filter(
      (run) => run.toMs >= (fromMs ?? 0) && run.fromMs <= (toMs ?? Infinity),
    );
    if (this.runs.length === 0) return;
    this.runs[0]!.fromMs = fromMs ?? this.runs[0]!.fromMs;
    this.runs.at(-1)!.toMs = toMs ?? this.runs.at(-1)!.toMs;
  }

  get wholeQuarters(): number {
    const countIn = ({ fromMs, toMs }: TimeSpan): number =>
      Math.max(0, quarterAt(toMs) - Math.ceil(fromMs / QUARTER_MS));
    return this.runs.reduce((count, run) => count + countIn(run), 0);
  }

  isWhole(quarter: number): boolean {
    const startMs = quarter * QUARTER_MS;
    return this.runs.some(({ fromMs, toMs }) => fromMs <= startMs && startMs + QUARTER_MS <= toMs);
  }

  isTouched(quarter: number): boolean {
    const startMs = quarter * QUARTER_MS;
    return this.runs.some(({ fromMs, toMs }) => fromMs < startMs + QUARTER_MS && startMs <= toMs);
  }

  /** These spans do not overlap. They reach a quarter further each way, where bytes may be counted. */
  get ledgerSpans(): Span[] {
    let end = 0;
    return this.runs.map(({ fromMs, toMs }) => ({
      start: Math.max(end, quarterAt(fromMs) - 1),
      end: (end = quarterAt(toMs) + 2),
    }));
  }
}
