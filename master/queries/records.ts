import type { WindowName } from '../../shared/calendar.js';
import { sql, type Database } from '../../shared/sqlite.js';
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

export function listAdjustments(
  db: Database,
  listing: RecordListing<AuditKey>,
): RowPage<Adjustment & { undone: boolean }, AuditKey> {
  const { from = { atMs: Number.MAX_SAFE_INTEGER, id: '' }, count } = listing;
  const withId = sql(db, 'SELECT 1 FROM adjustments WHERE id = ?');
  const rows = sql<string>(
    db,
    `SELECT body FROM adjustments WHERE (at_ms, id) <= (@atMs, @id) ${filterTerms(listing)}
     ORDER BY at_ms DESC, id DESC LIMIT @count + 1`,
  )
    .pluck()
    .all({ ...listing, ...from })
    .map((body) => decodeEntry<Adjustment>(body))
    .map((one) => ({ ...one, undone: withId.get(undoId(one.id)) !== undefined }));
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
