// A more specific rule takes the place of the general ones, so a rule that was meant to restrict
// can give more than there was before. The decision is right, and these warnings point it out.
import type { Steps } from '../shared/steps.js';
import { counted, shown } from '../shared/text/words.js';
import { ANY } from './dst.js';
import { type LintContext, coveringPatterns, firstIn, levelOf, type Level } from './levels.js';
import type { RuleSet } from './rule-set.js';
import type { Rule } from './rule.js';
import type { Scope } from './terms.js';

interface Defaults {
  readonly deny: Rule | undefined;
  readonly user: Rule | undefined;
  readonly total: Rule | undefined;
}

export function* findLiftedLimits(lint: LintContext): Steps<void> {
  const { ruleSet, site, warnings, step } = lint;
  const defaults = defaultsOf(ruleSet, site);
  const { plans, shadows } = yield* ownChecksOf(lint);
  // A pattern that a wider one covers adds nothing to a plan, as its bytes count in both units.
  const widestSites: Rule[] = [];
  for (const dst of site.groups.keys()) {
    if (step.due()) yield;
    if (dst === ANY) continue;
    const covering = coveringPatterns(dst, ruleSet);
    const allowed = firstIn(site, covering, 'allow');
    if (!allowed && firstIn(site, covering, 'deny')) continue;
    const rule = ruleSet.siteRulesOf(dst)[0]!;
    if (!covering.slice(1).some((wider) => site.groups.has(wider))) widestSites.push(rule);
    if (allowed) continue;
    const warning = warningAboutSite(covering, site, defaults, plans.length > 0);
    if (warning) warnings.add(rule, warning);
  }
  yield* findMultipliedPlans(lint, plans, widestSites);
  yield* findLoneShadows(lint, shadows, defaults);
}

function limits({ body }: Rule, scope: Scope): boolean {
  return !body.shadow && Object.values(body[scope] ?? {}).some(Number.isFinite);
}

function defaultsOf(ruleSet: RuleSet, site: Level): Defaults {
  const { allow, deny } = site.groups.get(ANY)!;
  const limiting = (scope: Scope): Rule | undefined =>
    ruleSet.siteRulesOf(ANY).find((rule) => limits(rule, scope));
  return { deny: allow ? undefined : deny, user: limiting('user'), total: limiting('total') };
}

/** A plan is a rule `UID *` that limits. Both lists hold the places of users' own rules. */
function* ownChecksOf(lint: LintContext): Steps<{ plans: number[]; shadows: number[] }> {
  const { rules } = lint.ruleSet;
  const plans: number[] = [];
  const shadows: number[] = [];
  for (let place = 0; place < rules.length; place++) {
    if (lint.step.due()) yield;
    if (!rules.namesUser(place)) continue;
    const rule = rules.at(place);
    if (rule.body.shadow) shadows.push(place);
    else if (rule.dst === ANY && limits(rule, 'user')) plans.push(place);
  }
  return { plans, shadows };
}

/** The site must be open without an ALLOW, and `covering` must start with its pattern. */
function warningAboutSite(
  covering: readonly string[],
  site: Level,
  { deny, user, total }: Defaults,
  admitsByName: boolean,
): string | undefined {
  const name = shown(covering[0]!);
  const checked = firstIn(site, covering, 'enforcedUser');
  // A CHECK is the usual way to open a site, except in a file that lists who may come in.
  if (deny && (!checked || admitsByName)) {
    return `this rule opens ${name} to everyone, as the DENY at line ${deny.line} applies only to sites without a rule; if that is meant, add an ALLOW${admitsByName ? '' : ' or a CHECK'} for this site`;
  }
  if (user && !checked) {
    return `users have no limit of their own on ${name}, as line ${user.line} applies only to sites without a rule; add a CHECK for this site, or an ALLOW if that is meant`;
  }
  if (total && !firstIn(site, covering, 'enforcedTotal')) {
    return `${name} is outside the total at line ${total.line}, which applies only to sites without a rule; add a HOSTING for this site, with - if no total is meant`;
  }
  return undefined;
}

/** One warning stands for all users, as a file may have a million with the same cause. */
function* findMultipliedPlans(lint: LintContext, plans: number[], sites: Rule[]): Steps<void> {
  const { ruleSet, warnings, step } = lint;
  if (sites.length === 0) return;
  let first: { plan: Rule; site: Rule } | undefined;
  let others = 0;
  for (const [plan, own] of usersAt(ruleSet, plans)) {
    const { groups } = yield* levelOf(own, ruleSet, step);
    if (groups.get(ANY)!.deny && !groups.get(ANY)!.allow) continue;
    // The search passes only sites that this user has a rule for, which keeps the whole linear.
    const site = sites.find(({ dst }) => !groups.has(dst));
    if (site && first) others++;
    else if (site) first = { plan, site };
    if (step.due()) yield;
  }
  if (!first) return;
  const { plan, site } = first;
  const more = others > 0 ? ` (and ${counted(others, 'more user')} likewise)` : '';
  warnings.add(
    plan,
    `${shown(plan.uid!)} gets this limit once more on ${shown(site.dst)}${more}, as line ${site.line} makes that a unit of its own; if that is meant, add a CHECK for this user and that site`,
  );
}

/** A user's own CHECK replaces the site's limits even when it is only a shadow rule. */
function* findLoneShadows(lint: LintContext, shadows: number[], defaults: Defaults): Steps<void> {
  const { ruleSet, site, warnings, step } = lint;
  const anyLimit = defaults.user ?? ruleSet.rules.siteRules.find((rule) => limits(rule, 'user'));
  for (const [, rules] of usersAt(ruleSet, shadows)) {
    const own = yield* levelOf(rules, ruleSet, step);
    for (const [dst, { user: rule }] of own.groups) {
      if (step.due()) yield;
      if (!rule?.body.shadow) continue;
      const covering = coveringPatterns(dst, ruleSet);
      const decided = ['enforcedUser', 'allow', 'deny'] as const;
      if (decided.some((role) => firstIn(own, [dst, ANY], role))) continue;
      const fallsBack = !covering.some((pattern) => site.groups.has(pattern));
      const ofSite = fallsBack ? defaults.user : site.groups.get(dst)?.enforcedUser;
      const replaced = dst === ANY ? anyLimit : ofSite;
      if (!replaced || !limits(replaced, 'user')) continue;
      warnings.add(
        rule,
        `${shown(rule.uid!)} has no limit here, as this shadow rule replaces line ${replaced.line} and refuses nothing; add a CHECK for this user without shadow=on`,
      );
    }
  }
}

/** Each user comes once, with the first of their rules at these places and all their rules. */
function* usersAt(ruleSet: RuleSet, places: readonly number[]): Generator<[Rule, Rule[]]> {
  const { rules } = ruleSet;
  const seen = new Uint8Array(rules.length);
  for (const place of places) {
    const last = rules.lastOfSameUser(place);
    if (seen[last]) continue;
    seen[last] = 1;
    const rule = rules.at(place);
    yield [rule, ruleSet.rulesOfUser(rule.uid!)];
  }
}
