import { randomUUID } from 'node:crypto';
import * as v from 'valibot';
import { ANY } from '../../../rules/dst.js';
import { WINDOWS } from '../../../shared/calendar.js';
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
import { requireRole } from '../http/roles.js';
import { changeRoute, type AdminContext, type Call } from '../http/route.js';
import { auditEntryOf, type AuditEntry } from './audit.js';
import { warningsOf } from './warnings.js';

const MAX_NAME_LENGTH = 200;

const NEW_ID = v.pipe(
  field.text(MAX_NAME_LENGTH),
  v.check(
    (id) => !id.startsWith(UNDO_PREFIX),
    `ids that start with "${UNDO_PREFIX}" are kept for undoing`,
  ),
);
const NOT_BYTES = 'expected a whole number of bytes above 0, or a size such as 1.5g';
const BYTES = v.pipe(
  v.lazy((given) => (typeof given === 'number' ? v.number() : field.parsed(parseSize))),
  v.safeInteger(NOT_BYTES),
  v.minValue(1, NOT_BYTES),
);
/** A form sends an empty note when nobody typed one. */
const NOTE = v.lazy((given) => (given ? field.text(MAX_NOTE_LENGTH) : v.fallback(v.string(), '')));

const AUDITED = { actor: v.optional(field.text(MAX_NAME_LENGTH)), note: v.optional(NOTE, '') };
/** Without a `uid` the unit's total changes. A retry with the same `id` counts once. */
const RESET = { unit: field.unit, uid: v.nullish(field.uid), id: v.optional(NEW_ID), ...AUDITED };
const TOPUP = { ...RESET, bytes: BYTES, window: v.optional(field.choice(WINDOWS), 'month') };
const UNDO = { id: field.text(255), ...AUDITED };

export type ResetBody = v.InferInput<v.ObjectSchema<typeof RESET, ''>>;
export type TopupBody = v.InferInput<v.ObjectSchema<typeof TOPUP, ''>>;
export type UndoBody = v.InferInput<v.ObjectSchema<typeof UNDO, ''>>;

export interface AdjustmentResult {
  readonly entry: AuditEntry;
  /** A repeated request has an `id` that was used before, and changes nothing. */
  readonly repeated: boolean;
  readonly counter: CounterDetail;
  /** Each warning is a sentence on why the change may be a mistake, or may not help. */
  readonly warnings: readonly string[];
}

export function parseTopupBytes(text: string): number {
  const result = v.safeParse(BYTES, text);
  if (result.success) return result.output;
  throw new Failure(result.issues[0].message);
}

export const topupRoute = changeRoute(
  '/api/topup',
  TOPUP,
  (values, context, call) =>
    adjust({ type: 'topup', ...values, ...withDefaults(values, call) }, context),
  { role: 'support' },
);

export const resetRoute = changeRoute('/api/reset', RESET, (values, context, call) =>
  adjust({ type: 'reset', ...values, ...withDefaults(values, call) }, context),
);

export const undoRoute = changeRoute(
  '/api/undo',
  UNDO,
  (values, context, call) => {
    const { id, actor = actorOf(call), note } = values;
    const target = context.server.ledger.findAdjustment(id);
    if (!target)
      throw new HttpError(404, `no top-up or reset has the id ${shown(id)}; the audit lists them`);
    if (target.type === 'undo') {
      throw new HttpError(409, 'an undo cannot be undone; make the change again, with a new id');
    }
    if (target.type === 'reset') requireRole(call.caller, 'admin', 'undoing a reset');
    const { unit, uid } = target;
    return adjust({ type: 'undo', undoes: id, id: undoId(id), unit, uid, actor, note }, context);
  },
  { role: 'support' },
);

function actorOf({ request }: Call): string {
  return request.socket.remoteAddress ?? 'unknown';
}

function withDefaults(
  { uid, id, actor }: field.Values<typeof RESET>,
  call: Call,
): { uid: string; id: string; actor: string } {
  return { uid: uid ?? TOTAL, id: id ?? randomUUID(), actor: actor ?? actorOf(call) };
}

const LOGGED = { topup: 'topped up', reset: 'reset', undo: 'undone' };

async function adjust(
  request: AdjustmentRequest,
  context: AdminContext,
): Promise<AdjustmentResult> {
  const { server, log } = context;
  const { ledger, cluster } = server;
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
