// This file reads each row's cells as the API reads its fields, and finds what needs no ledger.
import { isClearing } from '../../../../shared/accounts/clearing.js';
import { LIMITS } from '../../../../shared/accounts/counters.js';
import { canonicalUid } from '../../../../shared/uid.js';
import { Failure } from '../../../../shared/failure.js';
import { HttpError } from '../../../../shared/net/http.js';
import { counted, shown } from '../../../../shared/text/words.js';
import { COLUMNS, TERM_COLUMNS, type Column } from '../columns.js';
import { parseSpacedSize, readAccountInput, type AccountInput } from '../fields.js';
import { endOfDate, parseExpiry, parseLengthMs } from '../lengths.js';
import { addError, type ImportProblems } from './problems.js';
import type { Row } from './table.js';

/** A limit below this, with no unit, was most likely meant in gigabytes. */
const LEAST_LIKELY_BYTES = 10_000;

/** These come from the columns that say where a term stands. Times are milliseconds. */
export interface TermInput {
  starts_at?: number;
  renews_at?: number[];
  length?: number;
  used?: number;
  used_month?: number;
  topped_up?: number;
  topped_up_month?: number;
}

export interface AccountRow {
  readonly line: number;
  readonly name: string;
  readonly input: AccountInput;
  readonly term: TermInput | undefined;
  passwordHash?: string;
}

export function readAccountRows(
  rows: readonly Row[],
  timezone: string,
  problems: ImportProblems,
): AccountRow[] {
  const lines = new Map<string, number>();
  const timeOf = (text: string): number => startOf(text, timezone);
  const readTerm = (column: keyof TermInput, text: string): number | number[] => {
    if (column === 'renews_at') return text.split(/\s+/).map(timeOf);
    if (column === 'starts_at') return timeOf(text);
    return column === 'length' ? parseLengthMs(text) : parseBytes(text);
  };
  const found: AccountRow[] = [];
  for (const { line, cells } of rows) {
    const fail = (column: Column, message: string): void =>
      addError(problems, { line, column, message });
    const name = canonicalUid(cells.name) ?? cells.name!;
    const first = lines.get(name);
    if (!cells.name) fail('name', 'it is missing');
    else if (first) fail('name', `${shown(name)} is on line ${first} too`);
    else lines.set(name, line);

    let term: Record<string, unknown> | undefined;
    const fields: [string, unknown][] = [];
    for (const [column, text] of Object.entries(cells)) {
      const ofTerm = TERM_COLUMNS.find((one) => one === column);
      try {
        if (ofTerm) (term ??= {})[ofTerm] = readTerm(ofTerm, text);
        else if (column !== 'name') fields.push([column, valueOf(column, text)]);
      } catch (error) {
        if (!(error instanceof Failure)) throw error;
        fail(column as Column, error.message);
      }
    }
    const input = readEveryField(fields, line, problems);
    if (cells.name && !first) found.push({ line, name, input, term });
  }
  warnOfSmallLimits(rows, problems);
  const decomposed = found.find(({ name }) => name !== name.normalize());
  if (decomposed) {
    problems.warnings.push(
      `the name on line ${decomposed.line} has an accent as a character of its own, so a login that is typed will not match it`,
    );
  }
  return found;
}

/** The API's errors start with the name of the field. The result is that column, if it is one. */
export function addFieldError(
  problems: ImportProblems,
  line: number,
  error: unknown,
): Column | null {
  if (!(error instanceof HttpError)) throw error;
  const column = COLUMNS.find((one) => error.message.startsWith(`${one}: `)) ?? null;
  addError(problems, {
    line,
    column,
    message: error.message.slice(column ? column.length + 2 : 0),
  });
  return column;
}

/** Bad fields are reported and left out, so that the row's name still serves as a pool. */
function readEveryField(
  fields: [string, unknown][],
  line: number,
  problems: ImportProblems,
): AccountInput {
  try {
    return readAccountInput(fields);
  } catch (error) {
    const bad = addFieldError(problems, line, error);
    return bad
      ? readEveryField(
          fields.filter(([column]) => column !== bad),
          line,
          problems,
        )
      : {};
  }
}

function valueOf(column: string, text: string): unknown {
  if (isClearing(column, text)) return null;
  if (column !== 'uids' || !text.startsWith('["')) return text;
  try {
    return JSON.parse(text);
  } catch {
    throw new Failure('expected UIDs with spaces between them, or a JSON list');
  }
}

function parseBytes(text: string): number {
  const bytes = text === '-' ? 0 : parseSpacedSize(text);
  if (bytes < Infinity) return bytes;
  throw new Failure(`${shown(text)} is not an amount of traffic; expected one like 1.5 GB`);
}

/** A date without a time stands for the start of that day. */
function startOf(text: string, timezone: string): number {
  const expiry = /^\d{4}-/.test(text) && parseExpiry(text);
  if (typeof expiry !== 'object' || !('date' in expiry)) {
    throw new Failure(
      `${shown(text)} is not a date; expected one like 2027-01-31 or 2027-01-31T09:30`,
    );
  }
  return endOfDate(expiry.date.includes('T') ? expiry.date : `${expiry.date}T00:00`, timezone);
}

function warnOfSmallLimits(rows: readonly Row[], problems: ImportProblems): void {
  const small = rows.filter(({ cells }) =>
    LIMITS.some(
      (column) => /^\d+$/.test(cells[column] ?? '') && Number(cells[column]) < LEAST_LIKELY_BYTES,
    ),
  );
  if (small.length === 0) return;
  problems.warnings.push(
    `a limit without a unit is in bytes, and 0 allows nothing: ${counted(small.length, 'row')} from line ` +
      `${small[0]!.line} on may need a unit, as in 100 GB, or the word unlimited`,
  );
}
