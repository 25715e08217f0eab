import { Numbering } from '../shared/collections.js';
import { NO_ROW } from '../shared/columns/rows.js';
import { type Steps, StepCounter } from '../shared/steps.js';
import { ANY } from './dst.js';
import type { RuleList } from './rule-list.js';
import { inFileOrder, type Rule } from './rule.js';

/** A user with more rules than this gets a map of them by pattern. */
const MAX_SCANNED_RULES = 16;

/** Users whose rules differ only in the UID share a profile, and so share cached decisions. */
export class OwnRules {
  /** Each rule has the profile that it makes together with its user's earlier rules. */
  private readonly profiles: Int32Array;
  private readonly indexedUsers = new Map<string, Map<string, Rule[]>>();

  private constructor(private readonly rules: RuleList) {
    this.profiles = new Int32Array(rules.length);
  }

  static *of(rules: RuleList): Steps<OwnRules> {
    const own = new OwnRules(rules);
    const step = new StepCounter();
    const clauseIds = new Numbering<number>();
    const profileIds = new Numbering<number>();
    const counts = new Uint8Array(rules.length);
    for (let place = 0; place < rules.length; place++) {
      if (step.due()) yield;
      if (!rules.namesUser(place)) continue;
      const previous = rules.before(place);
      const before = previous === NO_ROW ? 0 : own.profiles[previous]! + 1;
      const clause = clauseIds.numberOf(rules.clauseOf(place));
      own.profiles[place] = profileIds.numberOf(before * rules.length + clause);

      const earlier = previous === NO_ROW ? 0 : counts[previous]!;
      counts[place] = Math.min(earlier + 1, MAX_SCANNED_RULES);
      if (earlier === MAX_SCANNED_RULES) own.addToIndex(place);
    }
    return own;
  }

  /** The profile is undefined for a user without rules. */
  profileOf(uid: string): number | undefined {
    const last = this.rules.lastOf(uid);
    return last === NO_ROW ? undefined : this.profiles[last];
  }

  /** The result is the profile of the user whom the rule at this place names. */
  profileAt(place: number): number {
    return this.profiles[this.rules.lastOfSameUser(place)]!;
  }

  /** The result has the user's rules whose DST is `*` or one of the patterns, in file order. */
  among(uid: string, patterns: readonly string[]): Rule[] {
    const byPattern = this.indexedUsers.get(uid);
    if (!byPattern) return this.all(uid).filter(({ dst }) => dst === ANY || patterns.includes(dst));
    return [...new Set([ANY, ...patterns])]
      .flatMap((dst) => byPattern.get(dst) ?? [])
      .sort(inFileOrder);
  }

  /** The rules are in file order. */
  all(uid: string): Rule[] {
    return this.upTo(this.rules.lastOf(uid));
  }

  private upTo(last: number): Rule[] {
    const rules: Rule[] = [];
    for (let place = last; place !== NO_ROW; place = this.rules.before(place)) {
      rules.push(this.rules.at(place));
    }
    return rules.reverse();
  }

  private addToIndex(place: number): void {
    const rule = this.rules.at(place);
    let byPattern = this.indexedUsers.get(rule.uid!);
    const added = byPattern ? [rule] : this.upTo(place);
    if (!byPattern) this.indexedUsers.set(rule.uid!, (byPattern = new Map()));
    for (const each of added) addByPattern(byPattern, each);
  }
}

export function addByPattern(byPattern: Map<string, Rule[]>, rule: Rule): void {
  const rules = byPattern.get(rule.dst);
  if (rules) rules.push(rule);
  else byPattern.set(rule.dst, [rule]);
}
