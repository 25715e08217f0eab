import { isDeepStrictEqual } from 'node:util';
import * as v from 'valibot';
import { resolveDst } from '../../rules/dst.js';
import { MIB } from '../../shared/bytes.js';
import { DAY_MS } from '../../shared/calendar.js';
import { getOrAdd } from '../../shared/collections.js';
import { messageOf } from '../../shared/failure.js';
import { HttpError, readJson } from '../../shared/net/http.js';
import { canonicalUid, MAX_UID_LENGTH } from '../../shared/uid.js';
import { type WatchedContext, flushed } from '../front-ends/front-end.js';
import type { ApiRoute } from '../front-ends/http/api-route.js';
import type { Gate } from '../gate.js';
import { MAX_ID_LENGTH } from '../shaping/known-requests.js';

export const MAX_USAGE_BODY_BYTES = MIB;
export const MAX_USAGE_ENTRIES = 10_000;
/** A retry within this time of the first try counts once. */
const USAGE_ID_KEEP_MS = DAY_MS;

const NOT_BYTES = 'must be a whole number of bytes, from 0 to 2^53 - 1';
const NOT_AN_ID = `must be a number, or text of 1 to ${MAX_ID_LENGTH} characters`;

const Bytes = v.optional(
  v.pipe(v.number(NOT_BYTES), v.safeInteger(NOT_BYTES), v.minValue(0, NOT_BYTES)),
  0,
);

// The schema is strict, because a misspelt "down" would otherwise count nothing and succeed.
const Entry = v.strictObject(
  {
    uid: v.nullish(
      v.pipe(
        v.string('must be text'),
        v.check(
          (uid) => canonicalUid(uid) !== undefined,
          `is longer than ${MAX_UID_LENGTH} characters`,
        ),
      ),
    ),
    dst: v.pipe(v.string('must be text'), v.nonEmpty('is empty'), v.transform(resolveDst)),
    down: Bytes,
    up: Bytes,
    id: v.nullish(
      v.pipe(
        v.union([v.string(), v.pipe(v.number(), v.safeInteger(NOT_AN_ID))], NOT_AN_ID),
        v.transform(String),
        v.nonEmpty(NOT_AN_ID),
        v.maxLength(MAX_ID_LENGTH, NOT_AN_ID),
      ),
    ),
  },
  ({ expected }) => {
    if (expected === 'Object') return 'must be an object with uid, dst, down and up';
    return expected === 'never' ? 'is not one of uid, dst, down, up and id' : 'is missing';
  },
);

type Entry = v.InferOutput<typeof Entry>;

/** A request to `POST /usage` is counted whole or not at all. */
export function usageRoute({ gate, watch }: WatchedContext): ApiRoute {
  return {
    method: 'POST',
    path: '/usage',
    async handle(request, response) {
      const entries = parseEntries(await readJson(request, MAX_USAGE_BODY_BYTES));
      refuseSharedIds(entries);
      if (!gate.ready) throw new HttpError(503, 'the agent has no rules yet; nothing was counted');
      const fresh = uncounted(gate, entries);
      if (gate.full && fresh.length > 0) {
        throw new HttpError(503, 'the agent can keep no more usage now; nothing was counted');
      }
      for (const entry of fresh) charge(gate, entry);
      if (fresh.length > 0) watch.reported('api');
      // A retry waits too: the first try may have charged and still be waiting for the disk.
      await flushed(gate).catch((error: unknown) => {
        const cause = messageOf(error);
        throw new HttpError(503, `counted, but not yet on disk (${cause}); retry only with an id`);
      });
      response.writeHead(204).end();
    },
  };
}

function parseEntries(body: unknown): Entry[] {
  const items: unknown[] = Array.isArray(body) ? body : [body];
  if (items.length > MAX_USAGE_ENTRIES) {
    throw new HttpError(413, `the array has more than ${MAX_USAGE_ENTRIES} entries`);
  }
  return items.map((item, index) => {
    const result = v.safeParse(Entry, item, { abortEarly: true });
    if (result.success) return result.output;
    const [issue] = result.issues;
    const place = items === body ? `entry ${index + 1}: ` : '';
    const subject = v.getDotPath(issue) ?? 'usage';
    throw new HttpError(400, `${place}${subject} ${issue.message}; nothing was counted`);
  });
}

/** An id names one entry. If different entries shared one, all but the first would be lost. */
function refuseSharedIds(entries: readonly Entry[]): void {
  const firsts = new Map<string, Entry>();
  entries.forEach((entry, index) => {
    if (!entry.id) return;
    const first = getOrAdd(firsts, entry.id, () => entry);
    if (isDeepStrictEqual(first, entry)) return;
    const cause = `id is also that of entry ${entries.indexOf(first) + 1}, and each needs its own`;
    throw new HttpError(400, `entry ${index + 1}: ${cause}; nothing was counted`);
  });
}

function uncounted(gate: Gate, entries: readonly Entry[]): Entry[] {
  const ids = new Set<string>();
  return entries.filter(({ id }) => {
    if (!id) return true;
    if (ids.has(id)) return false;
    ids.add(id);
    return gate.getCheckpoint(checkpointOf(id)) === undefined;
  });
}

function charge(gate: Gate, { uid, dst, down, up, id }: Entry): void {
  gate.charge({ uid: uid ?? undefined, dst, down, up, id: id ?? undefined });
  if (id) gate.setCheckpoint(checkpointOf(id), '1', USAGE_ID_KEEP_MS);
}

function checkpointOf(id: string): string {
  return `usage:${id}`;
}
