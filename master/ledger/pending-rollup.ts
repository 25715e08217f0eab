import { within, type Span } from '../../shared/calendar.js';
import { applyEntry, type Adjustment, type Entry } from '../../shared/wire/entry.js';
import { NO_ROW } from '../../shared/columns/rows.js';
import { UsageSums } from '../storage/usage-sums.js';

/** The sums of a stretch of the journal that the usage table may not have yet. */
export class PendingRollup {
  readonly usage = new UsageSums();
  readonly adjustments: Adjustment[] = [];
  /** The position of its last entry. */
  through = 0;

  /** A report must have its `count` by now. */
  add(position: number, entry: Entry): void {
    this.through = position;
    applyEntry(entry, {
      report: ({ usage }) => usage.forEach((one) => this.usage.add(one, one.count!)),
      adjustment: (adjustment) => this.adjustments.push(adjustment),
    });
  }

  clear(): this {
    this.usage.clear();
    this.adjustments.length = this.through = 0;
    return this;
  }

  /** The bytes that a counter was charged in these quarters. */
  chargedIn(span: Span, unit: string, uid: string): number {
    let bytes = 0;
    for (const [quarter, sums] of this.usage.quarters) {
      const row = within(span, quarter) ? sums.counters.find(unit, uid) : NO_ROW;
      if (row !== NO_ROW) bytes += sums.charged(row);
    }
    return bytes;
  }
}
