import { randomUUID } from 'node:crypto';
import { ANY } from '../../../rules/dst.js';
import { WINDOWS, type WindowName } from '../../../shared/calendar.js';
import { Failure } from '../../../shared/failure.js';
import { HttpError } from '../../../shared/net/http.js';
import { parseSize } from '../../../shared/text/values.js';
import { shown } from '../../../shared/text/words.js';
import { TOTAL } from '../../../shared/uid.js';
import {
  MAX_NOTE_LENGTH,
  UNDO_PREFIX,
  undoId,
  type Adjustment,
} from '../../../shared/wire/entry.js';
import type { Ledger } from '../../ledger/ledger.js';
import type { AdjustmentRequest } from '../../server.js';
import { detailOf, type CounterDetail } from '../counters/detail.js';
import { describeCounter } from '../counters/sentences.js';
import { usageOf } from '../counters/usage.js';
import { finishesInTime } from '../http/disk.js';
import * as field from '../http/fields.js';
import {
  readBody,
  requireMaster,
  type AdminContext,
  type Call,
  type Route,
} from '../http/route.js';
import { auditEntryOf, type AuditEntry } from './audit.js';
import { warningsOf } from './warnings.js';

const MAX_NAME_LENGTH = 200;

export interface ResetBody {
  readonly unit: string;
  /** Absent or null for the unit's total. */
  readonly uid?: string | null;
  /** Makes a retry count once. */
  readonly id?: string;
  readonly actor?: string;
  readonly note?: string;
}

export interface TopupBody extends ResetBody {
  /** A number, or a size such as `1.5g`. */
  readonly bytes: number | string;
  readonly window?: WindowName;
}

export interface UndoBody {
  /** The id of the top-up or reset to take back. */
  readonly id: string;
  readonly actor?: string;
  readonly note?: string;
}

export interface AdjustmentResult {
  readonly entry: AuditEntry;
  /** True when this `id` had been done before, and nothing has changed now. */
  readonly repeated: boolean;
  readonly counter: CounterDetail;
  /** Why it may be a mistake, or not have the effect that was hoped for, as sentences. */
  readonly warnings: readonly string[];
}

export function parseTopupBytes(given: unknown): number {
  const bytes = typeof given === 'number' ? given : field.parsed(parseSize)(given);
  if (Number.isSafeInteger(bytes) && bytes > 0) return bytes;
  throw new Failure('expected a whole number of bytes above 0, or a size such as 1.5g');
}

function parseNewId(given: unknown): string {
  const id = field.text(MAX_NAME_LENGTH)(given);
  if (id.startsWith(UNDO_PREFIX))
    throw new Failure(`ids that start with "${UNDO_PREFIX}" are kept for undoing`);
  return id;
}

const RESET = {
  unit: field.unit,
  uid: field.optional(field.uid, TOTAL),
  id: field.optional(parseNewId),
  actor: field.optional(field.text(MAX_NAME_LENGTH)),
  note: (given: unknown) => field.optional(field.text(MAX_NOTE_LENGTH), '')(given || undefined),
};

const TOPUP = {
  ...RESET,
  bytes: parseTopupBytes,
  window: field.optional(field.choice(WINDOWS), 'month'),
};

const UNDO = { id: field.text(255), actor: RESET.actor, note: RESET.note };

export const topupRoute: Route = {
  method: 'POST',
  path: '/api/topup',
  fields: TOPUP,
  handle: async (call, context) =>
    adjust({ type: 'topup', ...(await readRequest(TOPUP, call)) }, context),
};

export const resetRoute: Route = {
  method: 'POST',
  path: '/api/reset',
  fields: RESET,
  handle: async (call, context) =>
    adjust({ type: 'reset', ...(await readRequest(RESET, call)) }, context),
};

export const undoRoute: Route = {
  method: 'POST',
  path: '/api/undo',
  fields: UNDO,
  async handle(call, context) {
    const { id, actor = actorOf(call), note } = await readBody(UNDO, call);
    requireMaster(context.server);
    const target = context.server.ledger.findAdjustment(id);
    if (!target)
      throw new HttpError(404, `no top-up or reset has the id ${shown(id)}; the audit lists them`);
    if (target.type === 'undo') {
      throw new HttpError(409, 'an undo cannot be undone; make the change again, with a new id');
    }
    const { unit, uid } = target;
    return adjust({ type: 'undo', undoes: id, id: undoId(id), unit, uid, actor, note }, context);
  },
};

function actorOf({ request }: Call): string {
  return request.socket.remoteAddress ?? 'unknown';
}

async function readRequest<Taken extends typeof RESET>(
  fields: Taken,
  call: Call,
): Promise<field.Values<Taken> & { id: string; actor: string }> {
  const values = await readBody(fields, call);
  return { ...values, id: values.id ?? randomUUID(), actor: values.actor ?? actorOf(call) };
}

const LOGGED = { topup: 'topped up', reset: 'reset', undo: 'undone' };

async function adjust(
  request: AdjustmentRequest,
  context: AdminContext,
): Promise<AdjustmentResult> {
  const { server, log } = context;
  const { ledger, cluster } = server;
  requireMaster(server);
  // Nothing is awaited between this look-up and the entry, so racing retries make one entry.
  const earlier = ledger.findAdjustment(request.id);
  if (earlier) checkSameRequest(earlier, request);
  else if (request.type !== 'undo') checkUnit(ledger, request);
  const safe = finishesInTime((done) =>
    earlier ? cluster.whenSafe(done) : server.adjust(request, done),
  );
  const change = earlier ?? ledger.findAdjustment(request.id)!;
  const undone = ledger.findAdjustment(undoId(change.id)) !== undefined;
  const entry = auditEntryOf({ ...change, undone });
  if (!earlier) log.info({ entry }, LOGGED[request.type]);
  if (!(await safe)) {
    throw new HttpError(503, `it is in force but not yet safely stored, as id ${request.id}`);
  }
  const counter = detailOf(server, request);
  const warnings = undone
    ? ['This change has been undone. To make it again, give it a new id.']
    : await warningsOf(change, counter, context);
  return { entry, repeated: earlier !== undefined, counter, warnings };
}

function checkSameRequest(earlier: Adjustment, request: AdjustmentRequest): void {
  const effectOf = (one: AdjustmentRequest): string =>
    JSON.stringify([one.type, one.unit, one.uid, one.type === 'topup' && [one.window, one.bytes]]);
  if (effectOf(earlier) === effectOf(request)) return;
  const entry = auditEntryOf({ ...earlier, undone: false });
  const what =
    entry.type === 'topup' ? `a ${entry.window} top-up of ${entry.bytes} bytes` : 'a reset';
  throw new HttpError(
    409,
    `the id ${shown(entry.id)} was used at ${entry.at} for ${what} for ${describeCounter(entry)}; ` +
      'this request needs an id of its own',
  );
}

/** A unit that the rules have dropped still exists while it has usage. */
function checkUnit(ledger: Ledger, request: AdjustmentRequest): void {
  const { unit, uid } = request;
  const { rules } = ledger;
  const ruled = uid === TOTAL ? rules.hasPattern(unit) : rules.rulesOfUnit(unit, uid).length > 0;
  if (ruled || unit === ANY || usageOf(ledger, request)) return;
  const units = rules.decide(uid, unit).units.map((one) => one.unit);
  const whose = uid === TOTAL ? '' : ' for this user';
  throw new HttpError(
    404,
    `the rules have no unit ${shown(unit)}${whose}. A unit is a DST pattern as the rules write it; ` +
      `that site is counted in ${units.map(shown).join(' and ')}`,
  );
}
