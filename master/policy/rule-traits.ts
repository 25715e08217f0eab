import type { RuleSet } from '../../rules/rule-set.js';
import { DEFAULT_RESET_DAY } from '../../rules/terms.js';
import { getOrAdd } from '../../shared/collections.js';

/** These say which options any rule uses, so that the work for an unused one can be skipped. */
interface RuleTraits {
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
