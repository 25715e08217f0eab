import { dirname, resolve } from 'node:path';
import { getOrAdd } from '../collections.js';
import { Failure } from '../failure.js';
import { MAX_ERRORS_READ, type Place, Problems } from '../text/problems.js';
import { readTextFile } from '../text/read.js';
import {
  FLAG,
  looksLikeOption,
  type Parsed,
  type Parser,
  type Parsers,
  readOptions,
  splitStatement,
  valueOf,
} from '../text/statement.js';
import { type Token, Tokenizer } from '../text/tokenizer.js';
import { nearest, shown } from '../text/words.js';
import { Environment, hintForShellVariable, type Variables } from './environment.js';

const MAX_DIRECTIVE_TOKENS = 64;

export interface Directive {
  /** The fixed values are in order, under the names that messages give them. */
  readonly values: Parsers;
  readonly options?: Parsers;
  readonly repeats?: boolean;
  /** A directive has this if its first value says how many values there are. */
  readonly valueCount?: (first: string) => number;
  /** `npm run docs` copies this Markdown, and the fields below, to docs/configuration.md. */
  readonly about: string;
  /** This replaces the names of the values in the manual. */
  readonly syntax?: string;
  /** A test checks that a config with this value reads the same as one without the directive. */
  readonly default?: string;
  /** The directive comes from Nginx Limit Proxy, and keeps its syntax. */
  readonly inherited?: boolean;
}

export type DirectiveTable = Readonly<Record<string, Directive>>;

/** Most directives have one value and appear once. */
export function single<Value>(
  name: string,
  parse: Parser<Value>,
): { values: Record<string, Parser<Value>> } {
  return { values: { [name]: parse } };
}

export interface Statement<Row extends Directive> extends Place {
  readonly values: Parsed<Row['values']>;
  readonly options: Partial<Parsed<NonNullable<Row['options']>>>;
}

export interface Loaded<Config> {
  readonly config: Config;
  readonly warnings: string[];
  readonly variables: Variables;
}

type ValueOf<Row extends Directive> = ReturnType<Row['values'][keyof Row['values']]>;

/** The caller reads the directives, adds its own checks, and must then call `finish`. */
export class ConfigFile<Table extends DirectiveTable> {
  readonly errors: Problems;
  readonly warnings: Problems;
  readonly absolutePath: string;
  readonly environment: Environment;
  /** This is true if the file has an unknown directive, which may be any known one misspelt. */
  hasUnknown = false;
  private readonly places = new Map<string, Place>();
  private readonly statements = new Map<string, Statement<Directive>[]>();

  constructor(
    file: string,
    private readonly table: Table,
    text = readTextFile(file),
  ) {
    this.errors = new Problems(file);
    this.warnings = new Problems(file, 'warning');
    this.absolutePath = resolve(file);
    this.environment = new Environment(this.absolutePath);
    const tokens = new Tokenizer(text, this.errors);
    for (let head; (head = tokens.take()) && this.errors.count < MAX_ERRORS_READ;) {
      this.readDirective(head, tokens);
    }
  }

  /** The statements are in file order, and those with an error are left out. */
  all<Name extends keyof Table & string>(name: Name): Statement<Table[Name]>[] {
    return (this.statements.get(name) ?? []) as Statement<Table[Name]>[];
  }

  value<Name extends keyof Table & string>(name: Name): ValueOf<Table[Name]> | undefined {
    return Object.values(this.all(name)[0]?.values ?? {})[0] as ValueOf<Table[Name]> | undefined;
  }

  /** This finds the directive's first place in the file, even if its value is bad. */
  placeOf(name: keyof Table & string): Place | undefined {
    return this.places.get(name);
  }

  resolve<Path extends string | undefined>(path: Path): Path {
    return (path && resolve(dirname(this.absolutePath), path)) as Path;
  }

  /** This throws if there are errors, and otherwise returns the warnings. */
  finish(): string[] {
    this.errors.throwIfAny();
    return this.warnings.lines();
  }

  private rowOf(token: Token): Directive | undefined {
    const name = token.text.toLowerCase();
    return !token.quoted && Object.hasOwn(this.table, name) ? this.table[name] : undefined;
  }

  private readDirective(head: Token, tokens: Tokenizer): void {
    const { errors, environment } = this;
    const row = this.rowOf(head);
    if (!row) {
      this.hasUnknown = true;
      while (tokens.peek()?.startsLine === false) tokens.take();
      if (!head.broken) errors.add(head, this.describeUnknown(head));
      return;
    }
    const name = head.text.toLowerCase();
    const first = this.places.get(name);
    if (!first) this.places.set(name, head);
    else if (!row.repeats) errors.add(head, `${name} is already given at line ${first.line}`);

    const count = row.valueCount?.(environment.peek(tokens.peek()?.text ?? ''));
    const parsers = Object.entries(row.values).slice(0, count);
    const form = { name, values: parsers.map(([value]) => value), options: row.options ?? {} };
    const errorsBefore = errors.count;
    const rest = this.takeRest(tokens, parsers.length, form.options);
    const semicolon = rest.find((token) => !token.quoted && token.text.endsWith(';'));
    if (semicolon) return errors.add(semicolon, 'a directive does not end with ";"; remove it');
    const parts = splitStatement(head, rest, form, errors);
    if (!parts) return;
    const values = Object.fromEntries(
      parsers.map(([value, parse], i) => [
        value,
        valueOf(parts.values[i]!, environment.parserFor(name, notEmpty(parse)), errors),
      ]),
    );
    const options = readOptions(parts.options, this.withVariables(form.options), name, errors);
    const failed = errors.count > errorsBefore;
    for (const token of rest) {
      const hint = hintForShellVariable(token.text);
      // A file with errors shows no warnings, and the hint may be the cause of the error.
      if (hint) (failed ? errors : this.warnings).add(token, hint);
    }
    if (failed || rest.some((token) => token.broken)) return;
    const statement = { line: head.line, column: head.column, values, options };
    getOrAdd(this.statements, name, () => []).push(statement);
  }

  private withVariables(options: Parsers): Parsers {
    return Object.fromEntries(
      Object.entries(options).map(([name, parse]) => [
        name,
        parse === FLAG ? parse : this.environment.parserFor(name, parse),
      ]),
    );
  }

  /** Values are counted, but a line that starts with a directive is never taken for one. */
  private takeRest(tokens: Tokenizer, valueCount: number, options: Parsers): Token[] {
    const rest: Token[] = [];
    for (let next; (next = tokens.peek()) && rest.length < MAX_DIRECTIVE_TOKENS;) {
      const hasValues = rest.length >= valueCount;
      if (this.rowOf(next) && (hasValues || next.startsLine)) break;
      const continues = Object.keys(options).length > 0 && looksLikeOption(next, options);
      if (hasValues && next.startsLine && !continues) break;
      rest.push(tokens.take()!);
    }
    return rest;
  }

  private describeUnknown({ text, quoted }: Token): string {
    const word = text.replace(/[=:].*/, '');
    if (Object.hasOwn(this.table, word.toLowerCase())) {
      return quoted
        ? 'a directive is written without quotes'
        : `expected a space after ${word}, and no "${text[word.length]}"`;
    }
    const near = nearest(word, Object.keys(this.table));
    const advice = near
      ? `did you mean ${near}?`
      : 'docs/configuration.md lists those of the master and of the agent';
    return `unknown directive ${shown(word)}; ${advice}`;
  }
}

function notEmpty<Value>(parse: Parser<Value>): Parser<Value> {
  return (text) => {
    if (text === '') throw new Failure('this value is empty; give one, or remove the directive');
    return parse(text);
  };
}
