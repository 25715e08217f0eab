// This is the part of a database that the ledger's code uses. SQLite has it, and so does the
// connection to PostgreSQL in `master/postgres/`, so that each query is written once.
import { getOrAdd } from './collections.js';

/** Values are given by position for `?`, and in one object for `@name`. */
export interface Statement<Row> {
  get(...values: unknown[]): Row | undefined;
  all(...values: unknown[]): Row[];
  iterate(...values: unknown[]): Iterable<Row>;
  run(...values: unknown[]): { readonly changes: number };
  /** From now on a row is its first column. */
  pluck(): this;
  /** From now on a row is an array. */
  raw(): this;
}

export type Values = readonly (string | number | null)[];
/** In the text of a statement, this stands for a table of the rows that `writeRows` is given. */
export const MANY_ROWS = '(many rows)';

export interface Database {
  readonly inTransaction: boolean;
  /** Where the table `usage` is spread over several databases, these are they, with this one first. */
  readonly shards?: readonly Database[];
  prepare(text: string): unknown;
  exec(text: string): unknown;
  /** A database has this if it takes many rows in a cheaper way than as a list of values. */
  writeRows?(text: string, rows: Iterable<Values>, values: readonly unknown[]): void;
  /** The result runs `work` on one snapshot. Its `immediate` is for work that writes. */
  transaction<Result>(work: () => Result): (() => Result) & { immediate(): Result };
  close(): unknown;
}

const statements = new WeakMap<Database, Map<string, unknown>>();

/** A statement is prepared once for each connection, so `text` must never hold users' text. */
export function sql<Row = unknown>(db: Database, text: string): Statement<Row> {
  const prepared = getOrAdd(statements, db, () => new Map<string, unknown>());
  return getOrAdd(prepared, text, () => db.prepare(text)) as Statement<Row>;
}

export function shardsOf(db: Database): readonly Database[] {
  return db.shards ?? [db];
}

/** Every schema has a `meta` table of JSON values. */
export function readMeta<Value>(db: Database, key: string): Value | undefined {
  const text = sql<string>(db, 'SELECT value FROM meta WHERE key = ?').pluck().get(key);
  return text === undefined ? undefined : (JSON.parse(text) as Value);
}

export function writeMeta(db: Database, key: string, value: unknown): void {
  const text =
    'INSERT INTO meta VALUES (?, ?) ON CONFLICT (key) DO UPDATE SET value = excluded.value';
  sql(db, text).run(key, JSON.stringify(value));
}
