import type { RuleSet } from '../../rules/rule-set.js';
import { DEFAULT_RESET_DAY } from '../../rules/terms.js';
import { getOrAdd } from '../../shared/collections.js';

/** What a rules file uses anywhere, so that work for an option that it lacks can be skipped. */
export interface RuleTraits {
  readonly shadow: boolean;
  readonly resetDay: boolean;
}

const known = new WeakMap<RuleSet, RuleTraits>();

export function traitsOf(ruleSet: RuleSet): RuleTraits {
  const { bodies } = ruleSet.rules;
  return getOrAdd(known, ruleSet, () => ({
    shadow: bodies.some((body) => body.shadow),
    resetDay: bodies.some((body) => (body.resetDay ?? DEFAULT_RESET_DAY) > DEFAULT_RESET_DAY),
  }));
}
