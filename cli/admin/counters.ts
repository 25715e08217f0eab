// A table of counters, as `weir usage` and `weir why` print it.
import type { CounterUsage, WindowUsage } from '../../master/admin/usage.js';
import { formatBytes } from '../../shared/bytes.js';
import { WINDOWS } from '../../shared/calendar.js';

export const COUNTER_HEAD = ['UNIT', 'UID', 'MONTH', 'DAY', 'QUARTER'];

function describe({ used, limit }: WindowUsage): string {
  if (limit === null) return formatBytes(used);
  return `${formatBytes(used)} of ${formatBytes(limit)}${used >= limit ? ', spent' : ''}`;
}

export function counterCells(row: CounterUsage): string[] {
  return [row.unit, row.uid ?? '(total)', ...WINDOWS.map((window) => describe(row[window]))];
}
