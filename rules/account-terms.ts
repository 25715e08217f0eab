import { ENDLESS, QUARTER_MS, QUARTERS_A_DAY, WINDOWS } from '../shared/calendar.js';
import type { Cycle, WindowName } from '../shared/calendar.js';
import { getOrAdd } from '../shared/collections.js';
import type { AccountView, TermView } from '../shared/wire/accounts.js';
import { NO_ZONE } from '../shared/zone.js';
import type { Limit, Terms } from './decision.js';
import { DEFAULT_IDLE_MS, DEFAULT_RESET_DAY, keyOf } from './terms.js';

/** Most accounts have the limits of a plan, and share one object. A full pool is emptied. */
const MAX_POOLED_TERMS = 10_000;
const pool = new Map<string, Terms>();

/** A counter of an account that the master does not know gets nothing. */
export const CLOSED_TERMS = termsWith([limitOf('quarter', 0, NO_ZONE)], DEFAULT_RESET_DAY);

/** These are the terms of the two counters that each term of an account has. */
export function accountTerms(
  view: AccountView,
  term: TermView,
): { renewing: Terms; prepaid: Terms } {
  const limits = (window: WindowName, bytes: number | null): Limit[] =>
    bytes === null ? [] : [limitOf(window, bytes, view.exhausted)];
  const renewing = WINDOWS.flatMap((window) => limits(window, view[window]));
  return {
    renewing: termsWith(renewing, view.resetDay, cycleOf(view, term)),
    prepaid: termsWith(limits('month', view.total), DEFAULT_RESET_DAY, ENDLESS),
  };
}

/** The start is rounded up, so that a term as long as its cycles never sees one more begin. */
function cycleOf({ cycleDays }: AccountView, { startMs }: TermView): Cycle | undefined {
  if (cycleDays === null) return undefined;
  if (startMs === null) return ENDLESS;
  return { start: Math.ceil(startMs / QUARTER_MS), length: cycleDays * QUARTERS_A_DAY };
}

function limitOf(window: WindowName, bytes: number, zone: number): Limit {
  return { window, bytes, effect: zone === NO_ZONE ? 'refuse' : 'slow', zone };
}

function termsWith(limits: Limit[], resetDay: number, cycle?: Cycle): Terms {
  const key = [cycle ? `${cycle.start}+${cycle.length}` : resetDay, ...limits.map(keyOf)].join(' ');
  if (pool.size >= MAX_POOLED_TERMS) pool.clear();
  const limited = limits.length > 0;
  return getOrAdd(pool, key, () => ({
    limits,
    limited,
    resetDay,
    idleMs: DEFAULT_IDLE_MS,
    key,
    cycle,
  }));
}
