import { WINDOWS } from '../shared/calendar.js';
import { NO_ROW } from '../shared/columns/rows.js';
import type { Steps } from '../shared/steps.js';
import { NO_ZONE } from '../shared/zone.js';
import { ANY } from './dst.js';
import {
  type LintContext,
  coveringPatterns,
  firstIn,
  levelOf,
  SCOPES,
  type Level,
} from './levels.js';
import type { RuleSet } from './rule-set.js';
import type { Rule } from './rule.js';
import { DEFAULT_RESET_DAY, effectOf, type Scope } from './terms.js';

/** A rule is compared only with the groups that cover it, which keeps the search linear. */
export function* findOverlaps({ ruleSet, site, warnings, step }: LintContext): Steps<void> {
  const { rules: list, ownRules } = ruleSet;

  // Users with one profile have the same rules, so a profile without warnings is checked once.
  const cleanProfiles = new Set<number>();
  for (let place = 0; place < list.length; place++) {
    if (step.due()) yield;
    const profile = list.namesUser(place) ? ownRules.profileAt(place) : undefined;
    if (profile !== undefined && (list.before(place) !== NO_ROW || cleanProfiles.has(profile))) {
      continue;
    }
    const first = list.at(place);
    const rules = first.uid === undefined ? [first] : ruleSet.rulesOfUser(first.uid);
    const own = first.uid === undefined ? undefined : yield* levelOf(rules, ruleSet, step);
    let clean = true;
    for (const rule of rules) {
      const warning = warningAbout(rule, ruleSet, site, own);
      if (warning) warnings.add(rule, warning);
      clean &&= !warning;
      if (step.due()) yield;
    }
    if (clean && profile !== undefined) cleanProfiles.add(profile);
  }
}

function warningAbout(rule: Rule, ruleSet: RuleSet, site: Level, own?: Level): string | undefined {
  const { dst, body } = rule;
  const covering = coveringPatterns(dst, ruleSet);
  const level = own ?? site;
  // `UID *` covers all of a user's rules, but `* *` gives way to every other rule.
  const peers = own ? [...covering, ANY] : covering;
  const allow = firstIn(level, peers, 'allow');
  const deny = firstIn(level, peers, 'deny');

  const duplicate = Object.values(level.groups.get(dst)!).find((other) => other.body === body);
  if (duplicate && duplicate !== rule) return `this rule repeats line ${duplicate.line}`;
  if (body.type === 'DENY') {
    return (
      allow &&
      `this DENY can never apply: the ALLOW at line ${allow.line} covers it, and ALLOW beats DENY`
    );
  }
  if (body.type !== 'ALLOW' && !allow && !level.opened.has(dst)) {
    // A total also binds the users whom their own rules let in.
    const bindsOthers = body.total && (ruleSet.rules.ownTypes.has('ALLOW') || dst === ANY);
    const closed = deny ?? (own && dst !== ANY ? siteDenial(site, covering) : undefined);
    if (closed && !bindsOthers) {
      return `this ${body.type} can never apply: the DENY at line ${closed.line} covers it, and only an ALLOW lifts that`;
    }
  }
  const zoned = firstIn(level, peers, 'zone');
  if (body.zone !== NO_ZONE && zoned && zoned.body.zone !== body.zone) {
    return `zone ${body.zone} can never apply: line ${zoned.line} comes first and gives zone ${zoned.body.zone}`;
  }
  if (body.type !== 'ALLOW') return warningAboutLimits(rule, covering, site, own);
  const limiting = firstIn(level, peers, 'user');
  // Under `* * DENY`, an ALLOW beside a site's limits says that the site is open on purpose.
  const opens = limiting?.dst === dst && site.groups.get(ANY)?.deny;
  if (limiting && !own && !deny && !opens && body.zone === NO_ZONE) {
    return `this ALLOW does not lift the limits at line ${limiting.line}, which cover it`;
  }
  return undefined;
}

function siteDenial(site: Level, covering: readonly string[]): Rule | undefined {
  if (site.opened.has(covering[0]!) || firstIn(site, covering, 'allow')) return undefined;
  return firstIn(site, covering, 'deny');
}

function warningAboutLimits(
  rule: Rule,
  covering: readonly string[],
  site: Level,
  own: Level | undefined,
): string | undefined {
  const { dst, body } = rule;
  const level = own ?? site;
  for (const scope of SCOPES) {
    if (!body[scope]) continue;
    for (const pattern of own ? [dst, ANY] : [dst]) {
      const other = level.groups.get(pattern)?.[scope];
      if (!other || other === rule) continue;
      const [day, otherDay] = [resetDayOf(rule, scope), resetDayOf(other, scope)];
      if (day && otherDay && day !== otherDay) {
        return `the month starts on day ${day} here, but on day ${otherDay} at line ${other.line}; the rule with the lowest month limit decides for both`;
      }
      // Where a site rule makes the unit, a user's rule for it may just repeat their general limit.
      const spellsOut = pattern !== dst && site.groups.has(dst) && isNoHigher(rule, other);
      if (effectOf(body) === effectOf(other.body) && !spellsOut) {
        return `this rule overlaps line ${other.line}: both limit the same counter, and the lowest limit holds`;
      }
    }
    const wider = firstIn(level, covering.slice(1), scope);
    if (wider) {
      return `this rule overlaps line ${wider.line}: its requests count in both units, and the limits of both hold`;
    }
  }
  return undefined;
}

function isNoHigher({ body }: Rule, other: Rule): boolean {
  return WINDOWS.every(
    (window) => body.user![window] === Infinity || body.user![window] <= other.body.user![window],
  );
}

function resetDayOf({ body }: Rule, scope: Scope): number | undefined {
  return body.resetDay ?? (body[scope]?.month === Infinity ? undefined : DEFAULT_RESET_DAY);
}
