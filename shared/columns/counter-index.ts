import { hashOf } from './hash.js';
import { NO_ROW, RowPool, withRoom } from './rows.js';
import { TextColumn } from './text-column.js';

const NO_UNIT = -1;
/** A row takes four bytes each for its hash, unit, start and length, and for two slots. */
const ROW_BYTES = 24;
const FREE = 0;

interface Unit {
  readonly id: number;
  readonly name: string;
  rows: number;
}

/** The index gives each counter a row in the caller's columns, and reuses deleted rows. */
export class CounterIndex {
  private readonly rows = new RowPool();
  /**
   * In this hash table, each row is in the first free slot from its hash on. At most half are
   * taken. The bits that number the slots hold the row plus one, and the rest hold that part of its
   * hash, so a search reads no row but the right one.
   */
  private slots: Int32Array;
  private hashes: Int32Array;
  private readonly uids: TextColumn;

  private readonly unitsByName = new Map<string, Unit>();
  private readonly unitsById: Unit[] = [];
  private readonly unitIds = new RowPool();
  private units: Int32Array;

  constructor(expectedRows = 0) {
    this.slots = new Int32Array(2 ** Math.ceil(Math.log2(2 * expectedRows + 8)));
    this.hashes = new Int32Array(expectedRows);
    this.units = new Int32Array(expectedRows);
    this.uids = new TextColumn(expectedRows);
  }

  get size(): number {
    return this.rows.size;
  }

  /** Every row is below this. */
  get end(): number {
    return this.rows.end;
  }

  get bytes(): number {
    return this.size * ROW_BYTES + this.uids.bytes;
  }

  has(row: number): boolean {
    return this.units[row] !== NO_UNIT;
  }

  unit(row: number): string {
    return this.unitsById[this.units[row]!]!.name;
  }

  uid(row: number): string {
    return this.uids.get(row);
  }

  find(unit: string, uid: string): number {
    const id = this.unitsByName.get(unit)?.id;
    if (id === undefined) return NO_ROW;
    const { slots } = this;
    const mask = slots.length - 1;
    const hash = hashOf(id, uid);
    for (let slot = hash & mask; ; slot = (slot + 1) & mask) {
      const held = slots[slot]!;
      if (held === FREE) return NO_ROW;
      if (((held ^ hash) & ~mask) !== 0) continue;
      const row = (held & mask) - 1;
      if (!this.uids.equals(row, uid)) continue;
      if (this.unitsByName.size === 1 || this.units[row] === id) return row;
    }
  }

  /** The counter must not be there yet. */
  add(unit: string, uid: string): number {
    if (2 * this.size === this.slots.length) this.doubleSlots();
    const row = this.rows.take();
    if (row === this.hashes.length) {
      this.hashes = withRoom(this.hashes, row + 1);
      this.units = withRoom(this.units, row + 1);
    }
    this.units[row] = this.joinUnit(unit);
    this.hashes[row] = hashOf(this.units[row], uid);
    this.uids.set(row, uid);
    this.place(row);
    return row;
  }

  findOrAdd(unit: string, uid: string): number {
    const row = this.find(unit, uid);
    return row === NO_ROW ? this.add(unit, uid) : row;
  }

  delete(row: number): void {
    this.unplace(row);
    this.leaveUnit(this.unitsById[this.units[row]!]!);
    this.units[row] = NO_UNIT;
    this.uids.delete(row);
    this.rows.giveBack(row);
  }

  /** The memory is kept for the next counters. */
  clear(): void {
    this.rows.clear();
    this.slots.fill(FREE);
    this.uids.clear();
    this.unitsByName.clear();
    this.unitsById.length = 0;
    this.unitIds.clear();
  }

  /** The rows come in the order of their UIDs. */
  sorted(): Int32Array {
    const rows = new Int32Array(this.size);
    for (let row = 0, count = 0; row < this.end; row++) if (this.has(row)) rows[count++] = row;
    return this.uids.sort(rows);
  }

  private place(row: number): void {
    const { slots } = this;
    const mask = slots.length - 1;
    const hash = this.hashes[row]!;
    let slot = hash & mask;
    while (slots[slot] !== FREE) slot = (slot + 1) & mask;
    slots[slot] = (hash & ~mask) | (row + 1);
  }

  /** A search stops at a free slot, so the rows that follow this one are placed again. */
  private unplace(row: number): void {
    const { slots } = this;
    const mask = slots.length - 1;
    let slot = this.hashes[row]! & mask;
    while ((slots[slot]! & mask) !== row + 1) slot = (slot + 1) & mask;
    slots[slot] = FREE;
    for (let held; (held = slots[(slot = (slot + 1) & mask)]!) !== FREE;) {
      slots[slot] = FREE;
      this.place((held & mask) - 1);
    }
  }

  private doubleSlots(): void {
    this.slots = new Int32Array(2 * this.slots.length);
    for (let row = 0; row < this.end; row++) if (this.has(row)) this.place(row);
  }

  private joinUnit(name: string): number {
    let unit = this.unitsByName.get(name);
    if (!unit) {
      unit = { id: this.unitIds.take(), name, rows: 0 };
      this.unitsByName.set(name, (this.unitsById[unit.id] = unit));
    }
    unit.rows++;
    return unit.id;
  }

  private leaveUnit(unit: Unit): void {
    if (--unit.rows > 0) return;
    this.unitsByName.delete(unit.name);
    this.unitIds.giveBack(unit.id);
  }
}
