import type { Decision } from '../../rules/decision.js';
import { GIB } from '../../shared/bytes.js';
import { NO_ROW } from '../../shared/columns/rows.js';
import { TOTAL } from '../../shared/uid.js';
import { chargedBytes, type Count } from '../../shared/zone.js';
import { clampToQuarter, type MasterTime } from '../link/master-time.js';
import type { LocalCounter } from './local-counter.js';
import type { Reporter } from '../spool/reporter.js';
import { CREDIT, DOWN, NO_RECORD, NUMBER, CreditTable, UP } from './credit-table.js';

/** A tab's sums must fit 32 bits. */
const MOST_CREDIT = GIB;

/** As `Wallet.count`. */
type Counting = (counter: LocalCounter, down: number, up: number, charged: number) => void;

/**
 * Lets whole requests be charged without a look at their counters. A tab has credit for what its
 * counter can pay with no other effect. Its bytes reach the batch before each write to disk, and come
 * out of the balance by the time that it closes. The wallet owes a `close` before it looks at a counter.
 */
export class Tabs {
  private countMode: Count = 'both';
  /** That of all open tabs. */
  private quarter = 0;
  private readonly table = new CreditTable();
  // These go by the number of a tab's record, so that settling reads each from end to end.
  /** Undefined for a tab that is closed. */
  private readonly counters: (LocalCounter | undefined)[] = [];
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
    // `NO_RECORD` and closed tabs have a credit of 0.
    for (let i = 0; i < count; i++) if (words[found[i]! + CREDIT]! <= down + up) return false;
    for (let i = 0; i < count; i++) {
      const tab = found[i]!;
      words[tab + CREDIT]! -= down + up;
      words[tab + DOWN]! += down;
      words[tab + UP]! += up;
    }
    return (this.unsettled = true);
  }

  /** After a `spend` that failed, for a counter with no open tab, no transfer, and nothing against it. */
  open(counter: LocalCounter, countMode: Count): void {
    const { table } = this;
    const credit = counter.left ? counter.balance - Math.max(0, counter.lowWater) : Infinity;
    if (credit <= 0) return;
    if (table.full) this.closeAll();
    const { unit, uid } = counter;
    const tab = table.find(unit, uid) || table.add(unit, uid);
    table.words[tab + CREDIT] = Math.min(credit, MOST_CREDIT);
    const number = table.words[tab + NUMBER]!;
    this.counters[number] = counter;
    this.units[number] = unit;
    this.uids[number] = counter.isTotal ? undefined : uid;
    this.rows[number] = NO_ROW;
    this.owed[number] = 0;
    this.countMode = countMode;
    counter.tab = tab;
  }

  close(counter: LocalCounter): void {
    const { tab } = counter;
    if (tab === NO_RECORD) return;
    const { words } = this.table;
    const [number, down, up] = [words[tab + NUMBER]!, words[tab + DOWN]!, words[tab + UP]!];
    const charged = this.owed[number]! + chargedBytes(this.countMode, down, up);
    words[tab + CREDIT] = words[tab + DOWN] = words[tab + UP] = 0;
    this.counters[number] = undefined;
    counter.tab = NO_RECORD;
    if (down + up + charged > 0) this.count(counter, down, up, charged);
  }

  closeAll(): void {
    const { counters, units, uids, rows, owed } = this;
    if (counters.length === 0) return;
    for (const counter of counters) if (counter) this.close(counter);
    for (const column of [counters, units, uids, rows, owed]) column.length = 0;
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
