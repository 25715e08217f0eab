import { Failure } from '../shared/failure.js';
import { type Steps, StepCounter } from '../shared/steps.js';
import { MAX_ERRORS_READ, Problems } from '../shared/text/problems.js';
import { isKnownOption, looksLikeOption, valueOf } from '../shared/text/statement.js';
import { type Token, Tokenizer } from '../shared/text/tokenizer.js';
import { detached, either, nearest, shown, suggestion } from '../shared/text/words.js';
import { canonicalUid, MAX_UID_LENGTH } from '../shared/uid.js';
import type { WildcardScope } from '../shared/wildcard-scope.js';
import { formOf, readBody, RULE_OPTIONS, type RuleForm } from './body.js';
import { ANY, canonicalUnit } from './dst.js';
import { warningAboutPattern } from './pattern-warnings.js';
import { RuleList } from './rule-list.js';
import { RuleSet } from './rule-set.js';
import { type Body, RULE_TYPES, type RuleType } from './rule.js';

export const MAX_RULES = 2_000_000;

/** After a malformed rule, the parser looks this far for the next one. */
const MAX_RULE_TOKENS = 32;
const HEAD_TOKENS = 3;
const SHORTEST_RULE = 'a * DENY\n';
/** This matches every valid value, and the usual mistakes too. */
const VALUE = /^(-1?|unlimited|(\d*[.,])?\d+[a-z]{0,3}|[kmgt]i?b?)$/i;
const FIRST_LETTER = 0x41;

const TYPES = new Map<string, RuleType>(RULE_TYPES.map((type) => [type, type]));

/** It throws SourceErrors with all that is wrong. `file` names the text in messages. */
export function* parseRules(
  text: string | Buffer,
  file: string,
  scope: WildcardScope = 'dst',
): Steps<RuleSet> {
  const parser = new RuleParser(text, file, yield* expectedRules(text));
  const step = new StepCounter();
  while (parser.readRule()) if (step.due()) yield;
  return yield* RuleSet.of(parser.finish(), parser.warnings, scope);
}

/** Most files have a rule a line. */
function* expectedRules(text: string | Buffer): Steps<number> {
  const step = new StepCounter();
  const most = Math.min(MAX_RULES, text.length / SHORTEST_RULE.length);
  let lines = 0;
  for (let at = 0; lines < most && (at = text.indexOf('\n', at) + 1) > 0; lines++) {
    if (step.due()) yield;
  }
  return lines + 1;
}

class RuleParser {
  /** These warnings concern how a rule is spelt, which its canonical form no longer shows. */
  readonly warnings: Problems;
  private readonly errors: Problems;
  private readonly tokens: Tokenizer;
  private readonly rules: RuleList;
  private readonly bodies = new Map<string, Body>();
  private readonly patterns = new Map<string, string>();
  private hasDefault = false;

  constructor(text: string | Buffer, file: string, expectedRules: number) {
    this.rules = new RuleList(expectedRules);
    this.errors = new Problems(file);
    this.warnings = new Problems(file, 'warning');
    this.tokens = new Tokenizer(text, this.errors);
  }

  readRule(): boolean {
    const { tokens, errors } = this;
    const head = tokens.peek();
    if (!head) return false;
    if (this.rules.length === MAX_RULES || errors.count >= MAX_ERRORS_READ) {
      const excess =
        errors.count < MAX_ERRORS_READ ? `more than ${MAX_RULES} rules` : 'too many errors';
      errors.add(head, `${excess}; the rest of the file was not read`);
      errors.throwIfAny();
    }
    if (head.text === ANY && tokens.peek(1)?.text === ANY) this.hasDefault = true;
    const type = this.typeAt(2);
    if (type) this.readTyped(head, formOf(type, head.text !== ANY));
    else this.reportUntyped(this.take(this.lengthOfOddRule(1)));
    return true;
  }

  finish(): RuleList {
    if (!this.hasDefault) {
      this.errors.add(
        undefined,
        'there is no default rule; add one that starts "* *", such as "* * DENY"',
      );
    }
    this.errors.throwIfAny();
    return this.rules;
  }

  private readTyped(head: Token, form: RuleForm): void {
    const length = this.lengthOfRule(HEAD_TOKENS + form.values.length);
    const dstToken = this.take(HEAD_TOKENS)[1]!;
    const rest = this.take(length - HEAD_TOKENS);
    const named = head.text !== ANY;
    const uid = named ? valueOf(head, parseRuleUid, this.errors) : undefined;
    const dst = this.patternOf(dstToken);
    if (named && (form.type === 'HOSTING' || form.type === 'MIXED')) {
      this.errors.add(
        head,
        `${form.type} counts all users together, so its UID must be *; for ${shown(head.text)} alone, use CHECK`,
      );
      return;
    }
    const body = this.bodyOf(head, rest, form);
    if (dst === undefined || !body) return;
    if (!named && dst === ANY) this.hasDefault = true;
    if (dstToken.startsLine && !head.startsLine) {
      this.warnings.add(
        head,
        `${shown(head.text)} ends this line but is read as the UID of the next rule; check both`,
      );
    }
    this.rules.add(uid, dst, body, head.line, head.column);
  }

  /** The count of values decides, provided that the next rule starts where the count says. */
  private lengthOfRule(fixed: number): number {
    let length = HEAD_TOKENS;
    while (length < fixed && this.mayBeValueAt(length)) length++;
    if (length === fixed) {
      while (length < MAX_RULE_TOKENS && this.isOptionAt(length)) length++;
      if (!this.tokens.peek(length) || this.startsRuleAt(length)) return length;
    }
    return this.lengthOfOddRule(HEAD_TOKENS);
  }

  private mayBeValueAt(distance: number): boolean {
    const token = this.tokens.peek(distance);
    return !!token && (token.startsLine ? VALUE.test(token.text) : !this.typeAt(distance));
  }

  /** A malformed rule ends where the next seems to start, so that the right one gets the error. */
  private lengthOfOddRule(least: number): number {
    let length = least;
    for (let token; length < MAX_RULE_TOKENS && (token = this.tokens.peek(length)); length++) {
      // A type, or the last word of a line, is more likely this rule's than the next one's UID.
      const isOurs =
        this.typeAt(length) ?? (!token.startsLine && this.tokens.peek(length + 1)?.startsLine);
      if (!isOurs && this.startsRuleAt(length)) break;
      if (token.startsLine && !this.continuesRuleAt(length)) break;
      if (this.startsMisspeltRuleAt(length)) break;
    }
    return length;
  }

  /** A UID can be a number too, but then a DST follows it. */
  private continuesRuleAt(distance: number): boolean {
    const fits = (token: Token): boolean =>
      VALUE.test(token.text) || looksLikeOption(token, RULE_OPTIONS);
    const next = this.tokens.peek(distance + 1);
    return fits(this.tokens.peek(distance)!) && (!next || next.startsLine || fits(next));
  }

  private startsMisspeltRuleAt(distance: number): boolean {
    const third = this.tokens.peek(distance + 2);
    if (!third || third.startsLine || this.typeAt(distance + 2)) return false;
    return (
      !this.tokens.peek(distance + 1)!.startsLine && nearest(third.text, RULE_TYPES) !== undefined
    );
  }

  /** An unknown `key=value` is a UID if a rule can start with it. */
  private isOptionAt(distance: number): boolean {
    const token = this.tokens.peek(distance);
    return (
      !!token?.text.includes('=') &&
      looksLikeOption(token, RULE_OPTIONS) &&
      !this.startsRuleAt(distance)
    );
  }

  private startsRuleAt(distance: number): boolean {
    if (!this.typeAt(distance + 2)) return false;
    const uid = this.tokens.peek(distance)!;
    return !(uid.text.includes('=') && isKnownOption(uid, RULE_OPTIONS));
  }

  private typeAt(distance: number): RuleType | undefined {
    const token = this.tokens.peek(distance);
    if (!token || token.quoted || token.text.charCodeAt(0) < FIRST_LETTER) return undefined;
    return TYPES.get(token.text) ?? TYPES.get(token.text.toUpperCase());
  }

  private take(count: number): Token[] {
    const taken: Token[] = [];
    while (taken.length < count) taken.push(this.tokens.take()!);
    return taken;
  }

  private reportUntyped(tokens: Token[]): void {
    if (tokens.some((token) => token.broken)) return;
    const [head, , third] = tokens as [Token, ...Token[]];
    const typeIndex = tokens.findIndex((token) => TYPES.has(token.text.toUpperCase()));
    if (typeIndex === 2) {
      this.errors.add(third, 'a rule type is written without quotes');
    } else if (typeIndex >= 0) {
      this.errors.add(head, `expected a UID and a DST before ${tokens[typeIndex]!.text}`);
    } else if (third) {
      this.errors.add(
        third,
        `unknown rule type ${shown(third.text)}; ${suggestion(third.text, RULE_TYPES)}`,
      );
    } else {
      const text = shown(tokens.map((token) => token.text).join(' '));
      this.errors.add(
        head,
        `${text} is not a whole rule; expected a UID, a DST and ${either(RULE_TYPES)}, with spaces between`,
      );
    }
  }

  private patternOf(token: Token): string | undefined {
    let pattern = this.patterns.get(token.text);
    if (pattern !== undefined) return pattern;
    pattern = valueOf(token, (text) => detached(canonicalUnit(text)), this.errors);
    if (pattern === undefined) return undefined;
    this.patterns.set(token.text, pattern);
    const warning = warningAboutPattern(token.text, pattern);
    if (warning) this.warnings.add(token, `${shown(token.text)} ${warning}`);
    return pattern;
  }

  private bodyOf(head: Token, rest: Token[], form: RuleForm): Body | undefined {
    let key = form.name;
    for (const token of rest) key += (token.quoted ? '\r' : '\n') + token.text;
    let body = this.bodies.get(key);
    if (!body) {
      body = readBody(head, rest, form, this.errors);
      if (body) this.bodies.set(key, body);
    }
    return body;
  }
}

function parseRuleUid(text: string): string {
  if (text === '') throw new Failure('the UID is empty; write -1 for requests without a user');
  const uid = canonicalUid(text);
  if (uid !== undefined) return uid;
  throw new Failure(`this UID is longer than the limit of ${MAX_UID_LENGTH} characters`);
}
