import { getOrAdd } from '../../shared/collections.js';
import { MANY_ROWS, sql, type Database, type Values } from '../../shared/sql.js';

/** One statement takes this many rows, as the calls into SQLite are the largest cost here. */
const STATEMENT_ROWS = 100;

const texts = new Map<string, string[]>();

/**
 * This runs a statement that reads `MANY_ROWS`, as often as the rows need. They keep their order.
 * `values` are for the parameters, which must all come before `MANY_ROWS`.
 */
export function writeRows(
  db: Database,
  text: string,
  rows: Iterable<Values>,
  ...values: unknown[]
): void {
  if (db.writeRows) return db.writeRows(text, rows, values);
  const byCount = getOrAdd(texts, text, () => []);
  let piece: Values[number][] = [];
  let count = 0;
  const write = (): void => {
    byCount[count] ??= text.replace(MANY_ROWS, valuesOf(count, piece.length / count));
    sql(db, byCount[count]!).run(...values, piece);
    [piece, count] = [[], 0];
  };
  for (const row of rows) {
    for (const value of row) piece.push(value);
    if (++count === STATEMENT_ROWS) write();
  }
  if (count > 0) write();
}

function valuesOf(rows: number, columns: number): string {
  const listOf = (count: number, item: string): string => Array(count).fill(item).join(', ');
  return `(VALUES ${listOf(rows, `(${listOf(columns, '?')})`)})`;
}
