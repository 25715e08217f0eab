// Erasing an account removes its usage and its audit, and what its UIDs did on each site. The sites'
// totals stay. Reports may come late, so a UID is erased again whenever old usage appears for it.
import { ACCOUNT, PREPAID } from '../../shared/accounts/counters.js';
import { QUARTER_MS, quarterAt, type Windows } from '../../shared/calendar.js';
import { shardOf } from '../../shared/partitions.js';
import { shardsOf, sql, type Database } from '../../shared/sql.js';
import { SPAN } from './schema.js';
import { storedCalendar } from './settings.js';

const UIDS_A_JOB = 10;

/** The `due` column. A repeat waits for the end of the erased quarter, or it would lift limits. */
const DUE = { no: 0, repeat: 1, first: 2 } as const;

export function erasedAtMs(db: Database, accountId: string): number | undefined {
  const text = `SELECT CAST(body ->> '$.values.erasedAtMs' AS BIGINT) FROM records WHERE (kind, key) = ('account', ?)`;
  return sql<number | null>(db, text).pluck().get(accountId) ?? undefined;
}

/** What is stored under the account's id goes at once. `erase` does the rest. */
export function startErasure(
  db: Database,
  id: string,
  uids: readonly string[],
  atMs: number,
): void {
  eraseCounters(db, id);
  sql(db, 'DELETE FROM changes WHERE subject = ? AND at_ms < ?').run(id, atMs);
  const ofUids = `body ->> 'uid' IN (SELECT value FROM json_each(?))`;
  const events = sql(db, `DELETE FROM outbox WHERE body ->> 'account_id' = ? OR ${ofUids}`);
  events.run(id, JSON.stringify(uids));
  const add = sql(
    db,
    `INSERT INTO erasures VALUES (?, ?, ${DUE.first})
     ON CONFLICT (uid) DO UPDATE SET through = max(erasures.through, excluded.through), due = excluded.due`,
  );
  for (const uid of uids) add.run(uid, quarterAt(atMs));
}

/** Usage has just been added in this quarter, in the database `shard`. */
export function noteLateUsage(db: Database, quarter: number, shard: Database): void {
  const erased = sql<string>(db, `SELECT uid FROM erasures WHERE through >= ? AND due = ${DUE.no}`)
    .pluck()
    .all(quarter);
  if (erased.length === 0) return;
  const among = 'uid IN (SELECT value FROM json_each(?))';
  const used = sql<string>(
    shard,
    `SELECT uid FROM usage WHERE span = ${SPAN.quarter} AND start = ? AND ${among}`,
  );
  const late = used.pluck().all(quarter, JSON.stringify(erased));
  sql(db, `UPDATE erasures SET due = ${DUE.repeat} WHERE ${among}`).run(JSON.stringify(late));
}

/** A snapshot from a server that had not heard of an erasure may have brought the rows back. */
export function repeatErasures(db: Database): void {
  sql(db, 'UPDATE erasures SET due = max(due, ?)').run(DUE.repeat);
  const erased = `SELECT key FROM records WHERE kind = 'account' AND body ->> '$.values.erasedAtMs' IS NOT NULL`;
  for (const id of sql<string>(db, erased).pluck().all()) eraseCounters(db, id);
}

/** Each job erases a few UIDs, and returns how many. The journal must have been rolled up. */
export function erase(db: Database, wallMs: number): number {
  const due = sql<{ uid: string; through: number }>(
    db,
    `SELECT uid, through FROM erasures
     WHERE due = ${DUE.first} OR (due = ${DUE.repeat} AND through < ?) LIMIT ${UIDS_A_JOB}`,
  ).all(quarterAt(wallMs));
  for (const { uid, through } of due) {
    const shard = shardOf(shardsOf(db), '', uid);
    shard
      .transaction(() => eraseUsage(shard, uid, storedCalendar(db).windowsAt(through)))
      .immediate();
    sql(db, 'DELETE FROM adjustments WHERE uid = ? AND at_ms < ?').run(
      uid,
      (through + 1) * QUARTER_MS,
    );
    sql(db, 'DELETE FROM shadow_hits WHERE uid = ? AND starts <= ?').run(uid, through);
    sql(db, 'DELETE FROM limit_marks WHERE uid = ? AND made_in <= ?').run(uid, through);
    sql(db, `UPDATE erasures SET due = ${DUE.no} WHERE uid = ?`).run(uid);
  }
  return due.length;
}

function eraseCounters(db: Database, id: string): void {
  const ofAccount = (column: string): string => `${column} > @id || ':' AND ${column} < @id || ';'`;
  sql(db, `DELETE FROM account_usage WHERE ${ofAccount('counter')}`).run({ id });
  const units = `unit IN ('${ACCOUNT}', '${PREPAID}')`;
  sql(db, `DELETE FROM adjustments WHERE ${ofAccount('uid')} AND ${units}`).run({ id });
}

/** The day and the month of the erasure are summed again from what came after it. */
function eraseUsage(db: Database, uid: string, windows: Windows): void {
  const { day, dayNumber, endDayNumber, monthNumber } = windows;
  const through = windows.quarter.start;
  const next = sql<number | null>(
    db,
    'SELECT min(start) FROM usage WHERE span = ? AND start >= ?',
  ).pluck();
  const remove = sql(db, 'DELETE FROM usage WHERE (span, start, uid) = (?, ?, ?)');
  const removeBefore = (span: number, end: number): void => {
    for (
      let start = next.get(span, 0);
      typeof start === 'number' && start < end;
      start = next.get(span, start + 1)
    ) {
      remove.run(span, start, uid);
    }
  };
  const sumAgain = (span: number, start: number, parts: number, from: number, to: number): void => {
    remove.run(span, start, uid);
    const starts = JSON.stringify(Array.from({ length: to - from }, (_, i) => from + i));
    sql(
      db,
      `INSERT INTO usage SELECT ?, ?, uid, unit, sum(down), sum(up), sum(charged) FROM usage
       WHERE span = ? AND start IN (SELECT value FROM json_each(?)) AND uid = ? GROUP BY uid, unit`,
    ).run(span, start, parts, starts, uid);
  };
  // Where the parts have been pruned, the sums can't be told apart, and later usage must not be lost.
  const hasParts = (next.get(SPAN.quarter, 0) ?? Infinity) <= through;
  removeBefore(SPAN.quarter, through + 1);
  removeBefore(SPAN.day, dayNumber);
  removeBefore(SPAN.month, monthNumber);
  if (!hasParts) return;
  sumAgain(SPAN.day, dayNumber, SPAN.quarter, through + 1, day.end);
  sumAgain(SPAN.month, monthNumber, SPAN.day, dayNumber, endDayNumber);
}
