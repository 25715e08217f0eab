import { randomUUID } from 'node:crypto';
import * as v from 'valibot';
import { ANY } from '../../../rules/dst.js';
import { WINDOWS } from '../../../shared/calendar.js';
import { Failure } from '../../../shared/failure.js';
import { HttpError } from '../../../shared/net/http.js';
import { parseSize } from '../../../shared/text/values.js';
import { shown } from '../../../shared/text/words.js';
import { TOTAL } from '../../../shared/uid.js';
import { undoId, type Adjustment } from '../../../shared/wire/entry.js';
import type { Ledger } from '../../ledger/ledger.js';
import type { AdjustmentRequest } from '../../server.js';
import { readDetail, type CounterDetail } from '../counters/detail.js';
import { describeCounter } from '../counters/sentences.js';
import { usageOf } from '../counters/usage.js';
import * as field from '../http/fields.js';
import { requireRole } from '../http/roles.js';
import { changeRoute, type AdminContext, type Call } from '../http/route.js';
import { auditEntryOf } from './audit.js';
import { actorOf, AUDITED, findChange, idTaken, requireSafe, type ChangeResult } from './commit.js';
import { warningsOf } from './warnings.js';

const NOT_BYTES = 'expected a whole number of bytes above 0, or a size such as 1.5g';

export function bytesField(
  parse: (text: string) => number,
): v.GenericSchema<number | string, number> {
  return v.pipe(
    v.lazy((given) => (typeof given === 'number' ? v.number() : field.parsed(parse))),
    v.safeInteger(NOT_BYTES),
    v.minValue(1, NOT_BYTES),
  );
}

const BYTES = bytesField(parseSize);

export const UNDONE = 'This change has been undone. To make it again, give it a new id.';

/** Without a `uid` the unit's total changes. A retry with the same `id` counts once. */
const RESET = { unit: field.unit, uid: v.nullish(field.uid), ...AUDITED };
const TOPUP = { ...RESET, bytes: BYTES, window: v.optional(field.choice(WINDOWS), 'month') };
const UNDO = { ...AUDITED, id: field.text(255) };

export type ResetBody = v.InferInput<v.ObjectSchema<typeof RESET, ''>>;
export type TopupBody = v.InferInput<v.ObjectSchema<typeof TOPUP, ''>>;
export type UndoBody = v.InferInput<v.ObjectSchema<typeof UNDO, ''>>;

export interface AdjustmentResult extends ChangeResult {
  /** For an account's top-up, this is the account's counter, in which a `total` is the month. */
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
    const audited = { actor, token: call.caller.name, note };
    return adjust({ type: 'undo', undoes: id, id: undoId(id), unit, uid, ...audited }, context);
  },
  { role: 'support' },
);

function withDefaults(
  { uid, id, actor }: field.Values<typeof RESET>,
  call: Call,
): { uid: string; id: string; actor: string; token: string } {
  const token = call.caller.name;
  return { uid: uid ?? TOTAL, id: id ?? randomUUID(), actor: actor ?? actorOf(call), token };
}

const LOGGED = { topup: 'topped up', reset: 'reset', undo: 'undone' };

/** `prepare` checks the request, and does not run for a retry. `isSame` tells a retry. */
export async function adjustOnce(
  { server, log }: AdminContext,
  id: string,
  prepare: () => AdjustmentRequest,
  isSame: (earlier: Adjustment) => boolean,
): Promise<ChangeResult & { change: Adjustment; undone: boolean }> {
  const { ledger, cluster } = server;
  // Nothing is awaited between these look-ups and the entry, so racing retries make one entry.
  const other = findChange(server, id);
  if (other) throw idTaken(id, other.atMs, `another change (${other.action})`);
  const earlier = ledger.findAdjustment(id);
  if (earlier && !isSame(earlier))
    throw idTaken(id, earlier.atMs, describeAdjustment(ledger, earlier));
  const request = earlier ? undefined : prepare();
  let refusal: Failure | undefined;
  const safe = requireSafe(id, (done) =>
    request
      ? server.adjust(request, (error) => {
          refusal = error;
          done();
        })
      : cluster.whenSafe(done),
  );
  // Another master may have made the change, which is then in the tables once it is safe.
  if (server.others) await safe;
  if (refusal) throw refusal;
  const change = earlier ?? ledger.findAdjustment(id)!;
  const undone = ledger.findAdjustment(undoId(id)) !== undefined;
  const entry = auditEntryOf(ledger, { ...change, undone });
  // The log has no name or note of an account, as erasing could not remove them from there.
  const logged =
    entry.account === null
      ? entry
      : { ...entry, uid: change.uid, account: undefined, note: undefined };
  if (!earlier) log.info({ entry: logged }, LOGGED[change.type]);
  await safe;
  return { change, undone, entry, repeated: earlier !== undefined };
}

async function adjust(
  request: AdjustmentRequest,
  context: AdminContext,
): Promise<AdjustmentResult> {
  const { server } = context;
  const effectOf = (one: AdjustmentRequest): string =>
    JSON.stringify([one.type, one.unit, one.uid, one.type === 'topup' && [one.window, one.bytes]]);
  const prepare = (): AdjustmentRequest => {
    if (request.type !== 'undo') checkUnit(server.ledger, request);
    return request;
  };
  const isSame = (earlier: Adjustment): boolean => effectOf(earlier) === effectOf(request);
  const { change, undone, entry, repeated } = await adjustOnce(
    context,
    request.id,
    prepare,
    isSame,
  );
  const counter = { ...(await readDetail(context, request)), uid: entry.uid };
  const warnings = undone ? [UNDONE] : await warningsOf(change, counter, context);
  return { entry, repeated, counter, warnings };
}

function describeAdjustment(ledger: Ledger, adjustment: Adjustment): string {
  const entry = auditEntryOf(ledger, { ...adjustment, undone: false });
  const what =
    entry.type === 'topup' ? `a ${entry.window} top-up of ${entry.bytes} bytes` : 'a reset';
  return `${what} for ${describeCounter(entry)}`;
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
