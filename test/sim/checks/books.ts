import { quarterAt, within, type Span } from '../../../shared/calendar.js';
import { getOrAdd } from '../../../shared/collections.js';
import { TOTAL } from '../../../shared/uid.js';
import type { Direction } from '../../../shared/zone.js';
import type { AgentLife } from '../fleet.js';

/** Users get at least this share of a limit. */
export const LEAST_SHARE = 0.99;

export interface Counter {
  readonly unit: string;
  readonly uid: string;
}

export const nameOf = ({ unit, uid }: Counter): string => `${unit} ${uid || '(total)'}`;

/** Bytes that moved, as the workload tells of them. */
export interface Movement {
  readonly life: AgentLife;
  readonly uid: string;
  readonly dst: string;
  readonly units: readonly string[];
  readonly direction: Direction;
  readonly bytes: number;
  readonly path: 'full speed' | 'slowed' | 'afterwards';
  /** How long before they were counted the bytes moved. */
  readonly ageMs?: number;
}

/** A movement, with what the checker knows of it. */
export interface Booking extends Movement {
  readonly charged: number;
  /** True if the agent can't know which `count` was in force, and may charge nothing. */
  readonly mayBeFree: boolean;
  /** When the bytes moved and when they were counted, both by `World.nowMs`. */
  readonly movedAtMs: number;
  readonly countedAtMs: number;
  /** The dates that the bytes may get. These differ only while their agent's clock is in doubt. */
  earliestMs: number;
  latestMs: number;
  /** The latest date of any byte that may share a row of a report with these. */
  rowEndMs: number;
  /** When that byte moved, by `World.nowMs`. */
  rowEndedAtMs: number;
  /** Bytes are `lost` with their agent, and `dropped` when it finds that they were counted before. */
  state: 'unsaved' | 'saved' | 'lost' | 'dropped';
  /** True if the ledgers are right both with and without these bytes. */
  optional: boolean;
  /** The part of `charged` that the outage allowance may have covered. */
  allowed: number;
}

export function surelyIn(span: Span, { earliestMs, latestMs }: Booking): boolean {
  return within(span, quarterAt(earliestMs)) && within(span, quarterAt(latestMs));
}

export function possiblyIn({ start, end }: Span, { earliestMs, latestMs }: Booking): boolean {
  return quarterAt(latestMs) >= start && quarterAt(earliestMs) < end;
}

export function surelyCharged({ state, optional, mayBeFree }: Booking): boolean {
  return state === 'saved' && !optional && !mayBeFree;
}

/** Bookings by counter. It shares no code with the ledger that it is compared with. */
export class Book {
  private readonly byName = new Map<string, Counter & { bookings: Booking[] }>();

  /** Adds to the user's counter and to the total, in each unit. */
  add(booking: Booking): void {
    for (const unit of booking.units) {
      for (const uid of [booking.uid, TOTAL]) this.addTo({ unit, uid }, booking);
    }
  }

  addTo(counter: Counter, booking: Booking): void {
    const fresh = () => ({ ...counter, bookings: [] as Booking[] });
    getOrAdd(this.byName, nameOf(counter), fresh).bookings.push(booking);
  }

  counters(): Iterable<Counter> {
    return this.byName.values();
  }

  sum(
    counter: Counter,
    wanted: (booking: Booking) => boolean,
    field: 'charged' | 'allowed' = 'charged',
  ): number {
    let sum = 0;
    for (const one of this.of(counter)) if (wanted(one)) sum += one[field];
    return sum;
  }

  of(counter: Counter): readonly Booking[] {
    return this.byName.get(nameOf(counter))?.bookings ?? [];
  }
}
