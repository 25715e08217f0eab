import { hashOf } from '../../shared/columns/hash.js';
import type { CounterKey } from '../../shared/uid.js';

/** The filter takes 4 MiB. Among a million users, one new name in 30 is taken for an old one. */
const HASH_BITS = 25;

interface Loading {
  readonly list: () => Iterator<CounterKey[]>;
  readonly pages: Iterator<CounterKey[]>;
  readonly from: number;
}

/**
 * The filter tells, for most counters that have no usage and no adjustment, that they have none, so
 * that a flood of new UIDs does not read the database. It is a Bloom filter with one hash.
 */
export class UsedNames {
  private readonly bits = new Int32Array(2 ** HASH_BITS / 32);
  /** The filter is complete for windows whose month starts in this quarter or later. */
  private completeFrom = Infinity;
  private loading: Loading | undefined;

  /** Every counter of every entry must be added, or the ledger would read it as unused. */
  add(unit: string, uid: string): void {
    const bit = bitOf(unit, uid);
    this.bits[bit >>> 5]! |= 1 << (bit & 31);
  }

  /** It is never false for a counter with usage or an adjustment in the month from `monthStart`. */
  mayHave(unit: string, uid: string, monthStart: number): boolean {
    if (monthStart < this.completeFrom) return true;
    const bit = bitOf(unit, uid);
    return (this.bits[bit >>> 5]! & (1 << (bit & 31))) !== 0;
  }

  /** This must be called before the tables gain counters that were in no entry. */
  invalidate(): void {
    this.completeFrom = Infinity;
    this.loading = undefined;
  }

  /** The stored names from the quarter `from` on are read a page each tick, so that grants go on. */
  load(list: () => Iterator<CounterKey[]>, from: number): void {
    this.loading = { list, pages: list(), from };
  }

  tick(): void {
    const { loading } = this;
    if (!loading) return;
    let page: IteratorResult<CounterKey[]>;
    try {
      page = loading.pages.next();
    } catch {
      // The load starts again in silence, because a request's own read will report a lasting fault.
      return this.load(loading.list, loading.from);
    }
    if (!page.done) for (const { unit, uid } of page.value) this.add(unit, uid);
    else {
      this.completeFrom = loading.from;
      this.loading = undefined;
    }
  }
}

function bitOf(unit: string, uid: string): number {
  return hashOf(hashOf(0, unit), uid) >>> (32 - HASH_BITS);
}
