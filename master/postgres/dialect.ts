// The ledger's SQL is written for SQLite, and keeps to what PostgreSQL has too, except for the forms
// below and the functions that `schema.ts` defines. The store's tests run every statement on both.
import type { Values } from '../../shared/sql.js';

const REWRITES: [RegExp, string][] = [
  [/ (INDEXED BY \w+|NOT INDEXED)/g, ''],
  [/\bINSERT OR FAIL\b/g, 'INSERT'],
  [/\bifnull\(/g, 'coalesce('],
  [/\b0x10ffff\b/g, '1114111'],
  [/\bchar\(/g, 'chr('],
  [/\bLIKE\b/g, 'ILIKE'],
  [/(?<![@\w])window\b/g, '"window"'],
  // PostgreSQL folds a name without quotes to lower case.
  [/\bAS ([a-z]+[A-Z]\w*)/g, 'AS "$1"'],
  [
    /^DELETE FROM (\w+) (.* LIMIT \?)$/s,
    'DELETE FROM $1 WHERE ctid = ANY (ARRAY(SELECT ctid FROM $1 $2))',
  ],
];

/** This finds text in quotes, a parameter that is a JSON list, and any other parameter. */
const TOKEN = /'[^']*'|\(SELECT value FROM json_each\((\?|@\w+)\)\)|\?|@\w+/g;

type Piece = string | { readonly name: string | undefined; readonly isList: boolean };

/** The result gives the statement with its values in place, so that many fit one round trip. */
export function translate(sqliteText: string): (values: readonly unknown[]) => string {
  const text = REWRITES.reduce(
    (each, [form, replacement]) => each.replace(form, replacement),
    sqliteText,
  );
  const pieces: Piece[] = [];
  let end = 0;
  for (const { 0: token, 1: list, index } of text.matchAll(TOKEN)) {
    if (token.startsWith("'")) continue;
    const parameter = list ?? token;
    pieces.push(text.slice(end, index), {
      name: parameter === '?' ? undefined : parameter.slice(1),
      isList: !!list,
    });
    end = index + token.length;
  }
  pieces.push(text.slice(end));
  return (values) => {
    const flat = values.flat();
    const named = flat.find((value) => typeof value === 'object' && value) as Record<
      string,
      unknown
    >;
    const positional = named ? flat.filter((value) => value !== named) : flat;
    let next = 0;
    let filled = '';
    for (const piece of pieces) {
      if (typeof piece === 'string') filled += piece;
      else {
        const value = piece.name === undefined ? positional[next++] : named[piece.name];
        filled += piece.isList
          ? listOf(JSON.parse(value as string) as unknown[])
          : literalOf(value);
      }
    }
    return filled;
  };
}

function listOf(values: readonly unknown[]): string {
  return `(${values.map(literalOf).join(', ') || 'NULL'})`;
}

/**
 * PostgreSQL's text cannot hold U+0000, which a UID may. So U+0000 is stored as U+0001 U+0003, and
 * U+0001 as U+0001 U+0004, which keeps their order.
 */
function storedText(text: string): string {
  return text.replaceAll('\x01', '\x01\x04').replaceAll('\0', '\x01\x03');
}

export function literalOf(value: unknown): string {
  if (value === null || value === undefined) return 'NULL';
  if (typeof value === 'number') {
    if (!Number.isFinite(value)) return `'${value}'::numeric`;
    return value < 0 ? `(${value})` : String(value);
  }
  if (typeof value !== 'string') throw new TypeError(`a ${typeof value} cannot be stored`);
  return quoted(storedText(value));
}

function quoted(stored: string): string {
  const text = stored.replaceAll("'", "''");
  return text.includes('\\') ? `E'${text.replaceAll('\\', '\\\\')}'` : `'${text}'`;
}

/** This is an array as the value of a parameter. */
export function arrayText(values: Values): string {
  const items = values.map((value) => {
    if (typeof value !== 'string') return value ?? 'NULL';
    return `"${/["\\]/.test(value) ? value.replace(/["\\]/g, '\\$&') : value}"`;
  });
  return storedText(`{${items.join()}}`);
}

/**
 * PostgreSQL reads an array that is one literal several times faster than a list of values. That is
 * not so for JSON, where every quote would have to be escaped twice.
 */
export function arrayOf(values: Values): string {
  const [first] = values;
  if (typeof first === 'string' && first.startsWith('{"'))
    return `ARRAY[${values.map(literalOf).join()}]::text[]`;
  const type = values.some((value) => typeof value === 'string') ? 'text' : 'numeric';
  return `${quoted(arrayText(values))}::${type}[]`;
}
