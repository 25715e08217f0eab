import { ACCOUNT, PREPAID } from '../../shared/accounts/counters.js';
import { sql, type Database } from '../../shared/sql.js';
import { TOTAL, type CounterKey } from '../../shared/uid.js';
import { SPAN } from '../storage/schema.js';
import {
  containing,
  filterTerms,
  rowPageOf,
  seekTerms,
  type CounterFilter,
  type RowPage,
} from './paging.js';

export const FIRST_COUNTER: CounterKey = { uid: TOTAL, unit: '' };

export interface CounterListing extends CounterFilter {
  readonly monthNumber: number;
  readonly from: CounterKey;
  readonly count: number;
}

/** The previous calendar month is read too, because a month with a later reset day begins in it. */
export function listCounters(
  db: Database,
  listing: CounterListing,
): RowPage<CounterKey, CounterKey> {
  const { from, count } = listing;
  const wanted = seekTerms(listing);
  const rows = sql<CounterKey>(
    db,
    `SELECT uid, unit FROM usage WHERE span = ${SPAN.month} AND start = @monthNumber AND ${wanted}
     UNION SELECT uid, unit FROM usage
       WHERE span = ${SPAN.month} AND start = @monthNumber - 1 AND ${wanted}
     UNION SELECT uid, unit FROM adjustments WHERE ${wanted}
       AND unit NOT IN ('${ACCOUNT}', '${PREPAID}')
     ORDER BY uid, unit LIMIT @count + 1`,
  ).all({ ...listing, fromUid: from.uid, fromUnit: from.unit });
  return rowPageOf(rows, count, (name) => name);
}

/** `count` limits the counters of each user, not those of all together. */
export function listCountersOf(
  db: Database,
  { uids, monthNumber, count }: { uids: string[]; monthNumber: number; count: number },
): CounterKey[] {
  return uids.flatMap(
    (uid) => listCounters(db, { uid, monthNumber, from: FIRST_COUNTER, count }).rows,
  );
}

export interface Search {
  readonly text: string;
  /** The calendar months are searched in this order. */
  readonly monthNumbers: readonly number[];
  readonly count: number;
}

/** UIDs that begin with the text come first, because the key finds them without a scan. */
export function searchUids(db: Database, { text, monthNumbers, count }: Search): string[] {
  const found = new Set<string>();
  const pattern = containing(text);
  for (const matching of [
    'uid >= @text AND uid < @text || char(0x10ffff)',
    "uid LIKE @pattern ESCAPE '\\'",
  ]) {
    const query = sql<string>(
      db,
      `SELECT DISTINCT uid FROM usage WHERE span = ${SPAN.month} AND start = @month AND ${matching}`,
    ).pluck();
    for (const month of monthNumbers) {
      for (const uid of query.iterate({ text, pattern, month })) {
        if (uid !== TOTAL && found.add(uid).size === count) return [...found];
      }
    }
  }
  return [...found];
}

export interface Ranking {
  readonly of: 'users' | 'units';
  readonly span: number;
  readonly start: number;
  readonly unit: string | undefined;
  readonly count: number;
}

/** This query scans its window, because every rollup would rewrite an index by size. */
export function rankCounters(db: Database, ranking: Ranking): (CounterKey & { bytes: number })[] {
  return sql<CounterKey & { bytes: number }>(
    db,
    `SELECT uid, unit, charged AS bytes FROM usage
     WHERE span = @span AND start = @start AND uid ${ranking.of === 'users' ? '>' : '='} '${TOTAL}'
       ${filterTerms(ranking)}
     ORDER BY bytes DESC LIMIT @count`,
  ).all(ranking);
}
