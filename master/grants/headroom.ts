import type { Limit } from '../../rules/decision.js';
import { WINDOWS, type Span } from '../../shared/calendar.js';
import type { Grant } from '../../shared/wire/agent.js';
import type { CurrentCounter } from '../ledger/counter-cache.js';
import { raisedLimit } from '../ledger/sums.js';
import type { Holdings } from './holdings.js';

export interface Headroom {
  /** The nearest limit that is not passed leaves this much. It is negative if too much is granted. */
  free: number;
  /** This is the `exhausted=` zone of a passed limit, or 0. */
  zone: number;
  /** Of the refusing limits that are passed, this one lasts longest. */
  blocking: Limit | undefined;
}

export function ceilingOf(counter: CurrentCounter, limit: Limit): number {
  return raisedLimit(limit.bytes, counter.extra[limit.window]);
}

function heldIn(holdings: Holdings, counter: CurrentCounter, span: Span): number {
  let bytes = 0;
  for (let holding = holdings.firstOf(counter.row); holding; holding = holding.next) {
    if (holding.quarter >= span.start) bytes += holding.bytes;
  }
  return bytes;
}

/** With `heldIsGone`, a limit counts as passed when agents hold all that is left of it. */
export function headroomOf(
  holdings: Holdings,
  counter: CurrentCounter,
  heldIsGone = false,
): Headroom {
  const headroom: Headroom = { free: Infinity, zone: 0, blocking: undefined };
  const { windows } = counter;
  for (const limit of counter.terms.limits) {
    if (limit.effect === 'shadow') continue;
    const unused = ceilingOf(counter, limit) - counter[limit.window];
    const free = unused - heldIn(holdings, counter, windows[limit.window]);
    if ((heldIsGone ? free : unused) > 0) headroom.free = Math.min(headroom.free, free);
    else if (limit.effect === 'slow') headroom.zone ||= limit.zone;
    else if (
      !headroom.blocking ||
      windows[limit.window].end > windows[headroom.blocking.window].end
    ) {
      headroom.blocking = limit;
    }
  }
  return headroom;
}

/** A grant ends with the shortest window that has a limit. */
export function grantSpanOf(counter: CurrentCounter): Span {
  const limited = WINDOWS.findLast((window) =>
    counter.terms.limits.some((limit) => limit.window === window && limit.effect !== 'shadow'),
  );
  return counter.windows[limited ?? 'quarter'];
}

export function leftOf(holdings: Holdings, counter: CurrentCounter): Grant['left'] {
  const left: Grant['left'] = [null, null, null];
  for (const limit of counter.terms.limits) {
    if (limit.effect !== 'refuse') continue;
    const taken = counter[limit.window] + heldIn(holdings, counter, counter.windows[limit.window]);
    left[WINDOWS.indexOf(limit.window)] = Math.max(0, ceilingOf(counter, limit) - taken);
  }
  return left;
}
