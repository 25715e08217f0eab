import type { Decision } from '../../rules/decision.js';
import { GIB } from '../../shared/bytes.js';
import { NO_ROW } from '../../shared/columns/rows.js';
import { TOTAL, type CounterKey } from '../../shared/uid.js';
import { chargedBytes } from '../../shared/zone.js';
import type { Reporter } from '../spool/reporter.js';
import { CREDIT, CreditTable, DOWN, NO_RECORD, NUMBER, UP } from './credit-table.js';
import type { LocalCounter } from './local-counter.js';

/** The sums in a record must fit 32 bits. */
const MOST_CREDIT = GIB;

/**
 * This is the fast path, which charges requests without reading their counters. A counter gets
 * credit for the part of its balance that can be spent with no other effect. The bytes reach the
 * batch before each write to disk, and leave the balance when the credit is settled.
 */
export class Credits<Counter extends LocalCounter & { creditRecord: number }> {
  /** All credit is for this quarter. */
  private quarter = 0;
  private readonly table = new CreditTable();
  // These lists are indexed by a record's number, so that one pass reads each from end to end.
  private readonly counters: (Counter | undefined)[] = [];
  private readonly units: string[] = [];
  /** A total has no UID here, because it has no row in a batch. */
  private readonly uids: (string | undefined)[] = [];
  private readonly rows: number[] = [];
  /** These bytes are in a batch, and still in the counter's balance. */
  private readonly batched: number[] = [];
  private hasUnbatched = false;
  /** The list is used again by each request, so that none has to allocate it. */
  private readonly found: number[] = [];

  constructor(
    private readonly reporter: Reporter,
    private readonly count: (counter: Counter, down: number, up: number, charged: number) => void,
  ) {
    reporter.on('saving', () => this.addToBatch());
    reporter.on('saved', () => this.rows.fill(NO_ROW));
  }

  /** This charges a request to the credit of each of its counters, or of none. */
  spend(
    { units }: Decision,
    uid: string,
    draws: readonly CounterKey[],
    quarter: number,
    down: number,
    up: number,
  ): boolean {
    if (quarter !== this.quarter) this.settleAll();
    this.quarter = quarter;
    const { table, found } = this;
    const { words } = table;
    let count = 0;
    for (let i = 0; i < units.length; i++) {
      const { unit, total } = units[i]!;
      found[count++] = table.find(unit, uid);
      if (total.limited) found[count++] = table.find(unit, TOTAL);
    }
    for (let i = 0; i < draws.length; i++)
      found[count++] = table.find(draws[i]!.unit, draws[i]!.uid);
    // `NO_RECORD` and settled records have a credit of 0.
    for (let i = 0; i < count; i++) if (words[found[i]! + CREDIT]! <= down + up) return false;
    for (let i = 0; i < count; i++) {
      const record = found[i]!;
      words[record + CREDIT]! -= down + up;
      words[record + DOWN]! += down;
      words[record + UP]! += up;
    }
    return (this.hasUnbatched = true);
  }

  /** The counter must be settled. It gets credit only if it is in the quarter of the last `spend`. */
  give(counter: Counter): void {
    const { table } = this;
    const { unit, uid, spareBytes } = counter;
    if (spareBytes <= 0 || !counter.isIn(this.quarter)) return;
    if (table.full) this.settleAll();
    const record = table.find(unit, uid) || table.add(unit, uid);
    table.words[record + CREDIT] = Math.min(spareBytes, MOST_CREDIT);
    const number = table.words[record + NUMBER]!;
    this.counters[number] = counter;
    this.units[number] = unit;
    this.uids[number] = counter.hasRows ? uid : undefined;
    this.rows[number] = NO_ROW;
    this.batched[number] = 0;
    counter.creditRecord = record;
  }

  /** This ends a counter's credit, and takes what was spent of it from the balance. */
  settle(counter: Counter): void {
    const record = counter.creditRecord;
    if (record === NO_RECORD) return;
    const { words } = this.table;
    const [number, down, up] = [
      words[record + NUMBER]!,
      words[record + DOWN]!,
      words[record + UP]!,
    ];
    const charged = this.batched[number]! + chargedBytes(this.reporter.count, down, up);
    words[record + CREDIT] = words[record + DOWN] = words[record + UP] = 0;
    this.counters[number] = undefined;
    counter.creditRecord = NO_RECORD;
    if (down + up + charged > 0) this.count(counter, down, up, charged);
  }

  settleAll(): void {
    const { counters, units, uids, rows, batched } = this;
    if (counters.length === 0) return;
    for (const counter of counters) if (counter) this.settle(counter);
    for (const list of [counters, units, uids, rows, batched]) list.length = 0;
    this.table.clear();
  }

  private addToBatch(): void {
    if (!this.hasUnbatched) return;
    this.hasUnbatched = false;
    const { rows, batched, units, uids, quarter, reporter } = this;
    const { places, words } = this.table;
    const { batch, count, time } = reporter;
    for (let number = 0; number < places.length; number++) {
      const record = places[number]!;
      const down = words[record + DOWN]!;
      const up = words[record + UP]!;
      if (down + up === 0) continue;
      words[record + DOWN] = words[record + UP] = 0;
      batched[number]! += chargedBytes(count, down, up);
      const uid = uids[number];
      if (uid === undefined) continue;
      if (rows[number] === NO_ROW) rows[number] = reporter.addRow(units[number]!, uid);
      batch.addToRow(rows[number]!, down, up, time.requestMs, quarter);
    }
  }
}
