import type { Calendar } from '../../shared/calendar.js';
import { CounterIndex } from '../../shared/columns/counter-index.js';
import { NO_ROW, withRoom } from '../../shared/columns/rows.js';
import { Holdings } from '../grants/holdings.js';
import { CachedCounter, UNREAD } from './account.js';
import type { Balance } from './balance.js';

/** Past this many counters, those without grants leave memory however recently they were used. */
export const MAX_CACHED_COUNTERS = 200_000;
const SWEPT_A_TICK = 20_000;

/** The counters that are in memory. The columns are for `CachedCounter` to read and write. */
export class CounterCache {
  readonly holdings = new Holdings();
  monthBytes = new Float64Array(0);
  dayBytes = new Float64Array(0);
  quarterBytes = new Float64Array(0);
  /** With the reset day, this names the windows of the sums. */
  quarters = new Int32Array(0);
  resetDays = new Uint8Array(0);
  zones = new Uint8Array(0);
  /** By row, for the few that have been topped up or reset. */
  readonly extras = new Map<number, Balance['extra']>();

  private readonly index = new CounterIndex();
  private idleAtMs = new Float64Array(0);
  private swept = 0;

  constructor(readonly calendar: Calendar) {}

  get size(): number {
    return this.index.size;
  }

  get(unit: string, uid: string): CachedCounter | undefined {
    const row = this.index.find(unit, uid);
    return row === NO_ROW ? undefined : new CachedCounter(this, row, unit, uid);
  }

  /** The row must be in use, as one with holdings is. */
  at(row: number): CachedCounter {
    return new CachedCounter(this, row, this.index.unit(row), this.index.uid(row));
  }

  *values(): Generator<CachedCounter> {
    for (let row = 0; row < this.index.end; row++) if (this.index.has(row)) yield this.at(row);
  }

  /** Finds or adds a counter, which may leave again after `idleAtMs`. */
  open(unit: string, uid: string, idleAtMs: number): CachedCounter {
    const counter = this.get(unit, uid) ?? this.add(unit, uid);
    this.idleAtMs[counter.row] = idleAtMs;
    return counter;
  }

  forgetSums(): void {
    this.resetDays.fill(UNREAD);
  }

  /** Evicts among some rows, going on from where the last call stopped. */
  sweep(nowMs: number): void {
    const { index, holdings } = this;
    for (let left = Math.min(SWEPT_A_TICK, index.end); left > 0; left--) {
      const row = (this.swept = (this.swept + 1) % index.end);
      if (!index.has(row) || holdings.has(row)) continue;
      if (index.size <= MAX_CACHED_COUNTERS && nowMs <= this.idleAtMs[row]!) continue;
      index.delete(row);
      this.extras.delete(row);
    }
  }

  private add(unit: string, uid: string): CachedCounter {
    const row = this.index.add(unit, uid);
    if (row === this.zones.length) {
      this.monthBytes = withRoom(this.monthBytes, row + 1);
      this.dayBytes = withRoom(this.dayBytes, row + 1);
      this.quarterBytes = withRoom(this.quarterBytes, row + 1);
      this.quarters = withRoom(this.quarters, row + 1);
      this.resetDays = withRoom(this.resetDays, row + 1);
      this.zones = withRoom(this.zones, row + 1);
      this.idleAtMs = withRoom(this.idleAtMs, row + 1);
    }
    this.resetDays[row] = UNREAD;
    this.zones[row] = 0;
    return new CachedCounter(this, row, unit, uid);
  }
}
