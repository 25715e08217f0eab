import { isoTime, QUARTER_MS, type WindowName } from '../../../shared/calendar.js';
import { shownUid } from '../../../shared/uid.js';
import { traitsOf } from '../../policy/rule-traits.js';
import { counterFilter, limit } from '../http/fields.js';
import { cursor, pageOf, WHOLE_NUMBER, type Page } from '../http/paging.js';
import { getRoute } from '../http/route.js';

/** A hit records that a shadow limit was reached in one window. */
export interface ShadowHit {
  readonly unit: string;
  /** A unit's total has no UID. */
  readonly uid: string | null;
  readonly window: WindowName;
  readonly starts_at: string;
  readonly resets_at: string;
  readonly limit: number;
  readonly used: number;
  /** A real limit would have refused this many bytes. */
  readonly over: number;
  /** This server first saw the limit reached at this time. */
  readonly at: string;
}

export interface ShadowPage extends Page<ShadowHit> {
  /** This says whether any rule has `shadow=on` now, because hits outlast their rules. */
  readonly active: boolean;
}

export const shadowRoute = getRoute(
  '/api/shadow',
  { ...counterFilter, limit: limit(100, 1000), cursor: cursor({ position: WHOLE_NUMBER }) },
  async ({ uid, unit, limit: count, cursor: from }, { server, queries }): Promise<ShadowPage> => {
    const { rows, next } = await queries.run('listShadowHits', { uid, unit, from, count });
    const items = rows.map((hit) => ({
      unit: hit.unit,
      uid: shownUid(hit.uid),
      window: hit.window,
      starts_at: isoTime(hit.starts * QUARTER_MS),
      resets_at: isoTime(hit.ends * QUARTER_MS),
      limit: hit.limitBytes,
      used: hit.usedBytes,
      over: hit.usedBytes - hit.limitBytes,
      at: isoTime(hit.atMs),
    }));
    return { active: traitsOf(server.policy.rules).shadow, ...pageOf(items, next) };
  },
);
