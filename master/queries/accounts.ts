// A page of accounts is found in one of two ways. If a filter leaves few accounts, its index finds
// them, and they are sorted. Otherwise the index of the order is walked, and matches come soon.
import { sql, type Database } from '../../shared/sqlite.js';
import { rowPageOf, type RowPage } from './paging.js';

export const ACCOUNT_STATES = ['active', 'spent', 'expired', 'suspended'] as const;
export const ACCOUNT_SORTS = ['name', 'created', 'expires', 'used', 'last_seen'] as const;
export type AccountSort = (typeof ACCOUNT_SORTS)[number];
type State = (typeof ACCOUNT_STATES)[number];

/** Reading and sorting this many rows takes some tens of milliseconds. */
const FEW = 10_000;
/** A walk ends this long after the query began, however few rows its filters have let through. */
const PAGE_TIME_MS = 100;
/** A walk looks at the clock at about one row in this many. */
const ROWS_A_LOOK = 256;

/** Each is the expression of the index `accounts_by_SORT`. */
export const SORT_VALUES: Record<AccountSort, string> = {
  name: 'name',
  created: 'created_ms',
  expires: 'ifnull(expires_ms, 9007199254740991)',
  used: 'used',
  last_seen: 'ifnull(last_seen_ms, 0)',
};

/** The worst state comes first. Each term can be read from the index beside it. */
const OWN_STATES = [
  { state: 'suspended', index: 'suspended', term: 'suspended = 1' },
  { state: 'expired', index: 'expires', term: `${SORT_VALUES.expires} <= @nowMs` },
  { state: 'spent', index: 'spent', term: 'spent_until_ms > 0 AND spent_until_ms > @nowMs' },
] as const;

/** The row number tells accounts with the same value apart. */
interface AccountKey {
  readonly value: string | number;
  readonly row: number;
}

interface AccountListing {
  /** This is a part of the name, a UID or the note. */
  readonly text?: string | undefined;
  readonly state?: State | undefined;
  readonly plan?: string | undefined;
  /** This is an account's id. */
  readonly pool?: string | undefined;
  readonly sort: AccountSort;
  readonly descending: boolean;
  readonly from?: AccountKey | undefined;
  readonly count: number;
  readonly nowMs: number;
}

interface Filter {
  readonly term: string;
  /** This query lists, from indexes alone, at least the rows for which `term` holds. */
  readonly candidates?: string;
}

type Row = AccountKey & { readonly id: string };

const rowsBy = (index: string, term: string, columns = 'rowid'): string =>
  `SELECT ${columns} FROM accounts INDEXED BY accounts_by_${index} WHERE ${term}`;

/** The rows of the page are ids. */
export function listAccounts(db: Database, listing: AccountListing): RowPage<string, AccountKey> {
  const deadlineMs = performance.now() + PAGE_TIME_MS;
  const pattern = `%${listing.text?.replace(/[%_\\]/g, '\\$&')}%`;
  const values = { ...listing, ...listing.from, pattern };
  const filters = filtersOf(listing);
  const wanted = filters.map(({ term }) => `(${term})`).join(' AND ') || 'true';
  const { descending, from, count } = listing;
  const value = SORT_VALUES[listing.sort];
  const [after, direction] = descending ? ['<', 'DESC'] : ['>', 'ASC'];
  const byRow = `rowid ${direction}`;
  const order = `${value} ${direction}, ${byRow}`;
  const columns = `id, ${value} AS value, rowid AS row`;

  for (const { candidates } of filters) {
    if (!candidates) continue;
    const rows = sql<number>(db, `${candidates} LIMIT ${FEW + 1}`)
      .pluck()
      .all(values);
    if (rows.length > FEW) continue;
    const onwards = from ? `AND (${value}, rowid) ${after}= (@value, @row)` : '';
    const text = `SELECT ${columns} FROM accounts NOT INDEXED
      WHERE rowid IN (SELECT value FROM json_each(@rows)) AND ${wanted} ${onwards}
      ORDER BY ${order} LIMIT @count + 1`;
    return idsOf(sql<Row>(db, text).all({ ...values, rows: JSON.stringify(rows) }), count);
  }

  // SQLite seeks to a row number only within one value, so the rest of that value is a range apart.
  const ranges = from
    ? [
        [`${value} = @value AND rowid ${after}= @row`, byRow],
        [`${value} ${after} @value`, order],
      ]
    : [['true', order]];
  const found: Row[] = [];
  let looks = 0;
  for (const [range, by] of ranges) {
    const term = `${range} AND (rowid % ${ROWS_A_LOOK} = 0 OR ${wanted}) ORDER BY ${by}`;
    const text = rowsBy(listing.sort, term, `${columns}, ${wanted} AS matches`);
    for (const row of sql<Row & { matches: number | null }>(db, text).iterate(values)) {
      // The first row may be the cursor's own, and a page that ended there would never move on.
      if (looks++ > 0 && !row.matches && performance.now() > deadlineMs) {
        return { rows: found.map(({ id }) => id), next: keyOf(row) };
      }
      if (row.matches && found.push(row) > count) return idsOf(found, count);
    }
  }
  return idsOf(found, count);
}

function keyOf({ value, row }: Row): AccountKey {
  return { value, row };
}

function idsOf(found: Row[], count: number): RowPage<string, AccountKey> {
  const { rows, next } = rowPageOf(found, count, keyOf);
  return { rows: rows.map(({ id }) => id), next };
}

/** The text comes last, as its candidates cost a scan of a whole index. */
function filtersOf({ pool, plan, state, text }: AccountListing): Filter[] {
  const indexed = (index: string, term: string): Filter => ({
    term,
    candidates: rowsBy(index, term),
  });
  return [
    pool !== undefined && indexed('pool', 'pool = @pool'),
    plan !== undefined && indexed('plan', 'plan = @plan'),
    state !== undefined && stateFilter(state),
    text !== undefined && indexed('text', "text LIKE @pattern ESCAPE '\\'"),
  ].filter((filter) => filter !== false);
}

/** An account shares the state of its pool, where that is worse than its own. */
function stateFilter(state: State): Filter {
  const shared = (term: string): string =>
    `(${term} OR pool IS NOT NULL AND EXISTS (SELECT 1 FROM accounts AS pools WHERE pools.id = accounts.pool AND ${term}))`;
  const place = OWN_STATES.findIndex((one) => one.state === state);
  const notWorse = OWN_STATES.slice(0, place < 0 ? undefined : place).map(
    ({ term }) => `NOT ${shared(term)}`,
  );
  const own = OWN_STATES[place];
  if (!own) {
    return {
      term: notWorse.join(' AND '),
      candidates: rowsBy('expires', `${SORT_VALUES.expires} > @nowMs`),
    };
  }
  const members = rowsBy('pool', `pool IN (${rowsBy(own.index, own.term, 'id')})`);
  return {
    term: [shared(own.term), ...notWorse].join(' AND '),
    candidates: `${rowsBy(own.index, own.term)} UNION ALL ${members}`,
  };
}

/** Each count is read from one index alone, so an account may be in several. */
export function countAccounts(db: Database, nowMs: number): Record<'all' | (typeof OWN_STATES)[number]['state'], number> {
  const counts = OWN_STATES.map(({ state, index, term }) => `(${rowsBy(index, term, 'count(*)')}) AS ${state}`);
  const text = `SELECT (SELECT count(*) FROM accounts) AS "all", ${counts.join(', ')}`;
  return sql<ReturnType<typeof countAccounts>>(db, text).get({ nowMs })!;
}

export function countAccountsOfPlans(db: Database, plans: readonly string[]): number[] {
  const count = sql<number>(db, rowsBy('plan', 'plan = ?', 'count(*)')).pluck();
  return plans.map((plan) => count.get(plan)!);
}

/** This gives the id of the last account of that name that was removed and not erased. */
export function findRemovedAccount(db: Database, name: string): string | undefined {
  return sql<string>(
    db,
    `SELECT key FROM records WHERE kind = 'account' AND body ->> '$.values.name' = ?
     AND body ->> '$.values.removed' ORDER BY body ->> '$.values.createdMs' DESC`,
  )
    .pluck()
    .get(name);
}
