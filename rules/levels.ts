import { getOrAdd } from '../shared/collections.js';
import type { Steps, StepCounter } from '../shared/steps.js';
import type { Problems } from '../shared/text/problems.js';
import { NO_ZONE } from '../shared/zone.js';
import { ANY, splitDst, splitPattern } from './dst.js';
import type { RuleSet } from './rule-set.js';
import { inFileOrder, type Rule } from './rule.js';
import type { Scope } from './terms.js';

/** No host holds this character, so it can stand for whatever a wildcard matches. */
const ANY_TEXT = '\0';
export const SCOPES = ['user', 'total'] as const;

/**
 * A group has the first rule in each role among those with one UID and one DST. `user` and `total`
 * include shadow rules, and `enforcedUser` and `enforcedTotal` do not.
 */
type Group = Partial<
  Record<'allow' | 'deny' | 'zone' | Scope | 'enforcedUser' | 'enforcedTotal', Rule>
>;

/** A level indexes the rules of one UID or of `*`, so that the linter never compares all pairs. */
export interface Level {
  readonly groups: ReadonlyMap<string, Group>;
  /** These patterns cover an ALLOW, and so are open in part whatever denies them. */
  readonly opened: ReadonlySet<string>;
}

export interface LintContext {
  readonly ruleSet: RuleSet;
  /** This level holds the rules for the UID `*`. */
  readonly site: Level;
  readonly warnings: Problems;
  readonly step: StepCounter;
}

export function* levelOf(
  rules: readonly Rule[],
  ruleSet: RuleSet,
  step: StepCounter,
): Steps<Level> {
  const groups = new Map<string, Group>();
  const opened = new Set<string>();
  for (const rule of rules) {
    const { dst, body } = rule;
    const group = getOrAdd(groups, dst, (): Group => ({}));
    if (body.type === 'DENY') group.deny ??= rule;
    if (body.type === 'ALLOW') {
      group.allow ??= rule;
      for (const pattern of coveringPatterns(dst, ruleSet)) opened.add(pattern);
      if (rule.uid !== undefined) opened.add(ANY);
    }
    if (body.zone !== NO_ZONE) group.zone ??= rule;
    for (const scope of SCOPES) if (body[scope]) group[scope] ??= rule;
    if (body.user && !body.shadow) group.enforcedUser ??= rule;
    if (body.total && !body.shadow) group.enforcedTotal ??= rule;
    if (step.due()) yield;
  }
  return { groups, opened };
}

/** Each result matches all DSTs of `pattern`, which is itself the first. `*` covers only itself. */
export function coveringPatterns(pattern: string, ruleSet: RuleSet): string[] {
  if (pattern === ANY) return [ANY];
  const { stem, openStart, openEnd } = splitPattern(pattern);
  const [host, path] = splitDst((openStart ? ANY_TEXT : '') + stem + (openEnd ? ANY_TEXT : ''));
  return [pattern, ...ruleSet.patternsMatching(host, path).filter((other) => other !== pattern)];
}

export function firstIn(
  level: Level,
  patterns: readonly string[],
  role: keyof Group,
): Rule | undefined {
  let first: Rule | undefined;
  for (const pattern of patterns) {
    const rule = level.groups.get(pattern)?.[role];
    if (rule && (!first || inFileOrder(rule, first) < 0)) first = rule;
  }
  return first;
}
