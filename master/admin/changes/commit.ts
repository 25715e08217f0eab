// Every change to an account, a plan or a token goes through this file, which gives it its line in
// the audit and makes a retry count once.
import { hash, randomUUID } from 'node:crypto';
import * as v from 'valibot';
import type { ChangeValues, RecordChange } from '../../../shared/accounts/records.js';
import { isoTime } from '../../../shared/calendar.js';
import { HttpError } from '../../../shared/net/http.js';
import { shown } from '../../../shared/text/words.js';
import { MAX_NOTE_LENGTH, UNDO_PREFIX } from '../../../shared/wire/entry.js';
import { withChangeLock } from '../../postgres/change-lock.js';
import type { Server } from '../../server.js';
import { finishesInTime } from '../http/disk.js';
import * as field from '../http/fields.js';
import {
  changeRoute,
  requireMaster,
  type AdminContext,
  type Call,
  type Route,
} from '../http/route.js';
import { changeEntryOf, type AuditEntry } from './audit.js';

const MAX_NAME_LENGTH = 200;
/** An import has many records, and may wait this much longer for each of them to be stored. */
const WAIT_A_RECORD_MS = 2;

const NEW_ID = v.pipe(
  field.text(MAX_NAME_LENGTH),
  v.check(
    (id) => !id.startsWith(UNDO_PREFIX),
    `ids that start with "${UNDO_PREFIX}" are kept for undoing`,
  ),
);
/** A form sends an empty note when nobody typed one. */
const NOTE = v.lazy((given) => (given ? field.text(MAX_NOTE_LENGTH) : v.fallback(v.string(), '')));
const IDENTITY = { id: v.optional(NEW_ID), actor: v.optional(field.text(MAX_NAME_LENGTH)) };

/** A retry with the same `id` counts once. */
export const AUDITED = { ...IDENTITY, note: v.optional(NOTE, '') };
/** These are for a route whose `note` is a field of the record. */
export const AUDITED_WITH_REASON = { ...IDENTITY, reason: v.optional(NOTE, '') };

export interface ChangeResult {
  readonly entry: AuditEntry;
  /** A repeated request has an `id` that was used before, and changes nothing. */
  readonly repeated: boolean;
}

export function actorOf({ request }: Call): string {
  return request.socket.remoteAddress ?? 'unknown';
}

const queues = new WeakMap<Server, Promise<unknown>>();

/** Changes take turns, so that each is checked against tables that hold all earlier ones. */
function exclusively<Result>(
  { server, store }: AdminContext,
  work: () => Promise<Result>,
): Promise<Result> {
  const result = (queues.get(server) ?? Promise.resolve()).then(() => {
    requireMaster(server);
    return 'address' in store ? withChangeLock(store.db, work) : work();
  });
  queues.set(
    server,
    result.catch(() => {}),
  );
  return result;
}

export async function requireSafe(
  id: string,
  start: (done: () => void) => void,
  extraMs = 0,
): Promise<void> {
  if (await finishesInTime(start, extraMs)) return;
  throw new HttpError(503, `it is in force but not yet safely stored, as id ${id}`);
}

export function idTaken(id: string, atMs: number, what: string): HttpError {
  const cause = `the id ${shown(id)} was used at ${isoTime(atMs)} for ${what}`;
  return new HttpError(409, `${cause}; this request needs an id of its own`);
}

export function findChange({ ledger }: Server, id: string): ChangeValues | undefined {
  return ledger.accounts.record('change', id)?.values as ChangeValues | undefined;
}

type AuditLine = Omit<ChangeValues, 'atMs' | 'actor' | 'token'> & { id: string; actor?: string };

/** The caller has checked the changes within `exclusively`. This resolves once they are safe. */
async function commit(
  { server, log }: AdminContext,
  call: Call,
  { id, actor = actorOf(call), ...line }: AuditLine,
  changes: readonly RecordChange[],
): Promise<AuditEntry> {
  requireMaster(server);
  const values = {
    ...line,
    actor,
    token: call.caller.name,
    atMs: Math.ceil(server.ledger.nowMs()),
  };
  const save = (done: () => void): void => {
    server.change([...changes, { kind: 'change', key: id, values }], done);
    // The log has no name of an account, as erasing could not remove it from there.
    log.info({ id, action: line.action, subject: line.subject, token: values.token }, 'changed');
  };
  await requireSafe(id, save, changes.length * WAIT_A_RECORD_MS);
  return changeEntryOf(server.ledger, id, values);
}

interface ChangeRequest {
  readonly action: string;
  readonly id: string | undefined;
  readonly actor: string | undefined;
  readonly note: string;
  /** Requests are the same if their action, their path's name and this are. It holds no secret. */
  readonly input?: unknown;
}

interface Prepared {
  readonly subject: string;
  readonly detail: string;
  readonly pool?: string;
  readonly changes: readonly RecordChange[];
}

/** `prepare` checks the request and lists its changes. It does not run for a retry. */
export function changeOnce(
  context: AdminContext,
  call: Call,
  { action, id = randomUUID(), actor, note, input }: ChangeRequest,
  prepare: (id: string) => Prepared | Promise<Prepared>,
): Promise<ChangeResult & { subject: string }> {
  const { server } = context;
  const digest = hash('sha256', JSON.stringify([id, action, call.name, input]), 'base64url').slice(
    0,
    16,
  );
  return exclusively(context, async () => {
    const adjustment = server.ledger.findAdjustment(id);
    if (adjustment) throw idTaken(id, adjustment.atMs, 'a top-up or a reset');
    const earlier = findChange(server, id);
    if (earlier) {
      if (earlier.digest !== digest)
        throw idTaken(id, earlier.atMs, `another change (${earlier.action})`);
      await requireSafe(id, (done) => server.cluster.whenSafe(done));
      return {
        entry: changeEntryOf(server.ledger, id, earlier),
        repeated: true,
        subject: earlier.subject,
      };
    }
    const { changes, ...line } = await prepare(id);
    const entry = await commit(
      context,
      call,
      { id, actor, action, note, digest, ...line },
      changes,
    );
    return { entry, repeated: false, subject: line.subject };
  });
}

/** This route removes a plan or a token. `check` throws if that one may not be removed. */
export function removalRoute(
  path: string,
  kind: 'plan' | 'token',
  check: (name: string, context: AdminContext) => void | Promise<void>,
): Route {
  return changeRoute(
    path,
    AUDITED,
    async ({ id, actor, note }, context, call): Promise<ChangeResult> => {
      const { name } = call;
      const request = { action: `${kind}.remove`, id, actor, note };
      const { entry, repeated } = await changeOnce(context, call, request, async () => {
        await check(name, context);
        return {
          subject: name,
          detail: '',
          changes: [{ kind, key: name, values: { removed: true } }],
        };
      });
      return { entry, repeated };
    },
    { method: 'DELETE' },
  );
}
