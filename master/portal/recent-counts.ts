import { detached } from '../../shared/text/words.js';

/** When this many keys are counted, the half whose periods began first is forgotten. */
const MAX_KEYS = 50_000;

/** This counts what each key does within a period that begins with its first count. */
export class RecentCounts {
  private readonly periods = new Map<string, { count: number; readonly endMs: number }>();

  constructor(private readonly periodMs: number) {}

  of(key: string): number {
    const period = this.periods.get(key);
    return period && period.endMs > performance.now() ? period.count : 0;
  }

  /** The result includes this count. */
  add(key: string): number {
    if (this.of(key) > 0) return ++this.periods.get(key)!.count;
    this.periods.delete(key);
    if (this.periods.size >= MAX_KEYS) {
      for (const old of [...this.periods.keys()].slice(0, MAX_KEYS / 2)) this.periods.delete(old);
    }
    this.periods.set(detached(key), { count: 1, endMs: performance.now() + this.periodMs });
    return 1;
  }
}
