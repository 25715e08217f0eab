import { PLAIN_WEIGHT } from '../shared/accounts/weight.js';
import type { PerWindow } from '../shared/calendar.js';
import { parseUid } from '../shared/uid.js';
import type { Terms } from './decision.js';
import { resolveDst } from './dst.js';
import type { RuleSet } from './rule-set.js';

/** Null means no limit. */
export type ShownLimits = PerWindow<number | null>;

/** Scripts depend on this shape. */
export interface Explanation {
  readonly uid: string;
  readonly dst: string;
  readonly decision: 'allow' | 'deny';
  readonly zone: number;
  /** An account is charged this many times the bytes. It is left out where it is 1. */
  readonly weight?: number;
  readonly units: readonly { unit: string; user: ShownLimits; total: ShownLimits }[];
  readonly rules: readonly { line: number; text: string }[];
}

/** The result repeats the UID and the DST as they were typed. Too long a UID is a Failure. */
export function explain(ruleSet: RuleSet, uid: string, dst: string): Explanation {
  const user = parseUid(uid);
  const resolved = resolveDst(dst);
  const { allowed, zone, weight, units } = ruleSet.decide(user, resolved);
  return {
    uid,
    dst,
    decision: allowed ? 'allow' : 'deny',
    zone,
    ...(allowed && weight !== PLAIN_WEIGHT && { weight: weight / PLAIN_WEIGHT }),
    units: (allowed ? units : []).map(({ unit, user, total }) => ({
      unit,
      user: lowestLimits(user),
      total: lowestLimits(total),
    })),
    rules: ruleSet.rulesFor(user, resolved).map((rule) => rule.toJSON()),
  };
}

export function lowestLimits(terms: Terms): ShownLimits {
  const lowest: ShownLimits = { month: null, day: null, quarter: null };
  for (const { window, bytes, effect } of terms.limits) {
    if (effect !== 'shadow') lowest[window] = Math.min(lowest[window] ?? Infinity, bytes);
  }
  return lowest;
}
