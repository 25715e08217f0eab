import type { Terms } from '../../rules/decision.js';
import { WINDOWS, within, type PerWindow, type Windows } from '../../shared/calendar.js';
import type { Holding } from '../grants/holdings.js';
import type { CounterCache } from './counter-cache.js';
import { NO_EXTRA, type Balance } from './balance.js';

/** In place of a reset day, while the sums have to be read again. */
export const UNREAD = 0;

/**
 * A view of one counter's row in memory. `month`, `day` and `quarter` are its used bytes in
 * `windows`. It must not be kept past a tick, which may give the row to another counter.
 */
export class CachedCounter implements PerWindow<number> {
  /** Set on this view by a refresh. */
  terms: Terms | undefined;

  constructor(
    private readonly table: CounterCache,
    readonly row: number,
    readonly unit: string,
    readonly uid: string,
  ) {}

  get month(): number {
    return this.table.monthBytes[this.row]!;
  }

  get day(): number {
    return this.table.dayBytes[this.row]!;
  }

  get quarter(): number {
    return this.table.quarterBytes[this.row]!;
  }

  get extra(): Balance['extra'] {
    return this.table.extras.get(this.row) ?? NO_EXTRA;
  }

  /** Undefined while the sums have to be read again. */
  get windows(): Windows | undefined {
    const { table, row } = this;
    const resetDay = table.resetDays[row]!;
    if (resetDay === UNREAD) return undefined;
    return table.calendar.windowsAt(table.quarters[row]!, resetDay);
  }

  /** The first of a linked list, as most counters have one holding or none. */
  get holdings(): Holding | undefined {
    return this.table.holdings.firstOf(this.row);
  }

  /** The `exhausted=` zone that its grants carry. */
  get zone(): number {
    return this.table.zones[this.row]!;
  }

  set zone(zone: number) {
    this.table.zones[this.row] = zone;
  }

  setSums(windows: Windows, { used, extra }: Pick<Balance, 'used' | 'extra'>): void {
    const { table, row } = this;
    table.monthBytes[row] = used.month;
    table.dayBytes[row] = used.day;
    table.quarterBytes[row] = used.quarter;
    table.quarters[row] = windows.quarter.start;
    table.resetDays[row] = windows.resetDay;
    if (extra === NO_EXTRA) table.extras.delete(row);
    else table.extras.set(row, extra);
  }

  forgetSums(): void {
    this.table.resetDays[this.row] = UNREAD;
  }

  /** Moves on to later windows. The caller owes that nothing is counted after `before` yet. */
  turn(before: Windows, after: Windows): void {
    const used = { month: this.month, day: this.day, quarter: this.quarter };
    for (const window of WINDOWS)
      if (before[window].start !== after[window].start) used[window] = 0;
    this.setSums(after, { used, extra: NO_EXTRA });
  }

  /** Adds bytes that moved in a quarter, to the windows that it is in. */
  charge(quarter: number, bytes: number): void {
    const { table, row, windows } = this;
    if (!windows || !within(windows.month, quarter)) return;
    // Only the stored adjustments can tell whether a reset has forgiven that quarter.
    if (quarter < windows.quarter.start && table.extras.has(row)) return this.forgetSums();
    table.monthBytes[row]! += bytes;
    if (within(windows.day, quarter)) table.dayBytes[row]! += bytes;
    if (windows.quarter.start === quarter) table.quarterBytes[row]! += bytes;
  }
}

/** A counter whose sums and terms are those of this moment. */
export type CurrentCounter = CachedCounter & { windows: Windows; terms: Terms };
