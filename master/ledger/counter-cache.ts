import type { Terms } from '../../rules/decision.js';
import {
  perWindow,
  within,
  type Calendar,
  type Cycle,
  type PerWindow,
  type Windows,
} from '../../shared/calendar.js';
import { CounterIndex } from '../../shared/columns/counter-index.js';
import { NO_ROW, withRoom } from '../../shared/columns/rows.js';
import { NO_EXTRA, type CounterSums } from './sums.js';

/** Past this many counters, those that are not pinned leave memory however recently they were used. */
export const MAX_CACHED_COUNTERS = 200_000;
const SWEPT_A_TICK = 20_000;
/** This stands in place of a reset day while a counter's sums have to be read again. */
const UNREAD = 0;

/** Only this file sees the columns, so the sums change only by the methods of `CachedCounter`. */
class Columns {
  month = new Float64Array(0);
  day = new Float64Array(0);
  quarter = new Float64Array(0);
  /** A quarter and a reset day name the windows that the sums are for. */
  quarters = new Int32Array(0);
  resetDays = new Uint8Array(0);
  /** Only accounts have cycles. */
  readonly cycles = new Map<number, Cycle>();
  /** Only the few counters that have adjustments are in here. */
  readonly extras = new Map<number, CounterSums['extra']>();

  constructor(readonly calendar: Calendar) {}
}

/**
 * This is a view of one counter's row. `month`, `day` and `quarter` are its used bytes in `windows`.
 * It must not be kept past a tick, which may give the row to another counter.
 */
export class CachedCounter implements PerWindow<number> {
  /** The ledger sets this when it refreshes the view. */
  terms: Terms | undefined;

  constructor(
    private readonly columns: Columns,
    readonly row: number,
    readonly unit: string,
    readonly uid: string,
  ) {}

  get month(): number {
    return this.columns.month[this.row]!;
  }

  get day(): number {
    return this.columns.day[this.row]!;
  }

  get quarter(): number {
    return this.columns.quarter[this.row]!;
  }

  get extra(): CounterSums['extra'] {
    return this.columns.extras.get(this.row) ?? NO_EXTRA;
  }

  /** There are no windows while the sums have to be read again. */
  get windows(): Windows | undefined {
    const { columns, row } = this;
    const resetDay = columns.resetDays[row]!;
    return resetDay === UNREAD
      ? undefined
      : columns.calendar.windowsAt(columns.quarters[row]!, resetDay, columns.cycles.get(row));
  }

  setSums(windows: Windows, { used, extra }: Pick<CounterSums, 'used' | 'extra'>): void {
    const { columns, row } = this;
    columns.month[row] = used.month;
    columns.day[row] = used.day;
    columns.quarter[row] = used.quarter;
    columns.quarters[row] = windows.quarter.start;
    columns.resetDays[row] = windows.resetDay;
    if (windows.cycle) columns.cycles.set(row, windows.cycle);
    else columns.cycles.delete(row);
    if (extra === NO_EXTRA) columns.extras.delete(row);
    else columns.extras.set(row, extra);
  }

  forgetSums(): void {
    this.columns.resetDays[this.row] = UNREAD;
  }

  /** This moves on to later windows. Nothing may have been counted after `before` yet. */
  moveTo(before: Windows, after: Windows): void {
    const used = perWindow((one) => (before[one].start === after[one].start ? this[one] : 0));
    this.setSums(after, { used, extra: NO_EXTRA });
  }

  charge(quarter: number, bytes: number): void {
    const { columns, row, windows } = this;
    if (!windows || !within(windows.month, quarter)) return;
    // Only the stored adjustments can tell whether a reset has forgiven that quarter.
    if (quarter < windows.quarter.start && columns.extras.has(row)) return this.forgetSums();
    columns.month[row]! += bytes;
    if (within(windows.day, quarter)) columns.day[row]! += bytes;
    if (windows.quarter.start === quarter) columns.quarter[row]! += bytes;
  }
}

/** A current counter has the sums and the terms of this moment. */
export type CurrentCounter = CachedCounter & { windows: Windows; terms: Terms };

/** Each counter that is in use has a row number here, by which others may keep data on it. */
export class CounterCache {
  /** A pinned counter stays in memory, and so keeps its row. */
  isPinned: (row: number) => boolean = () => false;

  private readonly columns: Columns;
  private readonly index = new CounterIndex();
  private idleAtMs = new Float64Array(0);
  private swept = 0;

  constructor(calendar: Calendar) {
    this.columns = new Columns(calendar);
  }

  get size(): number {
    return this.index.size;
  }

  get(unit: string, uid: string): CachedCounter | undefined {
    const row = this.index.find(unit, uid);
    return row === NO_ROW ? undefined : new CachedCounter(this.columns, row, unit, uid);
  }

  /** The row must be in use, as a pinned one is. */
  at(row: number): CachedCounter {
    return new CachedCounter(this.columns, row, this.index.unit(row), this.index.uid(row));
  }

  *values(): Generator<CachedCounter> {
    for (let row = 0; row < this.index.end; row++) if (this.index.has(row)) yield this.at(row);
  }

  /** The counter may leave the cache again after `idleAtMs`. */
  open(unit: string, uid: string, idleAtMs: number): CachedCounter {
    const counter = this.get(unit, uid) ?? this.add(unit, uid);
    this.idleAtMs[counter.row] = idleAtMs;
    return counter;
  }

  forgetSums(): void {
    this.columns.resetDays.fill(UNREAD);
  }

  sweep(nowMs: number): void {
    const { index } = this;
    for (let left = Math.min(SWEPT_A_TICK, index.end); left > 0; left--) {
      const row = (this.swept = (this.swept + 1) % index.end);
      if (!index.has(row) || this.isPinned(row)) continue;
      if (index.size <= MAX_CACHED_COUNTERS && nowMs <= this.idleAtMs[row]!) continue;
      index.delete(row);
      this.columns.extras.delete(row);
      this.columns.cycles.delete(row);
    }
  }

  private add(unit: string, uid: string): CachedCounter {
    const { columns } = this;
    const row = this.index.add(unit, uid);
    if (row === this.idleAtMs.length) {
      columns.month = withRoom(columns.month, row + 1);
      columns.day = withRoom(columns.day, row + 1);
      columns.quarter = withRoom(columns.quarter, row + 1);
      columns.quarters = withRoom(columns.quarters, row + 1);
      columns.resetDays = withRoom(columns.resetDays, row + 1);
      this.idleAtMs = withRoom(this.idleAtMs, row + 1);
    }
    columns.resetDays[row] = UNREAD;
    return new CachedCounter(columns, row, unit, uid);
  }
}
