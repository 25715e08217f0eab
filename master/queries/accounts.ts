// A page of accounts is found in one of two ways. If a filter leaves few accounts, its index finds
// them, and they are sorted. Otherwise the index of the order is walked, and matches come soon.
import { sql, type Database } from '../../shared/sql.js';
import { containing, rowPageOf, type RowPage } from './paging.js';

export const ACCOUNT_STATES = ['active', 'spent', 'expired', 'suspended'] as const;
export const ACCOUNT_SORTS = ['name', 'created', 'expires', 'used', 'last_seen'] as const;
export type AccountSort = (typeof ACCOUNT_SORTS)[number];
/** The times can also be given by their names in an answer. */
export const ACCOUNT_SORT_NAMES = [...ACCOUNT_SORTS, 'created_at', 'expires_at', 'last_seen_at'];
type State = (typeof ACCOUNT_STATES)[number];

/** Reading and sorting this many rows takes some tens of milliseconds. */
const FEW = 7000;
const SPARE_ROWS = 10;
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

const HAS_TEXT = "text LIKE @pattern ESCAPE '\\'";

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
  /** The first page has found that no filter leaves few accounts, so later pages need not ask. */
  readonly walks?: true | undefined;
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
  readonly index?: string;
  readonly term: string;
  /** This query lists, from indexes alone, at least the rows for which `term` holds. */
  readonly candidates: string;
}

type Row = AccountKey & { readonly id: string };
type IdPage = RowPage<string, AccountKey>;

const rowsBy = (index: string, term: string, columns = 'rowid'): string =>
  `SELECT ${columns} FROM accounts INDEXED BY accounts_by_${index} WHERE ${term}`;

/** These pieces of SQL, and the values that they name, describe one page. */
interface Selection {
  readonly values: object;
  readonly wanted: string;
  readonly value: string;
  readonly columns: string;
  readonly after: '<' | '>';
  readonly direction: 'ASC' | 'DESC';
}

/** The rows of the page are ids. */
export function listAccounts(db: Database, listing: AccountListing): IdPage {
  const deadlineMs = performance.now() + PAGE_TIME_MS;
  const filters = filtersOf(listing);
  const value = SORT_VALUES[listing.sort];
  const pattern = containing(listing.text ?? '');
  const selection: Selection = {
    values: { ...listing, ...listing.from, pattern },
    wanted: filters.map(({ term }) => `(${term})`).join(' AND ') || 'true',
    value,
    columns: `id, ${value} AS value, rowid AS row`,
    after: listing.descending ? '<' : '>',
    direction: listing.descending ? 'DESC' : 'ASC',
  };
  if (listing.from?.walks) return walk(db, listing, selection, deadlineMs);
  for (const { index, candidates } of filters) {
    if (index === 'text' && listing.sort === 'name') return searchByName(db, listing, selection);
    const rows = sql<number>(db, `${candidates} LIMIT ${FEW + 1}`)
      .pluck()
      .all(selection.values);
    if (rows.length <= FEW) return idsOf(sortRows(db, listing, selection, rows), listing.count);
  }
  return walk(db, listing, selection, deadlineMs);
}

function sortRows(
  db: Database,
  { from }: AccountListing,
  selection: Selection,
  rows: number[],
): Row[] {
  const { values, wanted, value, columns, after, direction } = selection;
  return sql<Row>(
    db,
    `SELECT ${columns} FROM accounts NOT INDEXED
     WHERE rowid IN (SELECT value FROM json_each(@rows)) AND ${wanted}
       ${from ? `AND (${value}, rowid) ${after}= (@value, @row)` : ''}
     ORDER BY ${value} ${direction}, rowid ${direction} LIMIT @count + 1`,
  ).all({ ...values, rows: JSON.stringify(rows) });
}

/** A text is a name, a line break and the rest, so its index gives matches in the order of names. */
function searchByName(db: Database, listing: AccountListing, selection: Selection): IdPage {
  const { from, descending, count, plan, pool, state } = listing;
  const onwards = descending ? 'text < @value || char(11)' : 'text > @value';
  // Without other filters every match is on the page, and the spare rows are for equal names.
  const most = (plan ?? pool ?? state) === undefined ? count + SPARE_ROWS : FEW;
  const term = `${from ? onwards : 'true'} AND ${HAS_TEXT} ORDER BY text ${selection.direction}`;
  const rows = sql<number>(db, `${rowsBy('text', term)} LIMIT @most`)
    .pluck()
    .all({ ...selection.values, most });
  const found = sortRows(db, listing, selection, rows);
  if (found.length > count || rows.length < most) return idsOf(found, count);
  const last = sql<Row>(db, `SELECT ${selection.columns} FROM accounts WHERE rowid = ?`).get(
    rows.at(-1),
  )!;
  return { rows: found.filter(({ id }) => id !== last.id).map(({ id }) => id), next: keyOf(last) };
}

function walk(
  db: Database,
  listing: AccountListing,
  selection: Selection,
  deadlineMs: number,
): IdPage {
  const { from, count, sort } = listing;
  const { values, wanted, value, columns, after, direction } = selection;
  const byRow = `rowid ${direction}`;
  const order = `${value} ${direction}, ${byRow}`;
  const bound = sort === 'expires' ? boundOfEnds(db, listing) : undefined;
  // A cursor is past a bound on its own side already, and SQLite might seek to the wrong one of the two.
  const within = bound && !(from && bound.startsWith(after)) ? `${value} ${bound} @nowMs` : 'true';
  // SQLite seeks to a row number only within one value, so the rest of that value is a range apart.
  const ranges = from
    ? [
        [`${value} = @value AND rowid ${after}= @row`, byRow],
        [`${value} ${after} @value AND ${within}`, order],
      ]
    : [[within, order]];
  const found: Row[] = [];
  const pageTo = (next: Row): IdPage => ({
    rows: found.map(({ id }) => id),
    next: { ...keyOf(next), walks: true },
  });
  let looks = 0;
  for (const [range, by] of ranges) {
    const term = `${range} AND (rowid % ${ROWS_A_LOOK} = 0 OR ${wanted}) ORDER BY ${by}`;
    const text = rowsBy(sort, term, `${columns}, ${wanted} AS matches`);
    for (const row of sql<Row & { matches: number | null }>(db, text).iterate(values)) {
      // The first row may be the cursor's own, and a page that ended there would never move on.
      const isLate = looks++ > 0 && performance.now() > deadlineMs;
      if (row.matches ? found.length === count : isLate) return pageTo(row);
      if (row.matches) found.push(row);
    }
  }
  return idsOf(found, count);
}

/** This says on which side of the present the ends of all accounts in the state lie, if on one. */
function boundOfEnds(db: Database, { state, nowMs }: AccountListing): '>' | '<=' | undefined {
  if (state === 'active' || state === 'spent') return '>';
  if (state !== 'expired') return undefined;
  const pools = `${rowsBy('pool', 'pool IS NOT NULL', 'DISTINCT pool')} LIMIT ${FEW + 1}`;
  const text = `SELECT count(*) > ${FEW} OR min(expires_ms) <= ? FROM accounts WHERE id IN (${pools})`;
  return sql(db, text).pluck().get(nowMs) ? undefined : '<=';
}

function keyOf({ value, row }: Row): AccountKey {
  return { value, row };
}

function idsOf(found: Row[], count: number): IdPage {
  const { rows, next } = rowPageOf(found, count, keyOf);
  return { rows: rows.map(({ id }) => id), next };
}

/** The text comes last, as its candidates cost a scan of a whole index. */
function filtersOf({ pool, plan, state, text }: AccountListing): Filter[] {
  const indexed = (index: string, term: string): Filter => ({
    index,
    term,
    candidates: rowsBy(index, term),
  });
  return [
    pool !== undefined && indexed('pool', 'pool = @pool'),
    plan !== undefined && indexed('plan', 'plan = @plan'),
    state !== undefined && stateFilter(state),
    text !== undefined && indexed('text', HAS_TEXT),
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
export function countAccounts(
  db: Database,
  nowMs: number,
): Record<'all' | (typeof OWN_STATES)[number]['state'], number> {
  const counts = OWN_STATES.map(
    ({ state, index, term }) => `(${rowsBy(index, term, 'count(*)')}) AS ${state}`,
  );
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
     AND body ->> '$.values.removed' IS NOT NULL ORDER BY body ->> '$.values.createdMs' DESC`,
  )
    .pluck()
    .get(name);
}
