import { getOrAdd } from '../../shared/collections.js';
import { withRoom } from '../../shared/columns/rows.js';
import { MAX_ROWS, type UsageColumns } from '../../shared/wire/fields.js';

/** What a tally's rows have in common with others. */
export type Sheet = readonly [quarter: number, unit: string];

/** The master would refuse a report with a larger sum each time, and so all that follow it. */
function asCount(bytes: number): number {
  return Math.min(bytes, Number.MAX_SAFE_INTEGER);
}

/** Bytes counted and not yet on disk. Rows are only ever added, and only their bytes change. */
export class Tally {
  readonly sheets: Sheet[] = [];
  /** Each row's place in `sheets`. */
  readonly sheetNumbers: number[] = [];
  readonly uids: string[] = [];
  private amounts: Float64Array;
  private readonly sheetsByName = new Map<number, Map<string, number>>();

  constructor(expectedRows = 0) {
    this.amounts = new Float64Array(2 * expectedRows);
  }

  get rows(): number {
    return this.uids.length;
  }

  /** Each row's bytes down, then up. */
  get bytes(): Float64Array {
    return this.amounts.subarray(0, 2 * this.rows);
  }

  /** Adds an empty row, and gives its number. */
  addRow(quarter: number, unit: string, uid: string): number {
    this.sheetNumbers.push(this.sheetFor(quarter, unit));
    this.amounts = withRoom(this.amounts, 2 * this.sheetNumbers.length);
    return this.uids.push(uid) - 1;
  }

  addToRow(row: number, down: number, up: number): void {
    this.amounts[2 * row]! += down;
    this.amounts[2 * row + 1]! += up;
  }

  add(quarter: number, unit: string, uid: string, down: number, up: number): void {
    this.addToRow(this.addRow(quarter, unit, uid), down, up);
  }

  /** All rows, cut to the size of a report. */
  *batches(): Generator<UsageColumns[]> {
    let batch: UsageColumns[] = [];
    let room = MAX_ROWS;
    for (const [number, rows] of this.rowsBySheet().entries()) {
      const sheet = this.sheets[number]!;
      for (let start = 0; start < rows.length;) {
        const end = Math.min(rows.length, start + room);
        batch.push(this.columnsOf(sheet, rows.slice(start, end)));
        // A unit's name can be several times as long as a UID, so it takes room too.
        room -= end - start + (sheet[1].length >> 8);
        start = end;
        if (room > 0) continue;
        yield batch;
        batch = [];
        room = MAX_ROWS;
      }
    }
    if (batch.length > 0) yield batch;
  }

  private sheetFor(quarter: number, unit: string): number {
    const last = this.sheets.at(-1);
    if (last?.[0] === quarter && last[1] === unit) return this.sheets.length - 1;
    const units = getOrAdd(this.sheetsByName, quarter, () => new Map<string, number>());
    return getOrAdd(units, unit, () => this.sheets.push([quarter, unit]) - 1);
  }

  private rowsBySheet(): number[][] {
    const rows = this.sheets.map((): number[] => []);
    this.sheetNumbers.forEach((sheet, row) => rows[sheet]!.push(row));
    return rows;
  }

  private columnsOf([quarter, unit]: Sheet, rows: readonly number[]): UsageColumns {
    const { uids, amounts } = this;
    return {
      quarter,
      unit,
      uids: rows.map((row) => uids[row]!),
      down: rows.map((row) => asCount(amounts[2 * row]!)),
      up: rows.map((row) => asCount(amounts[2 * row + 1]!)),
    };
  }
}
