import { Failure } from '../failure.js';
import type { Problems } from './problems.js';
import type { Token } from './tokenizer.js';
import { counted, nearest, shown, suggestion } from './words.js';

// Rules, directives and replica lines are all statements: fixed values, and then options.

export type Parser<Value> = (text: string) => Value;

/** This stands in a parser's place for an option that is a bare word, such as `nodelay`. */
export const FLAG: Parser<true> = () => true;

export type Parsers = Readonly<Record<string, Parser<unknown>>>;
export type Parsed<Table extends Parsers> = { [Name in keyof Table]: ReturnType<Table[Name]> };

const LONE_SUFFIX = /^([kmgt]i?b?|b|bytes|[shd]|sec(ond)?s?|min(ute)?s?|hours?|days?|r\/[sm])$/i;

/** The result is undefined when the token is bad, and the reason is then among the errors. */
export function valueOf<Value>(
  token: Token,
  parse: Parser<Value>,
  errors: Problems,
): Value | undefined {
  if (token.broken) return undefined;
  try {
    return parse(token.text);
  } catch (error) {
    if (!(error instanceof Failure)) throw error;
    errors.add(token, error.message);
    return undefined;
  }
}

function keyOf(token: Token): string | undefined {
  if (token.quoted || !token.text.includes('=')) return undefined;
  return /^([\w-]+)=/.exec(token.text)?.[1]?.toLowerCase();
}

export function isKnownOption(token: Token, known: Parsers): boolean {
  const key = keyOf(token);
  if (key !== undefined) return Object.hasOwn(known, key);
  return !token.quoted && /^[a-z]+$/i.test(token.text) && known[token.text.toLowerCase()] === FLAG;
}

export function looksLikeOption(token: Token, known: Parsers): boolean {
  return keyOf(token) !== undefined || isKnownOption(token, known);
}

/** `owner` names the statement in messages. */
export function readOptions<Table extends Parsers>(
  tokens: readonly Token[],
  known: Table,
  owner: string,
  errors: Problems,
): Partial<Parsed<Table>> {
  const options: Record<string, unknown> = {};
  for (const token of tokens) {
    const key = keyOf(token);
    const name = key ?? token.text.toLowerCase();
    const parseOption = (text: string): unknown => {
      const parse = Object.hasOwn(known, name) ? known[name] : undefined;
      if (!parse) throw unknownOption(name, Object.keys(known), owner);

      if (Object.hasOwn(options, name)) throw new Failure(`${name} is given twice`);
      if (parse === FLAG && key) throw new Failure(`${name} takes no value`);
      const written = text.slice(name.length + 1);
      if (parse !== FLAG && !written) {
        throw new Failure(`${name} has no value; expected ${name}=VALUE, with no spaces`);
      }
      return parse(written);
    };
    const value = valueOf(token, parseOption, errors);
    if (value !== undefined) options[name] = value;
  }
  return options as Partial<Parsed<Table>>;
}

function unknownOption(name: string, known: readonly string[], owner: string): Failure {
  if (known.length === 0) return new Failure(`${owner} takes no options, but has ${shown(name)}`);
  return new Failure(`unknown option ${shown(name)} of ${owner}; ${suggestion(name, known)}`);
}

export interface Form {
  /** Messages call the statement by this name. */
  readonly name: string;
  readonly values: readonly string[];
  readonly options: Parsers;
}

/**
 * The tokens after a keyword are split into values and options. A wrong count gives undefined, and
 * is reported at `head` unless one of the tokens shows a better cause.
 */
export function splitStatement(
  head: Token,
  rest: readonly Token[],
  form: Form,
  errors: Problems,
): { values: Token[]; options: Token[] } | undefined {
  const expected = form.values.length;
  const firstOption = rest.findIndex((token, i) =>
    (i < expected ? isKnownOption : looksLikeOption)(token, form.options),
  );
  const values = rest.slice(0, firstOption < 0 ? rest.length : firstOption);
  const options = rest.slice(values.length);
  if (
    values.length === expected &&
    options.every((token) => looksLikeOption(token, form.options))
  ) {
    return { values, options };
  }
  if (head.broken || rest.some((token) => token.broken)) return undefined;

  const suffixAt = rest.findIndex(
    (token, i) => i > 0 && LONE_SUFFIX.test(token.text) && /\d$/.test(rest[i - 1]!.text),
  );
  const stray = rest.slice(expected).find((token) => !looksLikeOption(token, form.options));
  if (suffixAt >= 0) {
    const [number, suffix] = [rest[suffixAt - 1]!, rest[suffixAt]!];
    errors.add(
      number,
      `a space parts ${shown(number.text)} from its suffix ${shown(suffix.text)}; write them as one word`,
    );
  } else if (rest.some((token) => token.text === '=')) {
    errors.add(
      head,
      'a lone "="; a value follows a space, and an option is key=value with no spaces',
    );
  } else if (stray?.quoted && isKnownOption({ ...stray, quoted: false }, form.options)) {
    errors.add(stray, 'a quoted word is never an option; quote only the value, as in key="a b"');
  } else if (stray && (values.length === expected || isOptionName(stray, form.options))) {
    readOptions([stray], form.options, form.name, errors);
  } else {
    const wanted =
      expected === 0 ? 'no values' : `${counted(expected, 'value')} (${form.values.join(' ')})`;
    const found = values.length === 0 ? 'none' : `${values.length}`;
    const extra = stray ? `; the first one too many is ${shown(stray.text)}` : '';
    errors.add(head, `${form.name} takes ${wanted}, but has ${found}${extra}`);
  }
  return undefined;
}

function isOptionName(token: Token, known: Parsers): boolean {
  return !token.quoted && nearest(token.text, Object.keys(known)) !== undefined;
}
