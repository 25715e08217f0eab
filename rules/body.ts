import { parseWeight } from '../shared/accounts/weight.js';
import type { Problems } from '../shared/text/problems.js';
import { type Form, readOptions, splitStatement, valueOf } from '../shared/text/statement.js';
import type { Token } from '../shared/text/tokenizer.js';
import {
  parseInteger,
  parseRealZone,
  parseSize,
  parseSwitch,
  parseTimeMs,
} from '../shared/text/values.js';
import { NO_ZONE } from '../shared/zone.js';
import type { Body, LimitBytes, RuleType } from './rule.js';

const LAST_ZONE = 255;

export const RULE_OPTIONS = {
  exhausted: parseRealZone,
  reset_day: (text: string) => parseInteger(text, 'a day of the month', 1, 31),
  shadow: parseSwitch,
  weight: parseWeight,
};

export interface RuleForm extends Form {
  readonly type: RuleType;
}

function form(type: RuleType, values: string[], name: string = type): RuleForm {
  const others: Form['options'] = type === 'ALLOW' ? { weight: parseWeight } : {};
  return { type, name, values, options: values.includes('month') ? RULE_OPTIONS : others };
}

const LIMITS = ['month', 'day', 'quarter'];
const OWN_CHECK = form('CHECK', ['zone', ...LIMITS], 'CHECK for a named UID');
const FORMS: Record<RuleType, RuleForm> = {
  DENY: form('DENY', []),
  ALLOW: form('ALLOW', ['zone']),
  CHECK: form('CHECK', ['zone', 'idle', ...LIMITS], 'CHECK for the UID *'),
  HOSTING: form('HOSTING', ['zone', ...LIMITS]),
  MIXED: form('MIXED', ['zone', 'idle', ...LIMITS, ...LIMITS]),
};

export function formOf(type: RuleType, named: boolean): RuleForm {
  return named && type === 'CHECK' ? OWN_CHECK : FORMS[type];
}

/** The tokens are those after the rule's type. After an error the result is undefined. */
export function readBody(
  head: Token,
  rest: readonly Token[],
  form: RuleForm,
  errors: Problems,
): Body | undefined {
  const parts = splitStatement(head, rest, form, errors);
  if (!parts) return undefined;
  const errorsBefore = errors.count;
  const { type } = form;
  const next = (parse: (text: string) => number): number =>
    valueOf(parts.values.shift()!, parse, errors) ?? 0;
  const limits = (): LimitBytes => ({
    month: next(parseSize),
    day: next(parseSize),
    quarter: next(parseSize),
  });

  const zone = type === 'DENY' ? NO_ZONE : next(parseZone);
  const idleMs = form.values.includes('idle') ? next(parseTimeMs) : undefined;
  const user = type === 'CHECK' || type === 'MIXED' ? limits() : undefined;
  const total = type === 'HOSTING' || type === 'MIXED' ? limits() : undefined;
  const known = form.options as typeof RULE_OPTIONS;
  const options = readOptions(parts.options, known, form.name, errors);
  if (errors.count > errorsBefore || rest.some((token) => token.broken)) return undefined;
  return {
    type,
    zone,
    idleMs,
    user,
    total,
    exhaustedZone: options.exhausted,
    resetDay: options.reset_day,
    shadow: options.shadow ?? false,
    weight: options.weight,
    text: [type, ...rest.map((token) => token.text)].join(' '),
  };
}

function parseZone(text: string): number {
  const zone = parseInteger(text, 'a zone', NO_ZONE, LAST_ZONE);
  return zone === LAST_ZONE ? NO_ZONE : zone;
}
