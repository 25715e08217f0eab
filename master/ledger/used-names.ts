import { hashOf } from '../../shared/columns/hash.js';
import type { CounterName } from '../store/counter-queries.js';

/** 4 MiB. Among a million users, one new name in 30 is taken for an old one. */
const HASH_BITS = 25;

/**
 * Tells, for most counters that have no usage and no adjustment, that they have none, so that a
 * flood of new UIDs does not read the database. It is a Bloom filter with one hash.
 */
export class UsedNames {
  private readonly bits = new Int32Array(2 ** HASH_BITS / 32);
  /** It is complete for windows whose month starts in this quarter or later. */
  private completeFrom = Infinity;
  private learning: { pages: Iterator<CounterName[]>; from: number } | undefined;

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
  learn(pages: Iterator<CounterName[]>, from: number): void {
    this.learning = { pages, from };
  }

  tick(): void {
    const { learning } = this;
    if (!learning) return;
    // After a read that throws, the pages would seem to be at their end.
    this.learning = undefined;
    const page = learning.pages.next();
    if (page.done) return void (this.completeFrom = learning.from);
    for (const { unit, uid } of page.value) this.add(unit, uid);
    this.learning = learning;
  }
}

function bitOf(unit: string, uid: string): number {
  return hashOf(hashOf(0, unit), uid) >>> (32 - HASH_BITS);
}
