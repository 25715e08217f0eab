import { MIB } from '../../shared/bytes.js';
import { getOrAdd } from '../../shared/collections.js';
import { hashOfWords } from '../../shared/columns/hash.js';
import { withRoom } from '../../shared/columns/rows.js';
import { MAX_UID_LENGTH } from '../../shared/uid.js';

// These are the offsets of the words in a record.
export const CREDIT = 0;
export const DOWN = 1;
export const UP = 2;
/** Records count from 0, in the order in which they were added. */
export const NUMBER = 3;
/** The name takes the rest of the record. */
const NAME = 4;

/** No record starts here. */
export const NO_RECORD = 0;

const MAX_RECORDS = 2 ** 18;
const MAX_WORDS = (16 * MIB) / Int32Array.BYTES_PER_ELEMENT;
/** A slot holds where a record starts, and in its other bits a part of the record's hash. */
const PLACE_BITS = MAX_WORDS - 1;
const LENGTH_BITS = 10;
const WIDE = 1 << 31;

/** This buffer holds the name that is being looked for. A character may take two UTF-16 units. */
const name = new Int32Array(1 + MAX_UID_LENGTH);

/**
 * Each counter with credit has a small record, with its name inside. Among 100,000 users every read
 * from a new place in memory takes longer than the rest of a request. A `Map` of objects needs five
 * or so, and this needs two.
 */
export class CreditTable {
  words = new Int32Array(64);
  /** The record with each number starts at this word. */
  readonly places: number[] = [];

  private end = NO_RECORD + 1;
  private slots = new Int32Array(8);
  private readonly hashes: number[] = [];
  private readonly unitIds = new Map<string, number>();

  get full(): boolean {
    return this.places.length === MAX_RECORDS || this.end + NAME + name.length > MAX_WORDS;
  }

  /** This returns the word at which the counter's record starts, or `NO_RECORD`. */
  find(unit: string, uid: string): number {
    const unitId = this.unitIds.get(unit);
    if (unitId === undefined) return NO_RECORD;
    const length = packName(unitId, uid);
    const { slots, words } = this;
    const mask = slots.length - 1;
    const hash = hashOfWords(name, length);
    for (let slot = hash & mask; ; slot = (slot + 1) & mask) {
      const held = slots[slot]!;
      if (held === NO_RECORD) return NO_RECORD;
      if (((held ^ hash) & ~PLACE_BITS) !== 0) continue;
      const place = held & PLACE_BITS;
      let same = 0;
      while (same < length && words[place + NAME + same] === name[same]) same++;
      if (same === length) return place;
    }
  }

  /** The counter must have no record yet, and the table must not be full. */
  add(unit: string, uid: string): number {
    const { unitIds } = this;
    const length = packName(
      getOrAdd(unitIds, unit, () => unitIds.size),
      uid,
    );
    const place = this.end;
    this.end += NAME + length;
    const words = (this.words = withRoom(this.words, this.end));
    words.fill(0, place, place + NAME);
    words[place + NUMBER] = this.places.push(place) - 1;
    words.set(name.subarray(0, length), place + NAME);
    this.hashes.push(hashOfWords(name, length));
    if (2 * this.places.length > this.slots.length) this.doubleSlots();
    else this.takeSlot(this.places.length - 1);
    return place;
  }

  clear(): void {
    this.end = NO_RECORD + 1;
    this.places.length = this.hashes.length = 0;
    this.slots.fill(NO_RECORD);
    this.unitIds.clear();
  }

  private takeSlot(number: number): void {
    const { slots } = this;
    const mask = slots.length - 1;
    const hash = this.hashes[number]!;
    let slot = hash & mask;
    while (slots[slot] !== NO_RECORD) slot = (slot + 1) & mask;
    slots[slot] = (hash & ~PLACE_BITS) | this.places[number]!;
  }

  private doubleSlots(): void {
    this.slots = new Int32Array(2 * this.slots.length);
    for (let number = 0; number < this.places.length; number++) this.takeSlot(number);
  }
}

/**
 * This puts a counter's name into `name`, and returns its length in words: the unit and the UID's
 * length, then the UID, four characters to a word, or two if any needs that.
 */
function packName(unitId: number, uid: string): number {
  const { length } = uid;
  let end = 1;
  let all = 0;
  for (let i = 0; i < length;) {
    let word = 0;
    for (const stop = Math.min(i + 4, length); i < stop; i++) {
      const code = uid.charCodeAt(i);
      all |= code;
      word = (word << 8) | code;
    }
    name[end++] = word;
  }
  name[0] = (unitId << LENGTH_BITS) | length;
  if (all <= 0xff) return end;
  name[0] |= WIDE;
  for (let i = 0; i < length; i += 2) {
    name[1 + i / 2] = (uid.charCodeAt(i) << 16) | uid.charCodeAt(i + 1);
  }
  return 1 + Math.ceil(length / 2);
}
