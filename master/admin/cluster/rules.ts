import * as v from 'valibot';
import { HttpError } from '../../../shared/net/http.js';
import type { RuleLine } from '../counters/detail.js';
import { limit, uid } from '../http/fields.js';
import { cursor, pageOf, WHOLE_NUMBER, type Page } from '../http/paging.js';
import { getRoute } from '../http/route.js';

export interface RulesPage extends Page<RuleLine> {
  readonly file: string;
  readonly digest: string;
  /** The count covers all pages together. */
  readonly count: number;
}

export const rulesRoute = getRoute(
  '/api/rules',
  {
    uid: v.optional(uid),
    limit: limit(250, 1000),
    cursor: cursor({ offset: v.pipe(WHOLE_NUMBER, v.minValue(0)), digest: v.string() }),
  },
  ({ uid, limit, cursor }, { server: { policy }, reloader }): RulesPage => {
    const digest = policy.rulesDigest;
    if (cursor && cursor.digest !== digest) {
      throw new HttpError(409, 'the rules have been reloaded; start again from the first page');
    }
    const rules = uid === undefined ? policy.rules.rules : policy.rules.rulesOfUser(uid);
    const start = cursor?.offset ?? 0;
    const offset = start + limit;
    const items = rules.slice(start, offset).map((rule) => rule.toJSON());
    const page = pageOf(items, offset < rules.length ? { offset, digest } : undefined);
    return { file: reloader.rulesFile, digest, count: rules.length, ...page };
  },
);
