import { RowPool, withRoom } from '../../shared/columns/rows.js';
import type { Holder } from './holders.js';

/** No holding has row 0, so that the zeros of a new column are empty lists. */
const END = 0;

/**
 * Bytes of one account that are set aside for one agent: unspent, or spent and not released. This
 * is a view of a row, and must not be kept past a change to the holdings.
 */
export class Holding {
  constructor(
    private readonly table: Holdings,
    readonly row: number,
  ) {}

  get holder(): Holder {
    return this.table.holders[this.row]!;
  }

  get accountRow(): number {
    return this.table.accountRows[this.row]!;
  }

  get bytes(): number {
    return this.table.bytes[this.row]!;
  }

  /** The last quarter in which it may be spent. It does not count against a window that starts later. */
  get quarter(): number {
    return this.table.quarters[this.row]!;
  }

  /** Its holder's, when it was last set. */
  get generation(): number {
    return this.table.generations[this.row]!;
  }

  /** Of the same account. */
  get next(): Holding | undefined {
    return this.table.at(this.table.nextRows[this.row]!);
  }

  set(bytes: number, quarter: number): void {
    const { table, row } = this;
    table.bytes[row] = bytes;
    table.quarters[row] = quarter;
    table.generations[row] = this.holder.generation;
  }
}

/** All holdings, in a list for each account's row. The columns are for `Holding`. */
export class Holdings {
  readonly holders: (Holder | undefined)[] = [undefined];
  accountRows = new Int32Array(0);
  bytes = new Float64Array(0);
  quarters = new Int32Array(0);
  generations = new Int32Array(0);
  nextRows = new Int32Array(0);

  private readonly rows = new RowPool();
  /** By account row. */
  private firstRows = new Int32Array(0);

  constructor() {
    this.rows.take();
  }

  at(row: number): Holding | undefined {
    return row === END ? undefined : new Holding(this, row);
  }

  has(accountRow: number): boolean {
    return accountRow < this.firstRows.length && this.firstRows[accountRow] !== END;
  }

  firstOf(accountRow: number): Holding | undefined {
    return this.has(accountRow) ? this.at(this.firstRows[accountRow]!) : undefined;
  }

  *heldAccountRows(): Generator<number> {
    for (let row = 0; row < this.firstRows.length; row++) if (this.has(row)) yield row;
  }

  /** A scan of all rows. Holdings may change meanwhile, and those that are added may be missed. */
  *of(holder: Holder): Generator<Holding> {
    let row = END;
    while (holder.holdingCount > 0 && (row = this.holders.indexOf(holder, row + 1)) > END) {
      yield new Holding(this, row);
    }
  }

  /** The caller owes a `set`. */
  add(holder: Holder, accountRow: number): Holding {
    const row = this.rows.take();
    if (row >= this.bytes.length) {
      this.accountRows = withRoom(this.accountRows, row + 1);
      this.bytes = withRoom(this.bytes, row + 1);
      this.quarters = withRoom(this.quarters, row + 1);
      this.generations = withRoom(this.generations, row + 1);
      this.nextRows = withRoom(this.nextRows, row + 1);
    }
    this.firstRows = withRoom(this.firstRows, accountRow + 1);
    this.holders[row] = holder;
    this.accountRows[row] = accountRow;
    this.nextRows[row] = this.firstRows[accountRow]!;
    this.firstRows[accountRow] = row;
    holder.holdingCount++;
    return new Holding(this, row);
  }

  delete({ row, holder, accountRow }: Holding): void {
    const { firstRows, nextRows } = this;
    let before = firstRows[accountRow]!;
    if (before === row) firstRows[accountRow] = nextRows[row]!;
    else {
      while (nextRows[before] !== row) before = nextRows[before]!;
      nextRows[before] = nextRows[row]!;
    }
    holder.holdingCount--;
    this.holders[row] = undefined;
    this.rows.giveBack(row);
  }
}
