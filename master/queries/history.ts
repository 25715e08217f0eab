import { sql, type Database } from '../../shared/sql.js';
import { TOTAL, type CounterKey } from '../../shared/uid.js';
import { FIRST_COUNTER } from './counters.js';
import { rowPageOf, seekTerms, type CounterFilter, type RowPage } from './paging.js';

/** A page ends after this long, however few rows its filter has let through. */
const PAGE_TIME_MS = 50;

export interface HistoryKey extends CounterKey {
  readonly start: number;
}

export interface StoredHistory extends HistoryKey {
  readonly down: number;
  readonly up: number;
  readonly charged: number;
}

/** A listing without a `uid` has all users and no totals. */
export interface HistoryListing extends CounterFilter {
  readonly span: number;
  readonly from: HistoryKey;
  readonly lastStart: number;
  readonly count: number;
}

/** The query goes window by window, so that one user's rows cost a seek each and not a scan. */
export function listHistory(
  db: Database,
  listing: HistoryListing,
): RowPage<StoredHistory, HistoryKey> {
  const { span, lastStart, count } = listing;
  const firstStart = sql<number | null>(
    db,
    'SELECT min(start) FROM usage WHERE span = ? AND start BETWEEN ? AND ?',
  ).pluck();
  const inWindow = sql<StoredHistory>(
    db,
    `SELECT start, uid, unit, down, up, charged FROM usage
     WHERE span = @span AND start = @start AND ${seekTerms(listing)}
       ${listing.uid === undefined ? `AND uid <> '${TOTAL}'` : ''}
     ORDER BY uid, unit LIMIT @wanted`,
  );
  const deadlineMs = performance.now() + PAGE_TIME_MS;
  let rows: StoredHistory[] = [];
  let { from } = listing;
  while (rows.length <= count) {
    const start = firstStart.get(span, from.start, lastStart);
    if (typeof start !== 'number') break;
    if (start > from.start) from = { ...FIRST_COUNTER, start };
    const wanted = count + 1 - rows.length;
    const seek = { start, fromUid: from.uid, fromUnit: from.unit };
    rows = rows.concat(inWindow.all({ ...listing, ...seek, wanted }));
    from = { ...FIRST_COUNTER, start: start + 1 };
    if (rows.length <= count && performance.now() > deadlineMs) return { rows, next: from };
  }
  return rowPageOf(rows, count, ({ start, uid, unit }) => ({ start, uid, unit }));
}
