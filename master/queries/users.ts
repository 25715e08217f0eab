import { sql, type Database } from '../../shared/sql.js';
import { nearest } from '../../shared/text/words.js';
import { TOTAL } from '../../shared/uid.js';
import { SPAN } from '../storage/schema.js';

/** A UID is compared with this many stored UIDs on each side of it, in sorted order. */
const NEIGHBOURS = 500;

export interface UserLookup {
  readonly uid: string;
  /** These UIDs are compared too, beside those that have usage. */
  readonly others: readonly string[];
}

/** A UID is `seen` if it has usage in any month. If not, `near` is its likely right spelling. */
export function lookUpUser(
  db: Database,
  { uid, others }: UserLookup,
): { seen: boolean; near?: string } {
  const inMonth = `FROM usage WHERE span = ${SPAN.month} AND start = ?`;
  const months = storedMonths(db);
  const used = sql(db, `SELECT 1 ${inMonth} AND uid = ? LIMIT 1`);
  if (months.some((month) => used.get(month, uid))) return { seen: true };

  const sides = [`uid >= ? ORDER BY uid`, `uid < ? ORDER BY uid DESC`].map((side) =>
    sql<string>(db, `SELECT uid ${inMonth} AND ${side} LIMIT ${NEIGHBOURS}`).pluck(),
  );
  const candidates = new Set(others);
  for (const month of months.slice(0, 2)) {
    for (const spelling of new Set([uid, uid.trim().toLowerCase()])) {
      for (const one of sides.flatMap((side) => side.all(month, spelling))) candidates.add(one);
    }
  }
  candidates.delete(TOTAL);
  return { seen: false, near: nearest(uid, [...candidates]) };
}

/** The newest month comes first. Each costs one seek, so no month's rows are scanned. */
function storedMonths(db: Database): number[] {
  const before = sql<number | null>(
    db,
    `SELECT max(start) FROM usage WHERE span = ${SPAN.month} AND start < ?`,
  ).pluck();
  const months: number[] = [];
  for (;;) {
    const month = before.get(months.at(-1) ?? Number.MAX_SAFE_INTEGER);
    if (typeof month !== 'number') return months;
    months.push(month);
  }
}
