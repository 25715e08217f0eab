import type { PerWindow } from '../shared/calendar.js';
import type { Place } from '../shared/text/problems.js';
import { asToken } from '../shared/text/tokenizer.js';

export const RULE_TYPES = ['DENY', 'ALLOW', 'CHECK', 'HOSTING', 'MIXED'] as const;
export type RuleType = (typeof RULE_TYPES)[number];

/** Infinity means no limit. */
export type LimitBytes = Readonly<PerWindow<number>>;

/** A body is a rule from its type onwards. Rules that are written alike share one. */
export interface Body {
  readonly type: RuleType;
  /** The zone is 0 when there is none. */
  readonly zone: number;
  readonly idleMs: number | undefined;
  /** Only CHECK and MIXED limit each user. */
  readonly user: LimitBytes | undefined;
  /** Only HOSTING and MIXED limit the total. */
  readonly total: LimitBytes | undefined;
  readonly exhaustedZone: number | undefined;
  readonly resetDay: number | undefined;
  readonly shadow: boolean;
  /** This multiplies what an account is charged, in thousandths. */
  readonly weight: number | undefined;
  readonly text: string;
}

export class Rule implements Place {
  constructor(
    /** The UID is canonical. It is undefined for `*`, which is everyone. */
    readonly uid: string | undefined,
    /** The pattern is canonical, and is also the name of its unit. */
    readonly dst: string,
    readonly body: Body,
    readonly line: number,
    readonly column: number,
  ) {}

  get text(): string {
    return `${asToken(this.uid ?? '*')} ${asToken(this.dst)} ${this.body.text}`;
  }

  toJSON(): { line: number; text: string } {
    return { line: this.line, text: this.text };
  }
}

export function inFileOrder(a: Rule, b: Rule): number {
  return a.line - b.line || a.column - b.column;
}

/** Rules are compared by their position, because there may be several objects for one rule. */
export function distinctRules(rules: readonly Rule[]): Rule[] {
  return [...new Map(rules.map((rule) => [`${rule.line}:${rule.column}`, rule])).values()];
}
