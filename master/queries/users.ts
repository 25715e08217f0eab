import { sql, type Database } from '../../shared/sqlite.js';
import { nearest } from '../../shared/text/words.js';
import { TOTAL } from '../../shared/uid.js';
import { SPAN } from '../storage/schema.js';

/** How many UIDs on each side of a name, in sorted order, are compared with it. */
const NEIGHBOURS = 500;

export interface UserLookup {
  readonly uid: string;
  /** More UIDs to compare it with, beside those that have usage. */
  readonly others: readonly string[];
}

/** Whether a UID has usage in any month, and if not, the UID that it most likely misspells. */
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

/** Newest first. Each is one step in the key, so the rows of a month are never scanned. */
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
