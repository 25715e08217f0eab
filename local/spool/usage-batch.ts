import { ACCOUNT } from '../../shared/accounts/counters.js';
import { QUARTER_MS, quarterAt } from '../../shared/calendar.js';
import { getOrAdd } from '../../shared/collections.js';
import { withRoom } from '../../shared/columns/rows.js';
import { MAX_ROWS, type Report, type UsageColumns } from '../../shared/wire/fields.js';
import { chargedBytes, type Count } from '../../shared/zone.js';

/** Many rows share one unit, and the `count` under which their bytes moved. */
export type RowGroup = readonly [unit: string, count: Count];

/** A batch's reports are numbered from `firstSeq`. This is fixed before any of it is saved. */
export interface BatchIdentity {
  readonly run: string;
  readonly firstSeq: number;
  /** It is false before the run's first link, which may show that the clock was wrong. */
  readonly timesConfirmed: boolean;
}

/**
 * Each row has its bytes down, its bytes up, the time of its last byte, and the surcharge: what
 * weights have added to an account's charge, or taken from it.
 */
const VALUES_A_ROW = 4;

/** Rows whose times lie this close share one time in a report. Older rows are dated less exactly. */
const TIME_STEP_MS = { recent: 20, older: 1000 };

/** The master would refuse a report with a larger sum each time, and so all that follow it. */
function asCount(bytes: number): number {
  return Math.min(bytes, Number.MAX_SAFE_INTEGER);
}

/**
 * A batch holds counted bytes whose reports are not final yet. Rows are only ever added, and a row
 * never moves to another report. So a saved copy of a batch gives reports with the same identities
 * as the batch itself does later, and the master counts only one of the two.
 */
export class UsageBatch {
  readonly groups: RowGroup[] = [];
  readonly groupNumbers: number[] = [];
  readonly uids: string[] = [];
  /** It is set by every change, and cleared by whoever saves the batch. */
  changed = false;

  private cells: Float64Array;
  private readonly groupsByName = new Map<Count, Map<string, number>>();
  private readonly firstRows: number[] = [];
  private roomInReport = 0;

  constructor(
    readonly identity: BatchIdentity,
    expectedRows = 0,
  ) {
    this.cells = new Float64Array(VALUES_A_ROW * expectedRows);
  }

  get rows(): number {
    return this.uids.length;
  }

  get values(): Float64Array {
    return this.cells.subarray(0, VALUES_A_ROW * this.rows);
  }

  get nextSeq(): number {
    return this.identity.firstSeq + this.firstRows.length;
  }

  /** This adds an empty row, and returns its number. All bytes of a row must move in one quarter. */
  addRow(unit: string, count: Count, uid: string): number {
    if (this.roomInReport <= 0) {
      this.firstRows.push(this.rows);
      this.roomInReport = MAX_ROWS;
    }
    // A unit's name can be several times as long as a UID, so it takes room too.
    this.roomInReport -= 1 + (unit.length >> 8);
    this.groupNumbers.push(this.groupFor(unit, count));
    this.cells = withRoom(this.cells, VALUES_A_ROW * this.groupNumbers.length);
    return this.uids.push(uid) - 1;
  }

  /** With `quarter`, the time is kept within that quarter. */
  addToRow(
    row: number,
    down: number,
    up: number,
    atMs: number,
    quarter?: number,
    surcharge = 0,
  ): void {
    if (quarter !== undefined) {
      atMs = Math.min(Math.max(atMs, quarter * QUARTER_MS), (quarter + 1) * QUARTER_MS - 1);
    }
    const { cells } = this;
    const at = VALUES_A_ROW * row;
    cells[at]! += down;
    cells[at + 1]! += up;
    if (atMs > cells[at + 2]!) cells[at + 2] = atMs;
    cells[at + 3]! += surcharge;
    this.changed = true;
  }

  /** The rows of accounts are left out, as they repeat bytes of other rows. */
  addTo(sums: { down: number; up: number }): void {
    for (let at = 0, { values } = this; at < values.length; at += VALUES_A_ROW) {
      if (this.groups[this.groupNumbers[at / VALUES_A_ROW]!]![0] === ACCOUNT) continue;
      sums.down += values[at]!;
      sums.up += values[at + 1]!;
    }
  }

  reports(): Report[] {
    const { run, firstSeq } = this.identity;
    return this.firstRows.map((first, i) => {
      const usage = this.columnsOf(first, this.firstRows[i + 1] ?? this.rows);
      return { type: 'report', run, seq: firstSeq + i, usage };
    });
  }

  private groupFor(unit: string, count: Count): number {
    const last = this.groups.at(-1);
    if (last?.[0] === unit && last[1] === count) return this.groups.length - 1;
    const units = getOrAdd(this.groupsByName, count, () => new Map<string, number>());
    return getOrAdd(units, unit, () => this.groups.push([unit, count]) - 1);
  }

  private columnsOf(firstRow: number, endRow: number): UsageColumns[] {
    const { cells } = this;
    const timeOf = (row: number): number => Math.floor(cells[VALUES_A_ROW * row + 2]!);
    let newestMs = 0;
    for (let row = firstRow; row < endRow; row++) newestMs = Math.max(newestMs, timeOf(row));
    const all: UsageColumns[] = [];
    const byGroup = new Map<number, Map<number, UsageColumns>>();
    const newMap = (): Map<number, UsageColumns> => new Map();
    for (let row = firstRow; row < endRow; row++) {
      const atMs = timeOf(row);
      const stepMs =
        newestMs - atMs < TIME_STEP_MS.older ? TIME_STEP_MS.recent : TIME_STEP_MS.older;
      const step = Math.floor((atMs - (atMs % stepMs) - newestMs) / TIME_STEP_MS.recent);
      const group = this.groupNumbers[row]!;
      const byTime = getOrAdd(byGroup, group, newMap);
      let columns = byTime.get(step);
      if (!columns) {
        const [unit, count] = this.groups[group]!;
        columns = { quarter: quarterAt(atMs), unit, count, atMs, uids: [], down: [], up: [] };
        if (unit === ACCOUNT) columns.charged = [];
        byTime.set(step, columns);
        all.push(columns);
      }
      if (atMs > columns.atMs!) columns.atMs = atMs;
      columns.uids.push(this.uids[row]!);
      const at = VALUES_A_ROW * row;
      const [down, up] = [cells[at]!, cells[at + 1]!];
      columns.down.push(asCount(down));
      columns.up.push(asCount(up));
      columns.charged?.push(
        asCount(Math.max(0, chargedBytes(columns.count!, down, up) + cells[at + 3]!)),
      );
    }
    return all;
  }
}
