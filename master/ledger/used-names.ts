import { hashOf } from '../../shared/columns/hash.js';
import type { CounterKey } from '../../shared/uid.js';

/** 4 MiB. Among a million users, one new name in 30 is taken for an old one. */
const HASH_BITS = 25;

interface Learning {
  readonly list: () => Iterator<CounterKey[]>;
  readonly pages: Iterator<CounterKey[]>;
  readonly from: number;
}

/**
 * Tells, for most counters that have no usage and no adjustment, that they have none, so that a
 * flood of new UIDs does not read the database. It is a Bloom filter with one hash.
 */
export class UsedNames {
  private readonly bits = new Int32Array(2 ** HASH_BITS / 32);
  /** It is complete for windows whose month starts in this quarter or later. */
  private completeFrom = Infinity;
  private learning: Learning | undefined;

  /** Owed for every counter of every entry. */
  add(unit: string, uid: string): void {
    const bit = bitOf(unit, uid);
    this.bits[bit >>> 5]! |= 1 << (bit & 31);
  }

  /** Never false for a counter with anything in the month that starts in this quarter. */
  mayHave(unit: string, uid: string, monthStart: number): boolean {
    if (monthStart < this.completeFrom) return true;
    const bit = bitOf(unit, uid);
    return (this.bits[bit >>> 5]! & (1 << (bit & 31))) !== 0;
  }

  /** Owed before the tables gain counters that were in no entry. */
  doubt(): void {
    this.completeFrom = Infinity;
    this.learning = undefined;
  }

  /** Takes in, a page each tick, all that the tables have from a quarter on. */
  learn(list: () => Iterator<CounterKey[]>, from: number): void {
    this.learning = { list, pages: list(), from };
  }

  tick(): void {
    const { learning } = this;
    if (!learning) return;
    let page: IteratorResult<CounterKey[]>;
    try {
      page = learning.pages.next();
    } catch {
      // No one waits for this. A read that someone does wait for tells of a fault that lasts.
      return this.learn(learning.list, learning.from);
    }
    if (!page.done) for (const { unit, uid } of page.value) this.add(unit, uid);
    else {
      this.completeFrom = learning.from;
      this.learning = undefined;
    }
  }
}

function bitOf(unit: string, uid: string): number {
  return hashOf(hashOf(0, unit), uid) >>> (32 - HASH_BITS);
}
