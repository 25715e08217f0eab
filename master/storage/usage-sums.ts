import { MIB } from '../../shared/bytes.js';
import { getOrAdd } from '../../shared/collections.js';
import { CounterIndex } from '../../shared/columns/counter-index.js';
import { withRoom } from '../../shared/columns/rows.js';
import { TOTAL } from '../../shared/uid.js';
import type { UsageColumns } from '../../shared/wire/fields.js';
import { totalOf } from '../../shared/report-parts.js';
import { chargedBytes, type Count } from '../../shared/zone.js';

/**
 * A rollup starts early when the sums that wait take this much memory. On a shared ledger each counter
 * costs several times more to write, so there it waits for about a million of them.
 */
export const MAX_PENDING_BYTES = { own: 24 * MIB, shared: 64 * MIB };

/** Columns that were filled to less than this share are not worth keeping. */
const LEAST_USE = 1 / 8;

class QuarterSums {
  readonly counters = new CounterIndex();
  /** Each row has three amounts: its bytes down, up and charged. */
  private amounts = new Float64Array(0);

  get bytes(): number {
    return this.counters.bytes + 3 * this.counters.size * Float64Array.BYTES_PER_ELEMENT;
  }

  get wellUsed(): boolean {
    return 3 * this.counters.size >= LEAST_USE * this.amounts.length;
  }

  down(row: number): number {
    return this.amounts[3 * row]!;
  }

  up(row: number): number {
    return this.amounts[3 * row + 1]!;
  }

  charged(row: number): number {
    return this.amounts[3 * row + 2]!;
  }

  *sorted(): Generator<[uid: string, unit: string, down: number, up: number, charged: number]> {
    const { counters } = this;
    for (const row of counters.sorted())
      yield [
        counters.uid(row),
        counters.unit(row),
        this.down(row),
        this.up(row),
        this.charged(row),
      ];
  }

  add(unit: string, uid: string, down: number, up: number, charged: number): void {
    const at = 3 * this.counters.findOrAdd(unit, uid);
    const amounts = (this.amounts = withRoom(this.amounts, at + 3));
    amounts[at]! += down;
    amounts[at + 1]! += up;
    amounts[at + 2]! += charged;
  }

  clear(): void {
    this.amounts.fill(0, 0, 3 * this.counters.size);
    this.counters.clear();
  }
}

/** Reports are added up here by quarter and counter, and each unit gets its total. */
export class UsageSums {
  readonly quarters = new Map<number, QuarterSums>();
  bytes = 0;
  private spare: QuarterSums | undefined;

  add(columns: UsageColumns, count: Count): void {
    const { quarter, unit, uids, down, up, charged } = columns;
    const sums = getOrAdd(this.quarters, quarter, () => this.takeSpare());
    this.bytes -= sums.bytes;
    for (let i = 0; i < uids.length; i++) {
      sums.add(
        unit,
        uids[i]!,
        down[i]!,
        up[i]!,
        charged?.[i] ?? chargedBytes(count, down[i]!, up[i]!),
      );
    }
    const total = totalOf(columns);
    if (total) sums.add(unit, TOTAL, ...total, chargedBytes(count, ...total));
    this.bytes += sums.bytes;
  }

  /** This keeps the largest quarter's columns, as growing them again would hold up grants. */
  clear(): void {
    const [largest] = [...this.quarters.values()].sort((a, b) => b.bytes - a.bytes);
    this.spare = largest?.wellUsed ? largest : undefined;
    this.spare?.clear();
    this.quarters.clear();
    this.bytes = 0;
  }

  private takeSpare(): QuarterSums {
    const sums = this.spare ?? new QuarterSums();
    this.spare = undefined;
    return sums;
  }
}
