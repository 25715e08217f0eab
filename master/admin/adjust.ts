import { randomUUID } from 'node:crypto';
import { ANY } from '../../rules/dst.js';
import { KIB } from '../../shared/bytes.js';
import { WINDOWS, type WindowName } from '../../shared/calendar.js';
import { Failure } from '../../shared/failure.js';
import { HttpError, readJson } from '../../shared/net/http.js';
import { sql } from '../../shared/sqlite.js';
import { parseSize } from '../../shared/text/values.js';
import { shown } from '../../shared/text/words.js';
import { TOTAL } from '../../shared/uid.js';
import { MAX_NOTE_LENGTH, type Adjustment } from '../../shared/wire/entry.js';
import { adminUrlOf } from '../cluster/overview.js';
import type { Ledger } from '../ledger/ledger.js';
import type { AdjustmentRequest, Server } from '../server.js';
import { auditEntryOf, type AuditEntry } from './audit.js';
import * as field from './fields.js';
import { describeCounter, spentLimits } from './reasons.js';
import { DetailedError, type AdminContext, type Call, type Route } from './route.js';
import { standingOf, type CounterStanding } from './standing.js';
import { usageOf } from './usage.js';
import { happensInTime } from './waiting.js';

const MAX_BODY_BYTES = 16 * KIB;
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

export interface AdjustmentResult {
  readonly entry: AuditEntry;
  /** True when this `id` had been done before, and nothing has changed now. */
  readonly repeated: boolean;
  readonly counter: CounterStanding;
  /** Why it may not have the effect that was hoped for, as sentences. */
  readonly warnings: readonly string[];
}

export function parseTopupBytes(given: unknown): number {
  const bytes = typeof given === 'number' ? given : field.parsed(parseSize)(given);
  if (Number.isSafeInteger(bytes) && bytes > 0) return bytes;
  throw new Failure('expected a whole number of bytes above 0, or a size such as 1.5g');
}

const RESET = {
  unit: field.unit,
  uid: field.optional(field.uid, TOTAL),
  id: field.optional(field.text(MAX_NAME_LENGTH)),
  actor: field.optional(field.text(MAX_NAME_LENGTH)),
  note: (given: unknown) => field.optional(field.text(MAX_NOTE_LENGTH), '')(given || undefined),
};

const TOPUP = {
  ...RESET,
  bytes: parseTopupBytes,
  window: field.optional(field.choice(WINDOWS), 'month'),
};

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

async function readRequest<Taken extends typeof RESET>(
  fields: Taken,
  { request }: Call,
): Promise<field.Values<Taken> & { id: string; actor: string }> {
  const body = await readJson(request, MAX_BODY_BYTES);
  if (typeof body !== 'object' || body === null || Array.isArray(body)) {
    throw new HttpError(400, 'the body must be a JSON object');
  }
  const values = field.readFields(fields, Object.entries(body));
  const actor = values.actor ?? request.socket.remoteAddress ?? 'unknown';
  return { ...values, id: values.id ?? randomUUID(), actor };
}

async function adjust(
  request: AdjustmentRequest,
  { server, log }: AdminContext,
): Promise<AdjustmentResult> {
  const { ledger, cluster } = server;
  checkRole(server);
  // Nothing is awaited between this look-up and the entry, so racing retries make one entry.
  const earlier = findAdjustment(ledger, request.id);
  if (earlier) checkSameRequest(earlier, request);
  else checkUnit(ledger, request);
  const safe = happensInTime((done) =>
    earlier ? cluster.whenSafe(done) : server.adjust(request, done),
  );
  const entry = auditEntryOf(earlier ?? findAdjustment(ledger, request.id)!);
  if (!earlier) log.info({ entry }, request.type === 'topup' ? 'topped up' : 'reset');
  if (!(await safe)) {
    throw new HttpError(503, `it is in force but not yet safely stored, as id ${request.id}`);
  }
  const counter = standingOf(ledger, request);
  const warnings = warningsOf(ledger, request, counter);
  return { entry, repeated: earlier !== undefined, counter, warnings };
}

function checkRole({ cluster }: Server): void {
  if (!cluster.ready) throw new HttpError(503, 'this server is still catching up');
  if (cluster.role === 'master') return;
  if (!cluster.master) throw new HttpError(503, 'this server is a replica, and has no master now');
  const { index, host, adminPort } = cluster.master;
  const url = adminUrlOf(host, adminPort);
  throw new DetailedError(
    409,
    `this server is a replica; send changes to the master, server ${index} at ${url}`,
    { master: { index, url } },
  );
}

function findAdjustment({ journal }: Ledger, id: string): Adjustment | undefined {
  const stored = sql<string>(journal.store.db, 'SELECT body FROM adjustments WHERE id = ?')
    .pluck()
    .get(id);
  if (stored) return JSON.parse(stored) as Adjustment;
  return journal.unfolded.flatMap(({ adjustments }) => adjustments).find((one) => one.id === id);
}

function checkSameRequest(earlier: Adjustment, request: AdjustmentRequest): void {
  const effectOf = (one: AdjustmentRequest): string =>
    JSON.stringify([one.unit, one.uid, one.type === 'topup' && [one.window, one.bytes]]);
  if (effectOf(earlier) === effectOf(request)) return;
  const entry = auditEntryOf(earlier);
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

function warningsOf(
  ledger: Ledger,
  request: AdjustmentRequest,
  counter: CounterStanding,
): string[] {
  const { unit, uid } = request;
  const warnings: string[] = [];
  if (request.type === 'topup' && counter[request.window].limit === null) {
    const limited = WINDOWS.filter((window) => counter[window].limit !== null);
    warnings.push(
      `There is no ${request.window} limit for ${describeCounter(counter)}, so this top-up changes nothing.` +
        (limited.length > 0 ? ` Top up the ${limited.join(' or the ')} instead.` : ''),
    );
  }
  if (uid === TOTAL) return [...warnings, ...spentLimits([counter], ['refuse', 'slow'])];
  const total = standingOf(ledger, { unit, uid: TOTAL });
  return [...warnings, ...spentLimits([counter, total], ['refuse', 'slow'])];
}
