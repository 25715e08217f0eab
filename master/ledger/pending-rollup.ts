import { within, type Span } from '../../shared/calendar.js';
import { CounterMap } from '../../shared/collections.js';
import type { CounterKey } from '../../shared/uid.js';
import { applyEntry, type Adjustment, type Entry } from '../../shared/wire/entry.js';
import { NO_ROW } from '../../shared/columns/rows.js';
import type { Amounts } from '../storage/account-usage.js';
import { UsageSums } from '../storage/usage-sums.js';

/** This sums a stretch of the journal that the usage table may not have yet. */
export class PendingRollup {
  readonly usage = new UsageSums();
  /** The last entry of the stretch has this position. */
  through = 0;
  private adjusted = new CounterMap<CounterKey & { list: Adjustment[] }>();

  /** A report must have its `count` by now. */
  add(position: number, entry: Entry): void {
    this.through = position;
    applyEntry(entry, {
      report: ({ usage }) => usage.forEach((one) => this.usage.add(one, one.count!)),
      records: () => {},
      adjustment: (adjustment) => {
        const { unit, uid } = adjustment;
        const known = this.adjusted.get(unit, uid);
        if (known) known.list.push(adjustment);
        else this.adjusted.add({ unit, uid, list: [adjustment] });
      },
    });
  }

  *adjustments(): Generator<Adjustment> {
    for (const { list } of this.adjusted.values()) yield* list;
  }

  adjustmentsOf(unit: string, uid: string): readonly Adjustment[] {
    return this.adjusted.get(unit, uid)?.list ?? [];
  }

  clear(): this {
    this.usage.clear();
    this.adjusted = new CounterMap();
    this.through = 0;
    return this;
  }

  /** The result has an item for each quarter with traffic. */
  amountsIn(span: Span, unit: string, uid: string): Amounts[] {
    return [...this.usage.quarters].flatMap(([quarter, sums]) => {
      const row = within(span, quarter) ? sums.counters.find(unit, uid) : NO_ROW;
      return row === NO_ROW
        ? []
        : { down: sums.down(row), up: sums.up(row), charged: sums.charged(row) };
    });
  }

  chargedIn(span: Span, unit: string, uid: string): number {
    let bytes = 0;
    for (const [quarter, sums] of this.usage.quarters) {
      const row = within(span, quarter) ? sums.counters.find(unit, uid) : NO_ROW;
      if (row !== NO_ROW) bytes += sums.charged(row);
    }
    return bytes;
  }
}
