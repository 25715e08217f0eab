import * as v from 'valibot';
import { canonicalUnit } from '../../../rules/dst.js';
import { Failure } from '../../../shared/failure.js';
import { HttpError } from '../../../shared/net/http.js';
import { parseChoice, parseInteger } from '../../../shared/text/values.js';
import { shown, suggestion } from '../../../shared/text/words.js';
import { parseUid } from '../../../shared/uid.js';

export type Field<Value> = v.GenericSchema<string, Value>;
export type Values<Fields extends v.ObjectEntries> = v.InferOutput<v.ObjectSchema<Fields, ''>>;
export type Clearable<Value> = v.GenericSchema<unknown, Value | null | undefined>;

const keepsNull = new WeakSet<object>();

/**
 * An unknown name is an error. If it were ignored, a misspelt `uid` would export everyone's
 * history, or top up a whole unit.
 */
export function readFields<Fields extends v.ObjectEntries>(
  fields: Fields,
  entries: Iterable<[string, unknown]>,
): Values<Fields> {
  const known = Object.keys(fields);
  const given = new Map<string, unknown>();
  for (const [name, value] of entries) {
    if (!known.includes(name)) {
      const hint = known.length > 0 ? `; ${suggestion(name, known)}` : '';
      throw new HttpError(400, `this route takes no ${shown(name)}${hint}`);
    }
    if (given.has(name)) throw new HttpError(400, `${name}: it is given twice`);
    // A null counts as absent, unless the field can be cleared.
    given.set(name, keepsNull.has(fields[name]!) ? value : (value ?? undefined));
  }
  // Each field's own schema words the error for an absent value.
  const input = Object.fromEntries(known.map((name) => [name, given.get(name)]));
  const result = v.safeParse(v.object(fields), input, { abortEarly: true });
  if (result.success) return result.output;
  throw new HttpError(400, `${v.getDotPath(result.issues[0])}: ${result.issues[0].message}`);
}

const TEXT = v.pipe(
  v.string(({ input }) => (input === undefined ? 'it is missing' : 'expected a string')),
  v.nonEmpty('it is empty'),
  v.transform((given) => given.toWellFormed()),
);

function parsing<Given, Value>(parse: (given: Given) => Value): v.RawTransformAction<Given, Value> {
  return v.rawTransform<Given, Value>(({ dataset, addIssue, NEVER }) => {
    try {
      return parse(dataset.value);
    } catch (error) {
      if (!(error instanceof Failure)) throw error;
      addIssue({ message: error.message });
      return NEVER;
    }
  });
}

/** The parsers of the config and rules files read fields too, so that both word errors alike. */
export function parsed<Value>(parse: (text: string) => Value): Field<Value> {
  return v.pipe(TEXT, parsing(parse));
}

/** Unlike other fields, this one tells a null, which clears a value, from an absence, which keeps it. */
export function clearable<Value>(parse: (given: unknown) => Value): Clearable<Value> {
  const schema = v.nullish(v.pipe(v.unknown(), parsing(parse)));
  keepsNull.add(schema);
  return schema;
}

export function text(maxLength: number): Field<string> {
  return v.pipe(TEXT, v.maxLength(maxLength, `it has more than ${maxLength} characters`));
}

export function choice<const Word extends string>(words: readonly Word[]): Field<Word> {
  return parsed((given) => parseChoice(given, words));
}

export function limit(usual: number, most: number): v.OptionalSchema<Field<number>, string> {
  const count = parsed((given) => parseInteger(given, 'a number of items', 1, most));
  return v.optional(count, String(usual));
}

export const unit = parsed(canonicalUnit);
export const uid = parsed(parseUid);
export const counterFilter = { uid: v.optional(uid), unit: v.optional(unit) };
