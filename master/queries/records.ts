import { ACCOUNT, PREPAID } from '../../shared/accounts/counters.js';
import type { ChangeValues } from '../../shared/accounts/records.js';
import type { WindowName } from '../../shared/calendar.js';
import { sql, type Database } from '../../shared/sql.js';
import type { CounterKey } from '../../shared/uid.js';
import { decodeEntry, undoId, type Adjustment } from '../../shared/wire/entry.js';
import { filterTerms, rowPageOf, type CounterFilter, type RowPage } from './paging.js';

/** Records are listed newest first, starting at `from`. */
interface RecordListing<Key> extends CounterFilter {
  readonly from: Key | undefined;
  readonly count: number;
}

interface AuditKey {
  readonly atMs: number;
  readonly id: string;
}

type AuditRow = (Adjustment & { undone: boolean }) | (ChangeValues & { id: string });

/** The audit is the adjustments and the changes together. A filter by counter leaves out the changes. */
export function listAudit(
  db: Database,
  listing: RecordListing<AuditKey> & { readonly accountId: string | undefined },
): RowPage<AuditRow, AuditKey> {
  const { from = { atMs: Number.MAX_SAFE_INTEGER, id: '' }, count, uid, unit, accountId } = listing;
  const rowsOf = (table: string, terms: string): string =>
    `SELECT at_ms, id, body, '${table}' AS source FROM ${table} WHERE (at_ms, id) <= (@atMs, @id) ${terms}`;
  const ofAccount = `AND uid > @accountId || ':' AND uid < @accountId || ';' AND unit IN ('${ACCOUNT}', '${PREPAID}')`;
  const selects = [rowsOf('adjustments', accountId ? ofAccount : filterTerms(listing))];
  if ((uid ?? unit) === undefined)
    selects.push(rowsOf('changes', accountId ? 'AND subject = @accountId' : ''));
  const withId = sql(db, 'SELECT 1 FROM adjustments WHERE id = ?');
  const rows = sql<{ id: string; body: string; source: string }>(
    db,
    `${selects.join(' UNION ALL ')} ORDER BY at_ms DESC, id DESC LIMIT @count + 1`,
  )
    .all({ ...listing, ...from })
    .map(({ id, body, source }): AuditRow =>
      source === 'changes'
        ? { ...(JSON.parse(body) as { values: ChangeValues }).values, id }
        : { ...decodeEntry<Adjustment>(body), undone: withId.get(undoId(id)) !== undefined },
    );
  return rowPageOf(rows, count, ({ atMs, id }) => ({ atMs, id }));
}

interface StoredShadowHit extends CounterKey {
  readonly position: number;
  readonly window: WindowName;
  readonly starts: number;
  readonly ends: number;
  readonly limitBytes: number;
  readonly usedBytes: number;
  readonly atMs: number;
}

export function listShadowHits(
  db: Database,
  listing: RecordListing<{ position: number }>,
): RowPage<StoredShadowHit, { position: number }> {
  const { from = { position: Number.MAX_SAFE_INTEGER }, count } = listing;
  const rows = sql<StoredShadowHit>(
    db,
    `SELECT position, uid, unit, window, starts, ends,
       limit_bytes AS limitBytes, used_bytes AS usedBytes, at_ms AS atMs
     FROM shadow_hits WHERE position <= @position ${filterTerms(listing)}
     ORDER BY position DESC LIMIT @count + 1`,
  ).all({ ...listing, ...from });
  return rowPageOf(rows, count, ({ position }) => ({ position }));
}
