import { PLAIN_WEIGHT } from '../shared/accounts/weight.js';
import { type Steps, StepCounter } from '../shared/steps.js';
import type { Problems } from '../shared/text/problems.js';
import { detached } from '../shared/text/words.js';
import { TOTAL } from '../shared/uid.js';
import type { WildcardScope } from '../shared/wildcard-scope.js';
import { NO_ZONE } from '../shared/zone.js';
import type { Decision, Terms } from './decision.js';
import { ANY, canonicalHost, splitDst } from './dst.js';
import { addByPattern, OwnRules } from './own-rules.js';
import { PatternIndex } from './pattern-index.js';
import type { RuleList } from './rule-list.js';
import { distinctRules, inFileOrder, type Rule, type RuleType } from './rule.js';
import { TermsPool } from './terms.js';

/** This counts DSTs, matches, decisions and terms together. A full cache is emptied. */
export const MAX_CACHE_ENTRIES = 65_536;
const MAX_CACHED_DST_LENGTH = 512;

// These are negative, because the profiles of users with rules of their own count from 0.
const COMMON_PROFILE = -1;
const TOTAL_PROFILE = -2;

interface Match {
  readonly patterns: readonly string[];
  /** All users without rules of their own share this decision. */
  common: Decision | undefined;
  readonly byProfile: Map<number, Decision>;
}

/** Every UID that is given to a rule set must be canonical. */
export class RuleSet {
  readonly size: number;
  private readonly pool = new TermsPool();
  private readonly matchByDst = new Map<string, Match>();
  private readonly matchByPatterns = new Map<string, Match>();
  private readonly termsByUnit = new Map<string, Map<number, Terms>>();
  private cacheEntries = 0;

  private constructor(
    readonly rules: RuleList,
    readonly warnings: Problems,
    private readonly siteRules: ReadonlyMap<string, readonly Rule[]>,
    readonly ownRules: OwnRules,
    private readonly index: PatternIndex,
  ) {
    this.size = rules.length;
  }

  static *of(rules: RuleList, warnings: Problems, scope: WildcardScope): Steps<RuleSet> {
    const step = new StepCounter();
    const siteRules = new Map<string, Rule[]>();
    const patterns = new Set<string>();
    for (const rule of rules.siteRules) {
      patterns.add(rule.dst);
      addByPattern(siteRules, rule);
      if (step.due()) yield;
    }
    for (const pattern of rules.ownPatterns) {
      patterns.add(pattern);
      if (step.due()) yield;
    }
    const ownRules = yield* OwnRules.of(rules);
    const index = yield* PatternIndex.of(patterns, scope);
    return new RuleSet(rules, warnings, siteRules, ownRules, index);
  }

  /** The DST's host may be spelt in any way. Its path, if any, has been through `resolvePath`. */
  decide(uid: string, dst: string): Decision {
    const match = this.matchByDst.get(dst) ?? this.match(dst);
    const profile = this.ownRules.profileOf(uid);
    if (profile === undefined) return (match.common ??= this.workOut(uid, match.patterns));
    let decision = match.byProfile.get(profile);
    if (!decision) {
      this.makeRoom();
      match.byProfile.set(profile, (decision = this.workOut(uid, match.patterns)));
    }
    return decision;
  }

  /** The UID `TOTAL` gives the terms of the unit's total. An unknown unit has no limits. */
  termsOf(unit: string, uid: string): Terms {
    const profile =
      uid === TOTAL ? TOTAL_PROFILE : (this.ownRules.profileOf(uid) ?? COMMON_PROFILE);
    let terms = this.termsByUnit.get(unit)?.get(profile);
    if (!terms) {
      this.makeRoom();
      terms = this.workOutTerms(unit, uid);
      const byProfile = this.termsByUnit.get(unit) ?? new Map<number, Terms>();
      this.termsByUnit.set(detached(unit), byProfile.set(profile, terms));
    }
    return terms;
  }

  /** These are the rules behind a decision, in file order. */
  rulesFor(uid: string, dst: string): Rule[] {
    const { own, site, units } = this.matched(uid, this.match(dst).patterns);
    const totals = units.flatMap((unit) => this.rulesOfUnit(unit, TOTAL));
    return distinctRules([...own, ...site, ...totals]).sort(inFileOrder);
  }

  /** The rules are in file order. The UID `TOTAL` gives those that limit the unit's total. */
  rulesOfUnit(unit: string, uid: string): Rule[] {
    if (uid === TOTAL) return this.siteRulesOf(unit).filter((rule) => rule.body.total);
    const { own, site } = this.rulesIn(unit, uid);
    return [...own, ...site].sort(inFileOrder);
  }

  rulesOfUser(uid: string): Rule[] {
    return this.ownRules.all(uid);
  }

  /** The host must be canonical. The patterns come from anyone's rules, and `*` is left out. */
  patternsMatching(host: string, path: string): string[] {
    return this.index.matching(host, path);
  }

  hasPattern(pattern: string): boolean {
    return this.index.patterns.has(pattern);
  }

  /** These are the rules for the UID `*` with exactly this pattern, in file order. */
  siteRulesOf(unit: string): readonly Rule[] {
    return this.siteRules.get(unit) ?? [];
  }

  private match(dst: string): Match {
    const [host, path] = splitDst(dst);
    const patterns = this.index.matching(canonicalHost(host), path);
    const key = JSON.stringify(patterns);
    let match = this.matchByPatterns.get(key);
    if (!match) {
      this.makeRoom();
      match = { patterns: patterns.map(detached), common: undefined, byProfile: new Map() };
      this.matchByPatterns.set(key, match);
    }
    if (dst.length <= MAX_CACHED_DST_LENGTH) {
      this.makeRoom();
      this.matchByDst.set(detached(dst), match);
    }
    return match;
  }

  private makeRoom(): void {
    if (++this.cacheEntries <= MAX_CACHE_ENTRIES) return;
    this.termsByUnit.clear();
    this.matchByDst.clear();
    this.matchByPatterns.clear();
    this.cacheEntries = 1;
  }

  private workOut(uid: string, patterns: readonly string[]): Decision {
    const { own, site, units } = this.matched(uid, patterns);
    const allowed = accessBy(own) ?? accessBy(site) ?? true;
    const zoning = replacesSite(own) ? own : site;
    const zone = zoning.find((rule) => rule.body.zone !== NO_ZONE)?.body.zone;
    const weighted = [...own, ...site].filter((rule) => rule.body.weight !== undefined);
    return {
      allowed,
      zone: allowed ? (zone ?? NO_ZONE) : NO_ZONE,
      weight: weighted.sort(inFileOrder)[0]?.body.weight ?? PLAIN_WEIGHT,
      units: units.map((unit) => ({
        unit,
        user: this.termsOf(unit, uid),
        total: this.termsOf(unit, TOTAL),
      })),
    };
  }

  private workOutTerms(unit: string, uid: string): Terms {
    if (uid === TOTAL) return this.pool.termsFrom(this.siteRulesOf(unit), 'total');
    const { own, site } = this.rulesIn(unit, uid);
    return this.pool.termsFrom(replacesSite(own) ? own : site, 'user');
  }

  private matched(
    uid: string,
    patterns: readonly string[],
  ): { own: Rule[]; site: readonly Rule[]; units: string[] } {
    const own = this.ownRules.among(uid, patterns);
    const site = patterns.flatMap((pattern) => this.siteRulesOf(pattern)).sort(inFileOrder);
    const units = patterns.filter((unit) => this.isUnitFor(own, unit));
    return {
      own,
      site: own.length + site.length > 0 ? site : this.siteRulesOf(ANY),
      units: units.length > 0 ? units : [ANY],
    };
  }

  private rulesIn(unit: string, uid: string): { own: Rule[]; site: readonly Rule[] } {
    const own = this.ownRules.among(uid, [unit]);
    if (!this.isUnitFor(own, unit)) return { own: [], site: [] };
    return { own, site: unit === ANY && own.length > 0 ? [] : this.siteRulesOf(unit) };
  }

  /** A pattern that only other users' rules have is no unit for this one. */
  private isUnitFor(own: readonly Rule[], pattern: string): boolean {
    return this.siteRules.has(pattern) || own.some((rule) => rule.dst === pattern);
  }
}

function has(rules: readonly Rule[], type: RuleType): boolean {
  return rules.some((rule) => rule.body.type === type);
}

/** A user's own ALLOW or CHECK gives the zone and per-user limits in place of the site's. */
function replacesSite(own: readonly Rule[]): boolean {
  return has(own, 'ALLOW') || has(own, 'CHECK');
}

function accessBy(rules: readonly Rule[]): boolean | undefined {
  if (has(rules, 'ALLOW')) return true;
  return has(rules, 'DENY') ? false : undefined;
}
