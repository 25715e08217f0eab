import type { Decision } from '../../rules/decision.js';
import { GIB } from '../../shared/bytes.js';
import { NO_ROW } from '../../shared/columns/rows.js';
import { TOTAL } from '../../shared/uid.js';
import { chargedBytes, type Count } from '../../shared/zone.js';
import { clampToQuarter, type MasterTime } from './master-time.js';
import type { Purse } from './purse.js';
import type { Reporter } from './reporter.js';
import { CREDIT, DOWN, NO_TAB, NUMBER, TabTable, UP } from './tab-table.js';

/** A tab's sums must fit 32 bits. */
const MOST_CREDIT = GIB;

/** As `Wallet.count`. */
type Counting = (purse: Purse, down: number, up: number, charged: number) => void;

/**
 * Lets whole requests be charged without a look at their purses. A tab has credit for what its
 * purse can pay with no other effect. Its bytes reach the batch before each write to disk, and come
 * out of the balance by the time that it closes. The wallet owes a `close` before it looks at a purse.
 */
export class Tabs {
  private countMode: Count = 'both';
  /** That of all open tabs. */
  private quarter = 0;
  private readonly table = new TabTable();
  // These go by the number of a tab's record, so that settling reads each from end to end.
  /** Undefined for a tab that is closed. */
  private readonly purses: (Purse | undefined)[] = [];
  private readonly units: string[] = [];
  /** Undefined for a total, which has no row in a batch. */
  private readonly uids: (string | undefined)[] = [];
  /** Its row in the open batch. */
  private readonly rows: number[] = [];
  /** Bytes that are settled, and still in the balance. */
  private readonly owed: number[] = [];
  private unsettled = false;
  /** The records of the present request. */
  private readonly found: number[] = [];

  constructor(
    private readonly reporter: Reporter,
    private readonly time: MasterTime,
    private readonly count: Counting,
  ) {
    reporter.on('saving', () => this.settle());
    reporter.on('saved', () => this.rows.fill(NO_ROW));
  }

  /** Puts a request on the tab of each of its counters, or on none. */
  spend({ units }: Decision, uid: string, quarter: number, down: number, up: number): boolean {
    if (quarter !== this.quarter) this.closeAll();
    this.quarter = quarter;
    const { table, found } = this;
    const { words } = table;
    let count = 0;
    for (let i = 0; i < units.length; i++) {
      const { unit, total } = units[i]!;
      found[count++] = table.find(unit, uid);
      if (total.limited) found[count++] = table.find(unit, TOTAL);
    }
    // `NO_TAB` and closed tabs have a credit of 0.
    for (let i = 0; i < count; i++) if (words[found[i]! + CREDIT]! <= down + up) return false;
    for (let i = 0; i < count; i++) {
      const tab = found[i]!;
      words[tab + CREDIT]! -= down + up;
      words[tab + DOWN]! += down;
      words[tab + UP]! += up;
    }
    return (this.unsettled = true);
  }

  /** After a `spend` that failed, for a purse with no open tab, no transfer, and nothing against it. */
  open(purse: Purse, countMode: Count): void {
    const { table } = this;
    const credit = purse.left ? purse.balance - Math.max(0, purse.lowWater) : Infinity;
    if (credit <= 0) return;
    if (table.full) this.closeAll();
    const { unit, uid } = purse;
    const tab = table.find(unit, uid) || table.add(unit, uid);
    table.words[tab + CREDIT] = Math.min(credit, MOST_CREDIT);
    const number = table.words[tab + NUMBER]!;
    this.purses[number] = purse;
    this.units[number] = unit;
    this.uids[number] = purse.isTotal ? undefined : uid;
    this.rows[number] = NO_ROW;
    this.owed[number] = 0;
    this.countMode = countMode;
    purse.tab = tab;
  }

  close(purse: Purse): void {
    const { tab } = purse;
    if (tab === NO_TAB) return;
    const { words } = this.table;
    const [number, down, up] = [words[tab + NUMBER]!, words[tab + DOWN]!, words[tab + UP]!];
    const charged = this.owed[number]! + chargedBytes(this.countMode, down, up);
    words[tab + CREDIT] = words[tab + DOWN] = words[tab + UP] = 0;
    this.purses[number] = undefined;
    purse.tab = NO_TAB;
    if (down + up + charged > 0) this.count(purse, down, up, charged);
  }

  closeAll(): void {
    const { purses, units, uids, rows, owed } = this;
    if (purses.length === 0) return;
    for (const purse of purses) if (purse) this.close(purse);
    for (const column of [purses, units, uids, rows, owed]) column.length = 0;
    this.table.clear();
  }

  private settle(): void {
    if (!this.unsettled) return;
    this.unsettled = false;
    const { rows, owed, countMode, units, uids, quarter } = this;
    const { places, words } = this.table;
    const { batch } = this.reporter;
    const atMs = clampToQuarter(this.time.requestMs, quarter);
    for (let number = 0; number < places.length; number++) {
      const tab = places[number]!;
      const down = words[tab + DOWN]!;
      const up = words[tab + UP]!;
      if (down + up === 0) continue;
      words[tab + DOWN] = words[tab + UP] = 0;
      owed[number]! += chargedBytes(countMode, down, up);
      const uid = uids[number];
      if (uid === undefined) continue;
      if (rows[number] === NO_ROW) rows[number] = batch.addRow(units[number]!, countMode, uid);
      batch.addToRow(rows[number]!, down, up, atMs);
    }
    this.reporter.grew();
  }
}
