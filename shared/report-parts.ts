import { ACCOUNT } from './accounts/counters.js';
import { sum } from './collections.js';
import type { PartitionSet } from './partitions.js';
import { TOTAL } from './uid.js';
import type { Report, UsageColumns } from './wire/fields.js';

/** This is what the columns add to their unit's total, or null if they add nothing to it. */
export function totalOf({
  unit,
  total,
  down,
  up,
}: UsageColumns): readonly [down: number, up: number] | null {
  if (unit === ACCOUNT) return null;
  return total === undefined ? [sum(down), sum(up)] : total;
}

/**
 * This keeps the rows of some partitions. A site's total and its users lie in different partitions,
 * so a part states the total, where a whole report leaves it to be added up.
 */
export function partOf(report: Report, partitions: PartitionSet): Report {
  const usage: UsageColumns[] = [];
  for (const columns of report.usage) {
    const { unit, uids } = columns;
    const sums = partitions.hasCounter(unit, TOTAL) ? totalOf(columns) : null;
    const rows: number[] = [];
    for (let i = 0; i < uids.length; i++) if (partitions.hasCounter(unit, uids[i]!)) rows.push(i);
    if (rows.length === 0 && !sums) continue;
    const pick = <Value>(all: readonly Value[]): Value[] => rows.map((row) => all[row]!);
    const asCount = (bytes: number): number => Math.min(bytes, Number.MAX_SAFE_INTEGER);
    usage.push({
      ...columns,
      uids: pick(uids),
      down: pick(columns.down),
      up: pick(columns.up),
      charged: columns.charged && pick(columns.charged),
      total: sums && [asCount(sums[0]), asCount(sums[1])],
    });
  }
  return { ...report, usage };
}
