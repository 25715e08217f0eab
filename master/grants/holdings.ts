import { RowPool, withRoom } from '../../shared/columns/rows.js';

/** No holding has row 0, so that the zeros of a new column are empty lists. */
const END = 0;

/** This is an agent, by its name, whether or not it is linked. */
export class Holder {
  holdingCount = 0;
  /** It rises with each full list of holdings, so that those of earlier lists can be dropped. */
  generation = 0;
  seenAtMs = 0;

  constructor(readonly name: string) {}
}

/**
 * A holding is the bytes of one counter that are set aside for one agent: unspent, or spent and not
 * released. This is a view of a row, and must not be kept past a change to the holdings.
 */
export class Holding {
  constructor(
    private readonly table: Holdings,
    readonly row: number,
  ) {}

  get holder(): Holder {
    return this.table.holders[this.row]!;
  }

  get counterRow(): number {
    return this.table.counterRows[this.row]!;
  }

  get bytes(): number {
    return this.table.bytes[this.row]!;
  }

  /** The bytes may be spent up to this quarter, so they do not count against a later window. */
  get quarter(): number {
    return this.table.quarters[this.row]!;
  }

  /** The holder had this generation when the holding was last set. */
  get generation(): number {
    return this.table.generations[this.row]!;
  }

  /** The holdings of one counter form a linked list. */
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

/** Each counter's row leads to a list of its holdings. Only `Holding` may use the public columns. */
export class Holdings {
  readonly holders: (Holder | undefined)[] = [undefined];
  counterRows = new Int32Array(0);
  bytes = new Float64Array(0);
  quarters = new Int32Array(0);
  generations = new Int32Array(0);
  nextRows = new Int32Array(0);

  /** These counters have grants that carry an `exhausted=` zone, by their rows. */
  readonly zones = new Map<number, number>();

  private readonly rows = new RowPool();
  /** Each counter's list starts at the holding that is stored here under the counter's row. */
  private firstRows = new Int32Array(0);

  constructor() {
    this.rows.take();
  }

  at(row: number): Holding | undefined {
    return row === END ? undefined : new Holding(this, row);
  }

  has(counterRow: number): boolean {
    return counterRow < this.firstRows.length && this.firstRows[counterRow] !== END;
  }

  firstOf(counterRow: number): Holding | undefined {
    return this.has(counterRow) ? this.at(this.firstRows[counterRow]!) : undefined;
  }

  find(holder: Holder, counterRow: number): Holding | undefined {
    let holding = this.firstOf(counterRow);
    while (holding && holding.holder !== holder) holding = holding.next;
    return holding;
  }

  *heldCounterRows(): Generator<number> {
    for (let row = 0; row < this.firstRows.length; row++) if (this.has(row)) yield row;
  }

  /** This scans all rows. Holdings may change meanwhile, and those that are added may be missed. */
  *of(holder: Holder): Generator<Holding> {
    let row = END;
    while (holder.holdingCount > 0 && (row = this.holders.indexOf(holder, row + 1)) > END) {
      yield new Holding(this, row);
    }
  }

  /** The row may hold old values, so the caller must `set` the new holding. */
  add(holder: Holder, counterRow: number): Holding {
    const row = this.rows.take();
    if (row >= this.bytes.length) {
      this.counterRows = withRoom(this.counterRows, row + 1);
      this.bytes = withRoom(this.bytes, row + 1);
      this.quarters = withRoom(this.quarters, row + 1);
      this.generations = withRoom(this.generations, row + 1);
      this.nextRows = withRoom(this.nextRows, row + 1);
    }
    this.firstRows = withRoom(this.firstRows, counterRow + 1);
    this.holders[row] = holder;
    this.counterRows[row] = counterRow;
    this.nextRows[row] = this.firstRows[counterRow]!;
    this.firstRows[counterRow] = row;
    holder.holdingCount++;
    return new Holding(this, row);
  }

  delete({ row, holder, counterRow }: Holding): void {
    const { firstRows, nextRows } = this;
    let before = firstRows[counterRow]!;
    if (before === row) firstRows[counterRow] = nextRows[row]!;
    else {
      while (nextRows[before] !== row) before = nextRows[before]!;
      nextRows[before] = nextRows[row]!;
    }
    if (!this.has(counterRow)) this.zones.delete(counterRow);
    holder.holdingCount--;
    this.holders[row] = undefined;
    this.rows.giveBack(row);
  }
}
