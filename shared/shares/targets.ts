// These functions say how much of each limit every holding should have, in the holdings' order.
import { sum } from '../collections.js';
import { WHOLE } from '../wire/shares.js';
import type { Direction } from '../zone.js';
import { divideFairly, spread } from './fair-division.js';
import type { Holding } from './holding.js';

/** A smaller share of a request rate would refuse requests that one bucket lets through. */
const MIN_SHARE_PER_SECOND = 10;
/** Rare requests come unevenly, so some of a rate that was kept for all of them would go unused. */
const SMALL_WANT_KEPT = 0.75;

/** What nobody wants is dealt out too, so that a member can speed up without asking. */
export function byteTargets(holdings: readonly Holding[], direction: Direction): number[] {
  const parts = divideFairly(
    WHOLE,
    holdings.map(({ wants, state }) => ({ wants: wants[direction], weight: state?.users ?? 1 })),
  );
  return spread(parts, WHOLE - sum(parts));
}

/** The parts of members with few requests stay spare, and so does half of what nobody wants. */
export function requestTargets(holdings: readonly Holding[]): number[] {
  const isLarge = (part: number, { state }: Holding): boolean =>
    (part * (state?.limits.requestsPerSecond ?? 0)) / WHOLE >= MIN_SHARE_PER_SECOND;
  const claims = holdings.map((holding) => {
    const { requests } = holding.wants;
    return { wants: isLarge(requests, holding) ? requests : requests * SMALL_WANT_KEPT, weight: 1 };
  });
  if (claims.filter(({ wants }) => wants > 0).length === 1) {
    return claims.map(({ wants }) => (wants > 0 ? WHOLE : 0));
  }
  const parts = divideFairly(WHOLE, claims);
  const large = parts.map((part, index) => (isLarge(part, holdings[index]!) ? part : 0));
  return spread(large, (WHOLE - sum(parts)) / 2);
}

/**
 * Free slots are dealt out only once every member has told how many it uses. After an outage or a
 * reload too many may be held, and then nobody keeps a slot that it has finished with.
 */
export function connectionTargets(holdings: readonly Holding[], limit: number): number[] {
  if (sum(holdings.map((one) => one.held('connections'))) > limit) return holdings.map(() => 0);
  const parts = holdings.map(({ wants }) => wants.connections);
  return holdings.every(({ state }) => state) ? spread(parts, limit - sum(parts)) : parts;
}
