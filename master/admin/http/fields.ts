// What routes take. A name that a route does not know is an error: were it passed over, a misspelt
// `uid` would export everyone's history, or top up a whole unit.
import { canonicalUnit } from '../../../rules/dst.js';
import { Failure } from '../../../shared/failure.js';
import { HttpError } from '../../../shared/net/http.js';
import { parseChoice, parseInteger } from '../../../shared/text/values.js';
import { shown, suggestion } from '../../../shared/text/words.js';
import { parseUid } from '../../../shared/uid.js';

/** Reads one value, which is undefined when absent. It throws a Failure for a bad one. */
export type Field<Value> = (given: unknown) => Value;
export type Fields = Readonly<Record<string, Field<unknown>>>;
export type Values<Taken extends Fields> = { [Name in keyof Taken]: ReturnType<Taken[Name]> };

export function readFields<Taken extends Fields>(
  fields: Taken,
  entries: Iterable<[string, unknown]>,
): Values<Taken> {
  const given = new Map<string, unknown>();
  for (const [name, value] of entries) {
    if (!Object.hasOwn(fields, name)) {
      const known = Object.keys(fields);
      const hint = known.length > 0 ? `; ${suggestion(name, known)}` : '';
      throw new HttpError(400, `this route takes no ${shown(name)}${hint}`);
    }
    if (given.has(name)) throw new HttpError(400, `${name}: it is given twice`);
    given.set(name, value);
  }
  const read = ([name, field]: [string, Field<unknown>]): [string, unknown] => [
    name,
    readField(name, field, given.get(name)),
  ];
  return Object.fromEntries(Object.entries(fields).map(read)) as Values<Taken>;
}

/** A bad value is a 400 that names its field. */
export function readField<Value>(name: string, field: Field<Value>, given: unknown): Value {
  try {
    return field(given ?? undefined);
  } catch (error) {
    throw error instanceof Failure ? new HttpError(400, `${name}: ${error.message}`) : error;
  }
}

/** A required field that is written as text. */
export function parsed<Value>(parse: (text: string) => Value): Field<Value> {
  return (given) => {
    if (given === undefined) throw new Failure('it is missing');
    if (typeof given !== 'string') throw new Failure('expected a string');
    if (given === '') throw new Failure('it is empty');
    return parse(given.toWellFormed());
  };
}

export function optional<Value>(field: Field<Value>): Field<Value | undefined>;
export function optional<Value>(field: Field<Value>, otherwise: NoInfer<Value>): Field<Value>;
export function optional<Value>(field: Field<Value>, otherwise?: Value): Field<Value | undefined> {
  return (given) => (given === undefined ? otherwise : field(given));
}

export function text(maxLength: number): Field<string> {
  return parsed((given) => {
    if (given.length > maxLength) throw new Failure(`it has more than ${maxLength} characters`);
    return given;
  });
}

export function choice<const Word extends string>(words: readonly Word[]): Field<Word> {
  return parsed((given) => parseChoice(given, words));
}

/** How many items are wanted. */
export function limit(usual: number, most: number): Field<number> {
  const count = parsed((given) => parseInteger(given, 'a number of items', 1, most));
  return optional(count, usual);
}

export const unit = parsed(canonicalUnit);

export const uid = parsed(parseUid);

/** The filters that most lists have. */
export const counterFilter = { uid: optional(uid), unit: optional(unit) };
