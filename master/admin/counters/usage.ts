import { setImmediate as nextTurn } from 'node:timers/promises';
import { lowestLimits } from '../../../rules/explain.js';
import {
  isoTime,
  QUARTER_MS,
  WINDOWS,
  type PerWindow,
  type WindowName,
  type Windows,
} from '../../../shared/calendar.js';
import { inPieces } from '../../../shared/collections.js';
import { shownUid, TOTAL, type CounterKey } from '../../../shared/uid.js';
import { raisedLimit, type CounterSums } from '../../ledger/sums.js';
import type { Ledger } from '../../ledger/ledger.js';
import { FIRST_COUNTER } from '../../queries/counters.js';
import { tryRollUp } from '../http/disk.js';
import { counterFilter, limit } from '../http/fields.js';
import { COUNTER_KEY, cursor, pageOf, type Page } from '../http/paging.js';
import { getRoute } from '../http/route.js';

/** Reading this many counters takes about a millisecond, and then grants get their turn. */
const COUNTERS_PER_TURN = 50;

export interface WindowUsage {
  readonly used: number;
  /** This is the lowest limit that refuses or slows, with top-ups, or null if there is none. */
  readonly limit: number | null;
  readonly resets_at: string;
}

export interface CounterUsage extends PerWindow<WindowUsage> {
  readonly unit: string;
  /** A unit's total has no UID. */
  readonly uid: string | null;
}

type CounterValues = CounterKey & CounterSums & { readonly windows: Windows };

export function readCounter(ledger: Ledger, { unit, uid }: CounterKey): CounterValues {
  const windows = ledger.windowsOf(unit, uid);
  return { unit, uid, windows, ...ledger.read(unit, uid, windows) };
}

export function showUsage(ledger: Ledger, reading: CounterValues): CounterUsage {
  const { unit, uid, windows, used, extra } = reading;
  const limits = lowestLimits(ledger.termsOf(unit, uid));
  const of = (window: WindowName): WindowUsage => ({
    used: used[window],
    limit: limits[window] === null ? null : raisedLimit(limits[window], extra[window]),
    resets_at: isoTime(windows[window].end * QUARTER_MS),
  });
  return { unit, uid: shownUid(uid), month: of('month'), day: of('day'), quarter: of('quarter') };
}

/** A counter with neither traffic this month nor a top-up has no usage. */
export function usageOf(ledger: Ledger, name: CounterKey): CounterUsage | undefined {
  const reading = readCounter(ledger, name);
  const touched = reading.charged.month > 0 || WINDOWS.some((window) => reading.extra[window] > 0);
  return touched ? showUsage(ledger, reading) : undefined;
}

export async function mapInTurns<Item, Result>(
  items: readonly Item[],
  map: (item: Item) => Result,
  perTurn = COUNTERS_PER_TURN,
): Promise<Result[]> {
  const results: Result[] = [];
  for (const piece of inPieces(items, perTurn)) {
    results.push(...piece.map(map));
    await nextTurn();
  }
  return results;
}

/** Counters without usage are left out. */
export async function listUsage(
  ledger: Ledger,
  names: readonly CounterKey[],
): Promise<CounterUsage[]> {
  const read = await mapInTurns(names, (name) => usageOf(ledger, name));
  return read.filter((usage) => usage !== undefined);
}

export function currentMonth(ledger: Ledger): number {
  return ledger.windowsOf('*', TOTAL).monthNumber;
}

export const usageRoute = getRoute(
  '/api/usage',
  { ...counterFilter, limit: limit(250, 1000), cursor: cursor(COUNTER_KEY) },
  async ({ uid, unit, limit: count, cursor: from }, context): Promise<Page<CounterUsage>> => {
    const { ledger } = context.server;
    // Without a disk the values are still exact, and only the newest counters may be missing.
    if (!from) await tryRollUp(context);
    const monthNumber = currentMonth(ledger);
    const listing = { uid, unit, monthNumber, from: from ?? FIRST_COUNTER, count };
    const { rows, next } = await context.queries.run('listCounters', listing);
    return pageOf(await listUsage(ledger, rows), next);
  },
);
