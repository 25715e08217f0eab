import * as v from 'valibot';
import { isoTime, type PerWindow, type WindowName } from '../../../shared/calendar.js';
import { shownUid } from '../../../shared/uid.js';
import type { Adjustment } from '../../../shared/wire/entry.js';
import { requireRollUp } from '../http/disk.js';
import { counterFilter, limit } from '../http/fields.js';
import { cursor, pageOf, WHOLE_NUMBER, type Page } from '../http/paging.js';
import { getRoute } from '../http/route.js';

export type AuditEntry = {
  readonly id: string;
  readonly at: string;
  readonly unit: string;
  /** A unit's total has no UID. */
  readonly uid: string | null;
  readonly actor: string;
  readonly note: string;
} & (
  | {
      readonly type: 'topup';
      readonly window: WindowName;
      readonly bytes: number;
      readonly undone: boolean;
    }
  | { readonly type: 'reset'; readonly forgiven: PerWindow<number>; readonly undone: boolean }
  | { readonly type: 'undo'; readonly undoes: string; readonly forgiven: PerWindow<number> }
);

export function auditEntryOf(adjustment: Adjustment & { undone: boolean }): AuditEntry {
  const { id, atMs, unit, uid, actor, note, undone } = adjustment;
  const common = { id, at: isoTime(atMs), unit, uid: shownUid(uid), actor, note };
  if (adjustment.type === 'undo') {
    // Clients of 0.2.0 read `forgiven` from every entry that is not a top-up.
    const forgiven = { month: 0, day: 0, quarter: 0 };
    return { type: 'undo', ...common, undoes: adjustment.undoes, forgiven };
  }
  return adjustment.type === 'topup'
    ? { type: 'topup', ...common, window: adjustment.window, bytes: adjustment.bytes, undone }
    : { type: 'reset', ...common, forgiven: adjustment.forgiven, undone };
}

export const auditRoute = getRoute(
  '/api/audit',
  {
    ...counterFilter,
    limit: limit(100, 1000),
    cursor: cursor({ atMs: WHOLE_NUMBER, id: v.string() }),
  },
  async ({ uid, unit, limit: count, cursor: from }, context): Promise<Page<AuditEntry>> => {
    if (!from) await requireRollUp(context);
    const { rows, next } = await context.queries.run('listAdjustments', { uid, unit, from, count });
    return pageOf(rows.map(auditEntryOf), next);
  },
);
