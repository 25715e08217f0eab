import { type WindowName, WINDOWS } from '../shared/calendar.js';
import { getOrAdd } from '../shared/collections.js';
import { NO_ZONE } from '../shared/zone.js';
import type { Limit, Terms } from './decision.js';
import type { Body, Rule } from './rule.js';

export const DEFAULT_IDLE_MS = 15 * 60_000;
export const DEFAULT_RESET_DAY = 1;

/** A counter belongs either to one user or to everyone in the unit. */
export type Scope = 'user' | 'total';

/** The pool makes equal terms of one rule set one object. */
export class TermsPool {
  private readonly byIdleMs = new Map<number, Map<string, Terms>>();

  /** The rules are in file order. Those that give no limits in this scope are passed over. */
  termsFrom(rules: readonly Rule[], scope: Scope): Terms {
    const bodies = rules.map((rule) => rule.body).filter((body) => body[scope]);
    const limits = WINDOWS.flatMap((window) => limitsIn(window, bodies, scope));
    const resetDay = resetDayOf(bodies, scope);
    const idleMs = scope === 'user' ? longestIdleMs(bodies) : DEFAULT_IDLE_MS;
    const key = [resetDay, ...limits.map(keyOf)].join(' ');
    const byKey = getOrAdd(this.byIdleMs, idleMs, () => new Map<string, Terms>());
    return getOrAdd(byKey, key, () => {
      const limited = limits.some((limit) => limit.effect !== 'shadow');
      // A copy has no spare room, which counts when every user has limits of their own.
      return { limits: limits.slice(), limited, resetDay, idleMs, key, cycle: undefined };
    });
  }
}

export function keyOf({ window, bytes, effect, zone }: Limit): string {
  return `${window[0]}${bytes}${effect === 'refuse' ? '' : effect + zone}`;
}

export function effectOf(body: Body): Limit['effect'] {
  if (body.shadow) return 'shadow';
  return body.exhaustedZone === undefined ? 'refuse' : 'slow';
}

/** A limit of Infinity is never the lowest, and of equal limits the first wins. */
function lowest(
  bodies: readonly Body[],
  window: WindowName,
  scope: Scope,
  chosen: (body: Body) => boolean,
): Body | undefined {
  let found: Body | undefined;
  for (const body of bodies) {
    if (chosen(body) && body[scope]![window] < (found?.[scope]![window] ?? Infinity)) found = body;
  }
  return found;
}

function limitsIn(window: WindowName, bodies: readonly Body[], scope: Scope): Limit[] {
  const limits: Limit[] = [];
  for (const effect of ['refuse', 'slow', 'shadow'] as const) {
    const body = lowest(bodies, window, scope, (each) => effectOf(each) === effect);
    if (!body) continue;
    const bytes = body[scope]![window];
    if (effect === 'slow' && limits.some((refusing) => refusing.bytes <= bytes)) continue;
    limits.push({ window, bytes, effect, zone: effect === 'slow' ? body.exhaustedZone! : NO_ZONE });
  }
  return limits;
}

/** A shadow rule is a trial, so it never moves the month of a limit that is in force. */
function resetDayOf(bodies: readonly Body[], scope: Scope): number {
  const source =
    lowest(bodies, 'month', scope, (body) => !body.shadow) ??
    lowest(bodies, 'month', scope, (body) => body.shadow) ??
    bodies.find((body) => body.resetDay !== undefined);
  return source?.resetDay ?? DEFAULT_RESET_DAY;
}

function longestIdleMs(bodies: readonly Body[]): number {
  const longest = bodies.reduce((most, body) => Math.max(most, body.idleMs ?? -1), -1);
  return longest < 0 ? DEFAULT_IDLE_MS : longest;
}
