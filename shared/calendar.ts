import { DateTime } from 'luxon';
import { getOrAdd } from './collections.js';

export const WINDOWS = ['month', 'day', 'quarter'] as const;
export type WindowName = (typeof WINDOWS)[number];
export type PerWindow<T> = Record<WindowName, T>;

/** The keys are written out, so that V8 gives every result the same fast layout. */
export function perWindow<T>(valueOf: (window: WindowName, place: number) => T): PerWindow<T> {
  return { month: valueOf('month', 0), day: valueOf('day', 1), quarter: valueOf('quarter', 2) };
}

export const QUARTER_MS = 900_000;
export const QUARTERS_A_DAY = 96;
export const DAY_MS = QUARTER_MS * QUARTERS_A_DAY;
const MAX_CACHED_QUARTERS = 4096;
const MAX_CACHED_DAYS = 20_000;
/** A master describes these days to its agents, counted from the start of this month. */
const ANNOUNCED_DAYS = { before: 70, after: 1120 };

/**
 * Quarters are numbered from 1970. Every time zone in use is a whole number of them from UTC, so
 * days and months are runs of quarters.
 */
export function quarterAt(wallMs: number): number {
  return Math.floor(wallMs / QUARTER_MS);
}

/** The result has whole seconds, as in `2027-01-01T00:00:00Z`. */
export function isoTime(wallMs: number): string {
  return `${new Date(wallMs).toISOString().slice(0, -'.000Z'.length)}Z`;
}

/** A span is the quarters from `start` up to, and not including, `end`. */
export interface Span {
  readonly start: number;
  readonly end: number;
}

/** Cycles follow each other from the quarter `start`. The first also has all that came before. */
export interface Cycle {
  readonly start: number;
  readonly length: number;
}

/** This quarter is late in the year 9999, past which dates have no name. */
export const LAST_QUARTER = 281_000_000;
export const ENDLESS: Cycle = { start: 0, length: LAST_QUARTER };

/** These are the month and the day that contain one quarter, and the quarter itself. */
export interface Windows extends Readonly<PerWindow<Span>> {
  /** The local date is counted in days since 1970-01-01. */
  readonly dayNumber: number;
  /** The local calendar month is counted as year × 12 + month − 1. */
  readonly monthNumber: number;
  /** `month` starts on this day number, and the next one on `endDayNumber`. */
  readonly firstDayNumber: number;
  readonly endDayNumber: number;
  readonly resetDay: number;
  /** With a cycle, `month` is that cycle, and the day numbers of the month do not apply. */
  readonly cycle: Cycle | undefined;
}

export function within(span: Span, quarter: number): boolean {
  return quarter >= span.start && quarter < span.end;
}

/** This throws for a peer's time zone that this machine does not know. */
export function checkTimezone(timezone: string): void {
  new Intl.DateTimeFormat('en', { timeZone: timezone });
}

/**
 * A ledger had these time zones before its present one, oldest first. Each decides when the days up
 * to and including `lastDay` start, so that a new zone does not change a window that has begun.
 */
export type EarlierZones = readonly (readonly [lastDay: number, timezone: string])[];

/** From each `firstDay` on, local midnight comes so many quarters before midnight in UTC. */
export type DayStarts = readonly (readonly [firstDay: number, quartersAhead: number])[];

export function checkTimezones({
  timezone,
  earlierZones,
}: Pick<Calendar, 'timezone' | 'earlierZones'>): void {
  for (const zone of [timezone, ...earlierZones.map(([, earlier]) => earlier)]) checkTimezone(zone);
}

const midnights = new Map<string, number>();

function midnightIn(zone: string, dayNumber: number): number {
  if (midnights.size >= MAX_CACHED_DAYS) midnights.clear();
  return getOrAdd(midnights, `${dayNumber} ${zone}`, () => {
    const date = new Date(dayNumber * DAY_MS).toISOString().slice(0, 10);
    // Where summer time repeats midnight, the day starts at the first of the two.
    // Naming a locale saves the 30 ms that it takes to look up the system's.
    const times = DateTime.fromISO(date, { zone, locale: 'en-US' }).getPossibleOffsets();
    return quarterAt(Math.min(...times.map((time) => time.toMillis())));
  });
}

/** A calendar gives the bounds of windows. They all follow from the quarter in which each day starts. */
export class Calendar {
  private readonly cache = new Map<number, Windows>();
  private lastOfCycle = new WeakMap<Cycle, Windows>();
  private announced: { monthNumber: number; days: DayStarts } | undefined;

  constructor(
    readonly timezone: string,
    private earlier: EarlierZones = [],
  ) {}

  get earlierZones(): EarlierZones {
    return this.earlier;
  }

  setEarlierZones(earlier: EarlierZones): void {
    this.earlier = earlier;
    this.announced = undefined;
    this.lastOfCycle = new WeakMap();
    this.cache.clear();
  }

  /** The month starts on `resetDay`, or on the last day of a month that is shorter. */
  windowsAt(quarter: number, resetDay = 1, cycle?: Cycle): Windows {
    if (cycle) return this.inCycle(quarter, cycle);
    const key = quarter * 32 + resetDay;
    let windows = this.cache.get(key);
    if (!windows) {
      if (this.cache.size >= MAX_CACHED_QUARTERS) this.cache.clear();
      windows = this.compute(quarter, resetDay);
      this.cache.set(key, windows);
    }
    return windows;
  }

  /** This returns the first quarter of a local date. */
  startOfDay(dayNumber: number): number {
    const zone = this.earlier.find(([lastDay]) => dayNumber <= lastDay)?.[1] ?? this.timezone;
    const start = midnightIn(zone, dayNumber);
    // Time zones lie up to 26 hours apart, so the last day of one may be left with no length.
    const followsChange = this.earlier.some(([lastDay]) => lastDay === dayNumber - 1);
    return followsChange ? Math.max(start, this.startOfDay(dayNumber - 1)) : start;
  }

  /** This describes the next three years for agents. It returns the same object for a whole month. */
  dayStartsAround(quarter: number): DayStarts {
    const { monthNumber, firstDayNumber } = this.windowsAt(quarter);
    if (this.announced?.monthNumber === monthNumber) return this.announced.days;
    const ahead = (day: number): number => day * QUARTERS_A_DAY - this.startOfDay(day);
    const first = firstDayNumber - ANNOUNCED_DAYS.before;
    const days: [number, number][] = [[first, ahead(first)]];
    for (let day = first; day <= firstDayNumber + ANNOUNCED_DAYS.after; day++) {
      // Past the last change of zone, no clocks are changed and changed back within a week.
      const mayLeap = day > (this.earlier.at(-1)?.[0] ?? 0) + 1;
      if (ahead(day) !== days.at(-1)![1]) days.push([day, ahead(day)]);
      else if (mayLeap && ahead(day + 7) === ahead(day)) day += 6;
    }
    this.announced = { monthNumber, days };
    return days;
  }

  private inCycle(quarter: number, cycle: Cycle): Windows {
    const last = this.lastOfCycle.get(cycle);
    if (last?.quarter.start === quarter) return last;
    const past = Math.max(0, Math.floor((quarter - cycle.start) / cycle.length));
    const start = cycle.start + past * cycle.length;
    const month = { start: past === 0 ? 0 : start, end: start + cycle.length };
    const windows = { ...this.windowsAt(quarter), month, cycle };
    this.lastOfCycle.set(cycle, windows);
    return windows;
  }

  private compute(quarter: number, resetDay: number): Windows {
    let dayNumber = Math.floor(quarter / QUARTERS_A_DAY);
    while (this.startOfDay(dayNumber) > quarter) dayNumber--;
    while (this.startOfDay(dayNumber + 1) <= quarter) dayNumber++;
    const date = new Date(dayNumber * DAY_MS);
    const monthNumber = date.getUTCFullYear() * 12 + date.getUTCMonth();
    const opening = dayNumber < resetDayIn(monthNumber, resetDay) ? monthNumber - 1 : monthNumber;
    const firstDayNumber = resetDayIn(opening, resetDay);
    const endDayNumber = resetDayIn(opening + 1, resetDay);
    return {
      month: { start: this.startOfDay(firstDayNumber), end: this.startOfDay(endDayNumber) },
      day: { start: this.startOfDay(dayNumber), end: this.startOfDay(dayNumber + 1) },
      quarter: { start: quarter, end: quarter + 1 },
      dayNumber,
      monthNumber,
      firstDayNumber,
      endDayNumber,
      resetDay,
      cycle: undefined,
    };
  }
}

/** An agent uses its master's day starts, and never this machine's time zone data. */
export class AnnouncedCalendar extends Calendar {
  constructor(private readonly days: DayStarts) {
    super('UTC');
  }

  override startOfDay(dayNumber: number): number {
    const [, ahead] = this.days.findLast(([firstDay]) => firstDay <= dayNumber) ?? this.days[0]!;
    return dayNumber * QUARTERS_A_DAY - ahead;
  }
}

/** This returns the day number of `resetDay` in a month, or of the last day of a shorter month. */
export function resetDayIn(monthNumber: number, resetDay: number): number {
  const year = Math.floor(monthNumber / 12);
  const month = monthNumber % 12;
  return Math.min(Date.UTC(year, month, resetDay), Date.UTC(year, month + 1, 0)) / DAY_MS;
}
