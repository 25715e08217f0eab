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
import { raisedLimit, type Balance } from '../../ledger/balance.js';
import type { Ledger } from '../../ledger/ledger.js';
import { FIRST_COUNTER } from '../../queries/counters.js';
import { tryRollUp } from '../http/disk.js';
import { counterFilter, limit } from '../http/fields.js';
import { COUNTER_KEY, cursor, pageOf, type Page } from '../http/paging.js';
import { getRoute } from '../http/route.js';

/** About a millisecond's work, after which grants get their turn. */
const COUNTERS_A_TURN = 50;

export interface WindowUsage {
  readonly used: number;
  /** The lowest that refuses or slows, with top-ups. Null for none. */
  readonly limit: number | null;
  readonly resets_at: string;
}

export interface CounterUsage extends PerWindow<WindowUsage> {
  readonly unit: string;
  /** Null for the unit's total. */
  readonly uid: string | null;
}

type Reading = CounterKey & Balance & { readonly windows: Windows };

/** A counter in its current windows. */
export function readCounter(ledger: Ledger, { unit, uid }: CounterKey): Reading {
  const windows = ledger.windowsOf(unit, uid);
  return { unit, uid, windows, ...ledger.read(unit, uid, windows) };
}

export function showUsage(ledger: Ledger, reading: Reading): CounterUsage {
  const { unit, uid, windows, used, extra } = reading;
  const limits = lowestLimits(ledger.rules.termsOf(unit, uid));
  const of = (window: WindowName): WindowUsage => ({
    used: used[window],
    limit: limits[window] === null ? null : raisedLimit(limits[window], extra[window]),
    resets_at: isoTime(windows[window].end * QUARTER_MS),
  });
  return { unit, uid: shownUid(uid), month: of('month'), day: of('day'), quarter: of('quarter') };
}

/** Undefined for a counter that nothing has touched this month. */
export function usageOf(ledger: Ledger, name: CounterKey): CounterUsage | undefined {
  const reading = readCounter(ledger, name);
  const touched = reading.charged.month > 0 || WINDOWS.some((window) => reading.extra[window] > 0);
  return touched ? showUsage(ledger, reading) : undefined;
}

export async function mapInTurns<Item, Result>(
  items: readonly Item[],
  map: (item: Item) => Result,
): Promise<Result[]> {
  const results: Result[] = [];
  for (const piece of inPieces(items, COUNTERS_A_TURN)) {
    results.push(...piece.map(map));
    await nextTurn();
  }
  return results;
}

/** The counters among these that have been touched. */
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
    const { rows, next } = await context.queries.run('listCounters', {
      uid,
      unit,
      monthNumber: currentMonth(ledger),
      from: from ?? FIRST_COUNTER,
      count,
    });
    return pageOf(await listUsage(ledger, rows), next);
  },
);
