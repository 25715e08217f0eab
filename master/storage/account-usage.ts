// An account's usage is stored by counter first, and by quarter and UTC day. So its sum over any span
// is one short scan, whatever the time zone, and wherever in a day its cycles begin.
import { accountIdOf, counterId, termAt } from '../../shared/accounts/counters.js';
import { newestVersionOf } from '../../shared/accounts/merge.js';
import { accountOf, type Account } from '../../shared/accounts/records.js';
import type { LedgerRecord } from '../../shared/wire/records.js';
import { DAY_MS, QUARTER_MS, QUARTERS_A_DAY, type Span } from '../../shared/calendar.js';
import { getOrAdd, inPieces } from '../../shared/collections.js';
import { readMeta, sql, type Database } from '../../shared/sql.js';
import type { UsageColumns } from '../../shared/wire/fields.js';
import { erasedAtMs } from './erasure.js';

/** The `span` column. `start` is then a quarter, a UTC day, or 0 for the whole term. */
export const ACCOUNT_SPAN = { quarter: 0, day: 1, term: 2, termAtAgent: 3 } as const;

/** Quarters are kept for a month or cycle and this long after, so that its invoice is exact. */
const DAYS_TO_INVOICE = 400;
const DAYS_OF_DAYS = 800;
const ACCOUNTS_A_READ = 500;

export interface Amounts {
  readonly down: number;
  readonly up: number;
  /** This is after `count` and weights. */
  readonly charged: number;
}

const AMOUNTS = 'total(down) AS down, total(up) AS up, total(charged) AS charged';
const rowsOf = (span: number, from: string, to: string): string =>
  `SELECT down, up, charged FROM account_usage
   WHERE counter = @counter AND span = ${span} AND start >= @${from} AND start < @${to}`;

/** The result lacks what has not been rolled up, and the usage that a term was imported with. */
export function amountsIn(db: Database, counter: string, { start, end }: Span): Amounts {
  const firstDay = Math.ceil(start / QUARTERS_A_DAY);
  const endDay = Math.max(firstDay, Math.floor(end / QUARTERS_A_DAY));
  const daysStart = Math.min(end, firstDay * QUARTERS_A_DAY);
  const daysEnd = Math.max(daysStart, endDay * QUARTERS_A_DAY);
  return sql<Amounts>(
    db,
    `SELECT ${AMOUNTS} FROM (${rowsOf(ACCOUNT_SPAN.quarter, 'start', 'daysStart')}
     UNION ALL ${rowsOf(ACCOUNT_SPAN.day, 'firstDay', 'endDay')}
     UNION ALL ${rowsOf(ACCOUNT_SPAN.quarter, 'daysEnd', 'end')}) AS parts`,
  ).get({ counter, start, end, firstDay, endDay, daysStart, daysEnd })!;
}

export function amountsOfTerm(db: Database, counter: string): Amounts {
  const text = `SELECT ${AMOUNTS} FROM account_usage WHERE counter = ? AND span = ${ACCOUNT_SPAN.term}`;
  return sql<Amounts>(db, text).get(counter)!;
}

export function amountsByAgent(db: Database, counter: string): (Amounts & { agent: string })[] {
  return sql<Amounts & { agent: string }>(
    db,
    `SELECT agent, down, up, charged FROM account_usage
     WHERE counter = ? AND span = ${ACCOUNT_SPAN.termAtAgent} ORDER BY charged DESC`,
  ).all(counter);
}

export function hasUsage(db: Database, accountId: string): boolean {
  const text = 'SELECT 1 FROM account_usage WHERE counter > ? AND counter < ? LIMIT 1';
  return sql(db, text).get(`${accountId}:`, `${accountId};`) !== undefined;
}

/** This fills in the columns that lists sort by, for the term in force at `atMs` or at the last traffic. */
export function refreshUsed(db: Database, { id, terms }: Account, atMs: number): void {
  const lastMs = sql<number | null>(
    db,
    `SELECT max(last_ms) FROM account_usage
     WHERE counter IN (SELECT value FROM json_each(?)) AND span = ${ACCOUNT_SPAN.term}`,
  )
    .pluck()
    .get(JSON.stringify(terms.map((term) => counterId(id, term.id))))!;
  const term = termAt(terms, Math.max(atMs, lastMs ?? 0));
  const counter = counterId(id, term.id);
  const used = term.carriedBytes + (lastMs === null ? 0 : amountsOfTerm(db, counter).charged);
  const values = { id, counter, used, lastMs };
  sql(db, 'UPDATE accounts SET counter = @counter WHERE id = @id').run(values);
  sql(
    db,
    `UPDATE accounts SET used = @used, last_seen_ms = @lastMs
     WHERE id = @id AND (used <> @used OR last_seen_ms IS DISTINCT FROM @lastMs)`,
  ).run(values);
}

/** This is for an account whose usage or term has changed by other means than a change to it. */
export function refreshUsedOf(db: Database, id: string): void {
  const body = sql<string>(db, 'SELECT body FROM accounts WHERE id = ?').pluck().get(id);
  if (body === undefined) return;
  const record = JSON.parse(body) as LedgerRecord;
  refreshUsed(db, accountOf(record)!, newestVersionOf(record));
}

interface Sum {
  counter: string;
  quarter: number;
  agent: string;
  down: number;
  up: number;
  charged: number;
  lastMs: number;
}

/** The accounts' rows of many reports are added up here, so that each is written once. */
export class AccountSums {
  private readonly sums = new Map<string, Sum>();

  get size(): number {
    return this.sums.size;
  }

  add(
    { quarter, atMs = quarter * QUARTER_MS, uids, down, up, charged }: UsageColumns,
    agent: string,
  ): void {
    uids.forEach((counter, i) => {
      const fresh = (): Sum => ({ counter, quarter, agent, down: 0, up: 0, charged: 0, lastMs: 0 });
      const sum = getOrAdd(this.sums, `${counter} ${quarter} ${agent}`, fresh);
      sum.down += down[i]!;
      sum.up += up[i]!;
      sum.charged += charged?.[i] ?? 0;
      sum.lastMs = Math.max(sum.lastMs, atMs);
    });
  }

  /** This adds the sums to a table, and clears them. */
  writeTo(db: Database, table: 'account_usage' | 'staged_account_usage'): void {
    const { quarter, day, term, termAtAgent } = ACCOUNT_SPAN;
    const upsert = sql(
      db,
      `INSERT INTO ${table} SELECT @counter, spans.*, @down, @up, @charged, @lastMs
       FROM (VALUES (${quarter}, @quarter, ''), (${day}, @day, ''), (${term}, 0, ''), (${termAtAgent}, 0, @agent)) AS spans
       WHERE true ON CONFLICT (counter, span, start, agent) DO UPDATE
       SET down = ${table}.down + excluded.down, up = ${table}.up + excluded.up,
         charged = ${table}.charged + excluded.charged, last_ms = max(${table}.last_ms, excluded.last_ms)`,
    );
    for (const keys of inPieces([...this.sums.keys()].sort(), ACCOUNTS_A_READ)) {
      const sums = keys.map((key) => this.sums.get(key)!);
      const listed = listedAccounts(
        db,
        sums.map(({ counter }) => accountIdOf(counter)),
      );
      for (const sum of sums) {
        const id = accountIdOf(sum.counter);
        if (!listed.has(id) && erasedAtMs(db, id) !== undefined) continue;
        upsert.run({ ...sum, day: Math.floor(sum.quarter / QUARTERS_A_DAY) });
        if (table === 'account_usage' && listed.has(id)) noteUse(db, sum, listed);
      }
    }
    this.sums.clear();
  }
}

/** `counter` is the one whose sum the account's row shows. */
type Listed = Map<string, { counter: string; seenMs: number | null }>;

function listedAccounts(db: Database, ids: readonly string[]): Listed {
  const text =
    'SELECT id, counter, last_seen_ms FROM accounts WHERE id IN (SELECT value FROM json_each(?))';
  const rows = sql<[string, string, number | null]>(db, text).raw().all(JSON.stringify(ids));
  return new Map(rows.map(([id, counter, seenMs]) => [id, { counter, seenMs }]));
}

function noteUse(db: Database, { counter, quarter, charged, lastMs }: Sum, listed: Listed): void {
  const id = accountIdOf(counter);
  const { counter: shown, seenMs } = listed.get(id)!;
  if (shown !== counter) {
    refreshUsedOf(db, id);
    return void listed.set(id, listedAccounts(db, [id]).get(id) ?? { counter, seenMs });
  }
  const text =
    'UPDATE accounts SET used = used + ?, last_seen_ms = max(coalesce(last_seen_ms, 0), ?) WHERE id = ?';
  sql(db, text).run(charged, lastMs, id);
  const day = Math.floor(quarter / QUARTERS_A_DAY);
  if (seenMs && seenMs < day * DAY_MS) pruneCounter(db, counter);
}

/** A counter is pruned on each day that it grows, because the table can't be searched by time. */
function pruneCounter(db: Database, counter: string): void {
  const today = Math.floor((readMeta<number>(db, 'horizon_ms') ?? 0) / DAY_MS);
  const quarterDays = DAYS_TO_INVOICE + Math.max(31, readMeta<number>(db, 'longest_cycle') ?? 0);
  const remove = sql(db, 'DELETE FROM account_usage WHERE counter = ? AND span = ? AND start < ?');
  remove.run(counter, ACCOUNT_SPAN.quarter, (today - quarterDays) * QUARTERS_A_DAY);
  remove.run(counter, ACCOUNT_SPAN.day, today - DAYS_OF_DAYS);
}
