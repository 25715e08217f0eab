import { MIB } from '../../shared/bytes.js';
import { getOrAdd } from '../../shared/collections.js';
import { hashOf } from '../../shared/columns/hash.js';

// A record's words. The UID follows them, a byte a character.
export const CREDIT = 0;
export const DOWN = 1;
export const UP = 2;
/** Records count from 0, in the order in which they were added. */
export const NUMBER = 3;
const UNIT_AND_LENGTH = 4;
const HEAD_WORDS = 5;

/** No record starts here. */
export const NO_TAB = 0;

const MAX_RECORDS = 2 ** 18;
const MAX_WORDS = (16 * MIB) / Int32Array.BYTES_PER_ELEMENT;
/** A slot holds where a record starts, and in its other bits a part of the record's hash. */
const PLACE_BITS = MAX_WORDS - 1;
const LENGTH_BITS = 10;
const WIDE = /[^\0-\xff]/;

/**
 * A small record for each of some counters, with the name inside it. Among 100,000 users every
 * read from a new place in memory takes longer than the rest of a request. A `Map` of objects
 * needs five or so, and this needs two.
 */
export class TabTable {
  words = new Int32Array(64);
  /** Where each record starts, by its number. */
  readonly places: number[] = [];

  private bytes = new Uint8Array(this.words.buffer);
  private end = NO_TAB + 1;
  private slots = new Int32Array(8);
  private readonly hashes: number[] = [];
  private readonly unitIds = new Map<string, number>();

  /** True when the next record may not fit. */
  get full(): boolean {
    return this.places.length === MAX_RECORDS || this.end + 2 ** LENGTH_BITS > MAX_WORDS;
  }

  /** Where the counter's record starts, or `NO_TAB`. */
  find(unit: string, uid: string): number {
    const unitId = this.unitIds.get(unit);
    if (unitId === undefined) return NO_TAB;
    const { slots, words, bytes } = this;
    const { length } = uid;
    const mask = slots.length - 1;
    const hash = hashOf(unitId, uid);
    for (let slot = hash & mask; ; slot = (slot + 1) & mask) {
      const held = slots[slot]!;
      if (held === NO_TAB) return NO_TAB;
      if (((held ^ hash) & ~PLACE_BITS) !== 0) continue;
      const place = held & PLACE_BITS;
      if (words[place + UNIT_AND_LENGTH] !== ((unitId << LENGTH_BITS) | length)) continue;
      const start = 4 * (place + HEAD_WORDS);
      let same = 0;
      while (same < length && bytes[start + same] === uid.charCodeAt(same)) same++;
      if (same === length) return place;
    }
  }

  /** For a counter that has no record, in a table that is not full. Only Latin-1 UIDs get one. */
  add(unit: string, uid: string): number {
    if (WIDE.test(uid)) return NO_TAB;
    const place = this.end;
    this.end += HEAD_WORDS + Math.ceil(uid.length / 4);
    while (this.end > this.words.length) this.doubleWords();
    const { words, bytes, unitIds } = this;
    const unitId = getOrAdd(unitIds, unit, () => unitIds.size);
    words.fill(0, place, place + HEAD_WORDS);
    words[place + NUMBER] = this.places.push(place) - 1;
    words[place + UNIT_AND_LENGTH] = (unitId << LENGTH_BITS) | uid.length;
    const start = 4 * (place + HEAD_WORDS);
    for (let i = 0; i < uid.length; i++) bytes[start + i] = uid.charCodeAt(i);
    this.hashes.push(hashOf(unitId, uid));
    if (2 * this.places.length > this.slots.length) this.doubleSlots();
    else this.takeSlot(this.places.length - 1);
    return place;
  }

  clear(): void {
    this.end = NO_TAB + 1;
    this.places.length = this.hashes.length = 0;
    this.slots.fill(NO_TAB);
    this.unitIds.clear();
  }

  private takeSlot(number: number): void {
    const { slots } = this;
    const mask = slots.length - 1;
    const hash = this.hashes[number]!;
    let slot = hash & mask;
    while (slots[slot] !== NO_TAB) slot = (slot + 1) & mask;
    slots[slot] = (hash & ~PLACE_BITS) | this.places[number]!;
  }

  private doubleSlots(): void {
    this.slots = new Int32Array(2 * this.slots.length);
    for (let number = 0; number < this.places.length; number++) this.takeSlot(number);
  }

  private doubleWords(): void {
    const old = this.words;
    this.words = new Int32Array(2 * old.length);
    this.words.set(old);
    this.bytes = new Uint8Array(this.words.buffer);
  }
}
