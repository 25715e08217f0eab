import { withRoom } from './rows.js';

const LAST_NARROW_CODE = 0xff;
const USUAL_LENGTH = 16;
/** A sort key is a double: some characters, then a row's number. */
const ROW_SPAN = 2 ** 29;
const KEY_BITS = 24;

/** Texts take one byte for each character, until any character needs two. */
export class TextColumn {
  /** The texts lie end to end, with gaps where some were deleted. */
  private codes: Uint8Array | Uint16Array;
  private end = 0;
  private inUse = 0;
  /** A row's start and length lie side by side, so that one read from memory gets both. */
  private places: Int32Array;
  private placesEnd = 0;

  constructor(expectedRows = 0) {
    this.codes = new Uint8Array(USUAL_LENGTH * expectedRows);
    this.places = new Int32Array(2 * expectedRows);
  }

  get bytes(): number {
    return this.inUse * this.codes.BYTES_PER_ELEMENT;
  }

  get(row: number): string {
    const start = this.places[2 * row]!;
    const codes = new Array<number>(this.places[2 * row + 1]!);
    for (let i = 0; i < codes.length; i++) codes[i] = this.codes[start + i]!;
    return String.fromCharCode(...codes);
  }

  equals(row: number, text: string): boolean {
    const { codes, places } = this;
    if (places[2 * row + 1] !== text.length) return false;
    const start = places[2 * row]!;
    for (let i = 0; i < text.length; i++) {
      if (codes[start + i] !== text.charCodeAt(i)) return false;
    }
    return true;
  }

  /** The row must have no text, and all below it must have been set. */
  set(row: number, text: string): void {
    if (this.end + text.length > this.codes.length) this.makeRoom(text.length);
    this.placesEnd = Math.max(this.placesEnd, 2 * row + 2);
    this.places = withRoom(this.places, this.placesEnd);
    this.places[2 * row] = this.end;
    this.places[2 * row + 1] = text.length;
    for (let i = 0; i < text.length; i++) {
      const code = text.charCodeAt(i);
      if (code > LAST_NARROW_CODE && this.codes instanceof Uint8Array) this.widen();
      this.codes[this.end++] = code;
    }
    this.inUse += text.length;
  }

  delete(row: number): void {
    this.inUse -= this.places[2 * row + 1]!;
    this.places[2 * row + 1] = 0;
  }

  /** The memory is kept for the next texts. */
  clear(): void {
    this.end = this.inUse = this.placesEnd = 0;
  }

  sort(rows: Int32Array): Int32Array {
    this.sortFrom(0, rows, new Float64Array(rows.length));
    return rows;
  }

  /**
   * The rows' texts must agree before `depth`. Sorting numbers that are made of the next few
   * characters is several times faster than a sort that calls back to compare.
   */
  private sortFrom(depth: number, rows: Int32Array, keys: Float64Array): void {
    const { codes, places } = this;
    const bits = 8 * codes.BYTES_PER_ELEMENT;
    const next = depth + Math.floor(KEY_BITS / bits);
    let longest = 0;
    for (let i = 0; i < rows.length; i++) {
      const row = rows[i]!;
      const start = places[2 * row]!;
      const length = places[2 * row + 1]!;
      let key = 0;
      for (let at = depth; at < next; at++)
        key = (key << bits) | (at < length ? codes[start + at]! : 0);
      keys[i] = key * ROW_SPAN + row;
      longest = Math.max(longest, length);
    }
    // Texts that agree to their ends can differ only in the number of final NULs.
    if (longest <= depth) return void rows.sort((a, b) => places[2 * a + 1]! - places[2 * b + 1]!);
    keys.sort();
    for (let start = 0, end = 0; start < rows.length; start = end) {
      const base = Math.floor(keys[start]! / ROW_SPAN) * ROW_SPAN;
      for (; end < rows.length && keys[end]! - base < ROW_SPAN; end++)
        rows[end] = keys[end]! - base;
      if (end - start > 1)
        this.sortFrom(next, rows.subarray(start, end), keys.subarray(start, end));
    }
  }

  private widen(): void {
    const narrow = this.codes;
    this.codes = new Uint16Array(narrow.length);
    this.codes.set(narrow.subarray(0, this.end));
  }

  /** The gaps are closed only once they are more than half of the text. */
  private makeRoom(length: number): void {
    const { codes: old, places } = this;
    if (2 * this.inUse >= this.end) {
      this.codes = withRoom(old, this.end + length);
      return;
    }
    this.codes = new (old instanceof Uint8Array ? Uint8Array : Uint16Array)(old.length + length);
    this.end = 0;
    for (let at = 0; at < this.placesEnd; at += 2) {
      const start = places[at]!;
      places[at] = this.end;
      for (let i = 0; i < places[at + 1]!; i++) this.codes[this.end++] = old[start + i]!;
    }
  }
}
