import type { WindowName } from '../../../shared/calendar.js';
import type { HistoryRow } from '../../admin/answers.js';
import { formatTime, localDate } from '../text/time.js';

const QUARTER_MS = 900_000;
const SHOWN = { quarter: 96, day: 30, month: 12 };

export interface Period {
  /** The key is valid as the API's `from`, and equals `keyOf` for the period's row. */
  readonly key: string;
  readonly label: string;
}

/** The periods are computed here, because history has no rows for those without traffic. */
export function recentPeriods(by: WindowName, nowMs: number, timezone: string): Period[] {
  const today = localDate(nowMs, timezone);
  const [year, month, day] = [today.getUTCFullYear(), today.getUTCMonth(), today.getUTCDate()];
  return Array.from({ length: SHOWN[by] }, (_, index) => {
    const back = SHOWN[by] - 1 - index;
    if (by === 'quarter') {
      const startMs = (Math.floor(nowMs / QUARTER_MS) - back) * QUARTER_MS;
      return {
        key: new Date(startMs).toISOString(),
        label: formatTime(startMs, 'minute', timezone),
      };
    }
    const dateMs = by === 'day' ? Date.UTC(year, month, day - back) : Date.UTC(year, month - back);
    const key = new Date(dateMs).toISOString().slice(0, by === 'day' ? 10 : 7);
    return { key, label: formatTime(dateMs, by, 'UTC') };
  });
}

export function keyOf(by: WindowName, row: Pick<HistoryRow, 'period' | 'starts_at'>): string {
  return by === 'quarter' ? new Date(row.starts_at).toISOString() : row.period;
}
