// Where the table `usage` is spread over several databases, these queries ask each, and merge.
import { shardsOf, type Database } from '../../shared/sql.js';
import type { CounterKey } from '../../shared/uid.js';
import * as counters from './counters.js';
import * as history from './history.js';
import { rowPageOf, type RowPage } from './paging.js';
import * as users from './users.js';

type Key = CounterKey & { readonly start?: number };

/** This is the order of the tables, which compare the bytes of UTF-8. */
function inKeyOrder(one: Key, other: Key): number {
  const compare = (a: string, b: string): number => Buffer.compare(Buffer.from(a), Buffer.from(b));
  return (
    (one.start ?? 0) - (other.start ?? 0) ||
    compare(one.uid, other.uid) ||
    compare(one.unit, other.unit)
  );
}

/** Adjustments are all in the first database, so a counter may come from two. */
function distinct<Row extends Key>(rows: Row[]): Row[] {
  return rows
    .sort(inKeyOrder)
    .filter((row, place) => place === 0 || inKeyOrder(rows[place - 1]!, row) < 0);
}

/** The merged page ends where the shortest of the pages does. */
function mergePages<Row extends Next, Next extends Key>(
  pages: RowPage<Row, Next>[],
  count: number,
  keyOf: (row: Row) => Next,
): RowPage<Row, Next> {
  const [end] = pages.flatMap(({ next }) => next ?? []).sort(inKeyOrder);
  const rows = distinct(pages.flatMap((page) => page.rows)).filter(
    (row) => !end || inKeyOrder(row, end) < 0,
  );
  const page = rowPageOf(rows, count, keyOf);
  return { rows: page.rows, next: page.next ?? end };
}

function onEachShard<Input, Result>(
  query: (db: Database, input: Input) => Result,
  merge: (results: Result[], input: Input) => Result,
): (db: Database, input: Input) => Result {
  return (db, input) => {
    const results = shardsOf(db).map((shard) => query(shard, input));
    return results.length === 1 ? results[0]! : merge(results, input);
  };
}

export const USAGE_QUERIES = {
  listCounters: onEachShard(counters.listCounters, (pages, { count }) =>
    mergePages(pages, count, (key) => key),
  ),
  listCountersOf: onEachShard(counters.listCountersOf, (lists, { uids, count }) => {
    const all = distinct(lists.flat());
    return uids.flatMap((uid) => all.filter((key) => key.uid === uid).slice(0, count));
  }),
  searchUids: onEachShard(counters.searchUids, (lists, { text, count }) => {
    const all = lists.flat().sort();
    return [...new Set([...all.filter((uid) => uid.startsWith(text)), ...all])].slice(0, count);
  }),
  rankCounters: onEachShard(counters.rankCounters, (lists, { count }) =>
    lists
      .flat()
      .sort((a, b) => b.bytes - a.bytes)
      .slice(0, count),
  ),
  listHistory: onEachShard(history.listHistory, (pages, { count }) =>
    mergePages(pages, count, ({ start, uid, unit }) => ({ start, uid, unit })),
  ),
  lookUpUser: onEachShard(
    users.lookUpUser,
    (found) => found.find(({ seen }) => seen) ?? found.find(({ near }) => near) ?? { seen: false },
  ),
};
