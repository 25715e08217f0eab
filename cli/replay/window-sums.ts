import type { Calendar, WindowName } from '../../shared/calendar.js';
import { withRoom } from '../../shared/columns/rows.js';

/** These are the places in a row: the present quarter, two ends, and the three sums. */
const [NOW, DAY_END, MONTH_END, MONTH, DAY, QUARTER] = [0, 1, 2, 3, 4, 5];
const WIDTH = 6;

/**
 * Each row holds the bytes of the present month, day and quarter. Time must not go back. Every record
 * is of another user, so with an object for each, a replay would mostly wait for memory.
 */
export class WindowSums {
  private values = new Float64Array(0);
  private rows = 0;

  constructor(private readonly calendar: Calendar) {}

  addRow(): number {
    this.values = withRoom(this.values, WIDTH * (this.rows + 1));
    return this.rows++;
  }

  moveTo(row: number, quarter: number, resetDay?: number): void {
    const { values } = this;
    const at = WIDTH * row;
    if (values[at + NOW] !== quarter) values[at + QUARTER] = 0;
    values[at + NOW] = quarter;
    if (quarter < values[at + DAY_END]!) return;
    const { day, month } = this.calendar.windowsAt(quarter, resetDay);
    if (quarter >= values[at + MONTH_END]!) values[at + MONTH] = 0;
    values[at + DAY] = 0;
    values[at + DAY_END] = day.end;
    values[at + MONTH_END] = month.end;
  }

  add(row: number, bytes: number): void {
    const { values } = this;
    const at = WIDTH * row;
    values[at + MONTH]! += bytes;
    values[at + DAY]! += bytes;
    values[at + QUARTER]! += bytes;
  }

  in(row: number, window: WindowName): number {
    const place = window === 'month' ? MONTH : window === 'day' ? DAY : QUARTER;
    return this.values[WIDTH * row + place]!;
  }
}
