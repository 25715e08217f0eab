import type { Decision } from '../../rules/decision.js';
import { GIB } from '../../shared/bytes.js';
import { NO_ROW } from '../../shared/columns/rows.js';
import { TOTAL } from '../../shared/uid.js';
import { chargedBytes, type Count } from '../../shared/zone.js';
import type { Purse } from './purse.js';
import type { Reporter } from './reporter.js';
import { CREDIT, DOWN, NO_TAB, NUMBER, TabTable, UP } from './tab-table.js';

/** A tab's sums must fit 32 bits. */
const MOST_CREDIT = GIB;

/** As `Wallet.count`. */
type Counting = (purse: Purse, down: number, up: number, charged: number) => void;

/**
 * Lets whole requests be charged without a look at their purses. A tab has credit for what its
 * purse can pay with no other effect. Its bytes reach the tally before each write to disk, and come
 * out of the balance by the time that it closes. The wallet owes a `close` before it looks at a purse.
 */
export class Tabs {
  private countMode: Count = 'both';
  private readonly table = new TabTable();
  // These three go by the number of a tab's record.
  /** Undefined for a tab that is closed. */
  private readonly purses: (Purse | undefined)[] = [];
  /** Its purse's row in the open tally, if that is known. */
  private readonly rows: number[] = [];
  /** Bytes that are in the tally, and still in the balance. */
  private readonly owed: number[] = [];
  private unsettled = false;
  /** The records of the present request. */
  private readonly found: number[] = [];

  constructor(
    private readonly reporter: Reporter,
    private readonly count: Counting,
  ) {
    reporter.on('saving', () => this.settle());
    reporter.on('saved', () => this.rows.fill(NO_ROW));
  }

  /** Puts a request on the tab of each of its counters, or on none. */
  spend({ units }: Decision, uid: string, down: number, up: number): boolean {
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

  /** For a purse that has no open tab, no transfer, and nothing against it. */
  open(purse: Purse, countMode: Count): void {
    const { table } = this;
    const credit = purse.left ? purse.balance - Math.max(0, purse.lowWater) : Infinity;
    if (credit <= 0) return;
    if (table.full) this.closeAll();
    const { unit, uid } = purse;
    const tab = table.find(unit, uid) || table.add(unit, uid);
    if (tab === NO_TAB) return;
    table.words[tab + CREDIT] = Math.min(credit, MOST_CREDIT);
    const number = table.words[tab + NUMBER]!;
    this.purses[number] = purse;
    this.rows[number] = NO_ROW;
    this.owed[number] = 0;
    this.countMode = countMode;
    purse.tab = tab;
  }

  close(purse: Purse): void {
    const { tab } = purse;
    if (tab === NO_TAB) return;
    const { words } = this.table;
    const number = words[tab + NUMBER]!;
    this.payPurse(number);
    words[tab + CREDIT] = 0;
    this.purses[number] = undefined;
    purse.tab = NO_TAB;
  }

  closeAll(): void {
    if (this.purses.length === 0) return;
    for (const purse of this.purses) if (purse) this.close(purse);
    this.purses.length = this.rows.length = this.owed.length = 0;
    this.table.clear();
  }

  /** Only a tab's first bytes in a tally go by way of its purse, which gives them a row. */
  private settle(): void {
    if (!this.unsettled) return;
    this.unsettled = false;
    const { rows, owed, countMode } = this;
    const { places, words } = this.table;
    const { tally } = this.reporter;
    for (let number = 0; number < places.length; number++) {
      const tab = places[number]!;
      const down = words[tab + DOWN]!;
      const up = words[tab + UP]!;
      if (down + up === 0) continue;
      if (rows[number] === NO_ROW) {
        this.payPurse(number);
        rows[number] = this.purses[number]!.row;
      } else {
        tally.addToRow(rows[number]!, down, up);
        owed[number]! += chargedBytes(countMode, down, up);
        words[tab + DOWN] = words[tab + UP] = 0;
      }
    }
  }

  private payPurse(number: number): void {
    const { places, words } = this.table;
    const tab = places[number]!;
    const down = words[tab + DOWN]!;
    const up = words[tab + UP]!;
    const charged = this.owed[number]! + chargedBytes(this.countMode, down, up);
    if (down + up + charged === 0) return;
    words[tab + DOWN] = words[tab + UP] = this.owed[number] = 0;
    this.count(this.purses[number]!, down, up, charged);
  }
}
