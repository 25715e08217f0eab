import { WINDOWS, within, type PerWindow, type Windows } from '../../shared/calendar.js';
import type { Adjustment, Entry } from '../../shared/wire/entry.js';
import { chargedBytes, type Count } from '../../shared/zone.js';
import { NO_ROW } from '../../shared/columns/rows.js';
import { UsageSums } from './usage-sums.js';

/** The sums of a stretch of the journal that the usage table may not have yet. */
export class Unfolded {
  readonly usage = new UsageSums();
  readonly adjustments: Adjustment[] = [];
  /** The position of its last entry. */
  through = 0;

  constructor(private readonly count: Count) {}

  add(position: number, entry: Entry): void {
    this.through = position;
    if (entry.type === 'report') for (const usage of entry.usage) this.usage.add(usage);
    else this.adjustments.push(entry);
  }

  clear(): this {
    this.usage.clear();
    this.adjustments.length = this.through = 0;
    return this;
  }

  addTo(charged: PerWindow<number>, unit: string, uid: string, windows: Windows): void {
    for (const [quarter, sums] of this.usage.quarters) {
      const row = sums.counters.find(unit, uid);
      if (row === NO_ROW) continue;
      const bytes = chargedBytes(this.count, sums.down(row), sums.up(row));
      for (const window of WINDOWS) if (within(windows[window], quarter)) charged[window] += bytes;
    }
  }
}
