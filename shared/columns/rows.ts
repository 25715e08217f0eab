// What is kept for each of a million users is in columns: typed arrays that share row numbers. As
// objects in Maps it takes over twice the memory, and the garbage collector holds up grants and
// requests while it visits them.

/** This stands where a row's number is missing. */
export const NO_ROW = -1;

type Column = Uint8Array | Uint16Array | Int32Array | Float64Array;

/** The result is a longer copy if the column has fewer than `length` places. */
export function withRoom<Kind extends Column>(column: Kind, length: number): Kind {
  if (length <= column.length) return column;
  const longer = new (column.constructor as new (length: number) => Kind)(2 * length);
  longer.set(column);
  return longer;
}

/** Rows that were given back are used first, so that the columns stay short. */
export class RowPool {
  /** Every row ever taken is below this. */
  end = 0;
  private freed = new Int32Array(0);
  private freedCount = 0;

  get size(): number {
    return this.end - this.freedCount;
  }

  take(): number {
    return this.freedCount > 0 ? this.freed[--this.freedCount]! : this.end++;
  }

  giveBack(row: number): void {
    this.freed = withRoom(this.freed, this.freedCount + 1);
    this.freed[this.freedCount++] = row;
  }

  clear(): void {
    this.end = this.freedCount = 0;
  }
}
