import { getOrAdd, sum } from '../../shared/collections.js';
import { TOTAL } from '../../shared/uid.js';
import type { UsageColumns } from '../../shared/wire/fields.js';
import { CounterIndex } from '../../shared/columns/counter-index.js';
import { NO_ROW, withRoom } from '../../shared/columns/rows.js';

/** Bytes by counter, in one quarter. */
class QuarterSums {
  readonly counters = new CounterIndex();
  down = new Float64Array(0);
  up = new Float64Array(0);

  get bytes(): number {
    return this.counters.bytes + 2 * this.counters.size * Float64Array.BYTES_PER_ELEMENT;
  }

  add(unit: string, uid: string, down: number, up: number): void {
    let row = this.counters.find(unit, uid);
    if (row === NO_ROW) row = this.counters.add(unit, uid);
    if (row === this.down.length) {
      this.down = withRoom(this.down, row + 1);
      this.up = withRoom(this.up, row + 1);
    }
    this.down[row]! += down;
    this.up[row]! += up;
  }
}

/** Reports added up by quarter and counter, with each unit's total. */
export class UsageSums {
  readonly quarters = new Map<number, QuarterSums>();
  /** The memory that the sums need. */
  bytes = 0;

  add({ quarter, unit, uids, down, up }: UsageColumns): void {
    const sums = getOrAdd(this.quarters, quarter, () => new QuarterSums());
    this.bytes -= sums.bytes;
    uids.forEach((uid, i) => sums.add(unit, uid, down[i]!, up[i]!));
    sums.add(unit, TOTAL, sum(down), sum(up));
    this.bytes += sums.bytes;
  }
}
