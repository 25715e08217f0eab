// Spreadsheets write numbers and dates in many ways. This file rewrites them as the API takes them,
// and leaves any other text for the API's own checks.
import { DateTime } from 'luxon';
import { CELL_ERROR } from '../../../../shared/csv.js';
import { Failure } from '../../../../shared/failure.js';
import { shown } from '../../../../shared/text/words.js';
import { SIZE_COLUMNS, type Column } from '../columns.js';
import { addError, type ImportProblems, type ReadOptions } from './problems.js';
import type { Row } from './table.js';

const DATE_COLUMNS = ['starts_at', 'expires_at'] as const;
const INTEGER_COLUMNS = ['reset_day', 'cycle_days', 'zone', 'exhausted'] as const;

const SIZE = /^([\d.,](?:[\d.,'’\s]*\d)?)\s*([kmgt]i?b?|b|bytes?)?$/i;
const ROUNDED_NUMBER = /^\d([.,]\d+)?E\+?\d+$/i;
const CLOCK =
  /(?:,?\s+|T)(\d\d?):(\d\d)(:\d\d(?:\.\d+)?)?\s*(?:([ap])\.?m\.?)?\s*(Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?$/i;
const YEAR_FIRST = /^(\d{4})([-/.])(\d\d?)\2(\d\d?)$|^(20\d\d)(\d\d)(\d\d)$/;
const YEAR_LAST = /^(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)$/;
const WITH_MONTH_NAME = ['d MMM yyyy', 'd MMMM yyyy', 'MMM d yyyy', 'MMMM d yyyy', 'd MMM yy'];

/** The text can be read in two ways, and an option chooses one. */
class Ambiguous extends Failure {
  constructor(
    readonly option: keyof ReadOptions,
    message: string,
  ) {
    super(message);
  }
}

/** The rows are changed in place. A cell that has an error is removed. */
export function respell(
  rows: readonly Row[],
  options: ReadOptions,
  problems: ImportProblems,
): void {
  const textsOf = (columns: readonly Column[]): string[] =>
    rows.flatMap(({ cells }) => columns.flatMap((column) => cells[column] ?? []));
  const decimal = options.decimal ?? soleValue(textsOf(SIZE_COLUMNS).map(decimalShownBy));
  const shownOrder = soleValue(textsOf(DATE_COLUMNS).map(orderShownBy));
  if (shownOrder && !options.dates) {
    const order = shownOrder === 'dmy' ? 'day/month/year' : 'month/day/year';
    problems.warnings.push(`dates were read as ${order}, as some of them fit no other order`);
  }
  const readers: [readonly Column[], (text: string) => string][] = [
    [['name', 'uids', 'plan', 'pool', 'password'], intactText],
    [SIZE_COLUMNS, (text) => sizeOf(text, decimal)],
    [DATE_COLUMNS, (text) => dateOf(text, options.dates, shownOrder)],
    [INTEGER_COLUMNS, (text) => text.replace(/^(\d+)[.,]00?$/, '$1')],
  ];
  for (const { line, cells } of rows) {
    for (const [columns, read] of readers) {
      for (const column of columns) {
        try {
          if (cells[column] !== undefined) cells[column] = read(cells[column]);
        } catch (error) {
          if (!(error instanceof Failure)) throw error;
          if (error instanceof Ambiguous) problems.ask ??= error.option;
          addError(problems, { line, column, message: error.message });
          delete cells[column];
        }
      }
    }
  }
}

function soleValue<Value>(values: readonly (Value | undefined)[]): Value | undefined {
  const distinct = [...new Set(values)].filter((value) => value !== undefined);
  return distinct.length === 1 ? distinct[0] : undefined;
}

/** The message leaves the text out, as it may be what remains of a password. */
function intactText(text: string): string {
  if (!/^\d[.,]\d+E\+\d\d$/.test(text) && !CELL_ERROR.test(text)) return text;
  throw new Failure(
    'a spreadsheet has read this text as a number or a formula; format its column as text',
  );
}

/** These are the decimal marks with which a number is well formed, and its value with each. */
function readingsOf(number: string): Partial<Record<'point' | 'comma', string>> {
  const read = (mark: string, other: string): string | undefined => {
    const [whole = '', fraction = '', extra] = number.split(mark);
    const groups = whole.replaceAll(other, ' ').replace(/['’\s]/g, ' ');
    const isWhole = /^(\d*|[1-9]\d{0,2}( \d{3})+|[1-9]\d?( \d\d)+ \d{3})$/.test(groups);
    if (!isWhole || !/^\d*$/.test(fraction) || extra !== undefined) return undefined;
    return `${groups.replaceAll(' ', '') || 0}.${fraction}`.replace(/\.0*$/, '');
  };
  return { point: read('.', ','), comma: read(',', '.') };
}

function decimalShownBy(text: string): ReadOptions['decimal'] {
  const number = /[.,]/.test(text) && SIZE.exec(text)?.[1];
  const { point, comma } = number ? readingsOf(number) : {};
  if (!point === !comma) return undefined;
  return point ? 'point' : 'comma';
}

function sizeOf(text: string, decimal: ReadOptions['decimal']): string {
  if (/^\d+$/.test(text)) return text;
  if (CELL_ERROR.test(text))
    throw new Failure(`${shown(text)} is a spreadsheet's error, and no size`);
  if (ROUNDED_NUMBER.test(text)) {
    throw new Failure(`a spreadsheet has rounded ${shown(text)}; write a size such as 100 GB`);
  }
  const [, number, written = ''] = SIZE.exec(text) ?? [];
  if (!number) return text;
  const unit = written.replace(/^bytes?$/i, 'b');
  const readings = readingsOf(number);
  const { point, comma } = readings;
  if (!point || !comma || point === comma) return point || comma ? (point ?? comma) + unit : text;
  if (decimal) return readings[decimal]! + unit;
  throw new Ambiguous(
    'decimal',
    `${shown(text)} is ${point}${unit} with a decimal point, and ${comma}${unit} with a decimal comma`,
  );
}

function orderShownBy(text: string): ReadOptions['dates'] {
  const [, first, , second, year] = YEAR_LAST.exec(text.replace(CLOCK, '')) ?? [];
  if (year?.length !== 4 || Number(first) > 12 === Number(second) > 12) return undefined;
  return Number(first) > 12 ? 'dmy' : 'mdy';
}

function dateOf(text: string, given: ReadOptions['dates'], inferred: ReadOptions['dates']): string {
  // Other tools store Unix seconds or milliseconds.
  if (/^(\d{10}|\d{13})$/.test(text)) return new Date(Number(text.padEnd(13, '0'))).toISOString();
  const day = dayOf(text.replace(CLOCK, ''), given, inferred);
  if (!day) {
    if (!/^-?[\d.,]+$/.test(text)) return text.replace(/^(\d+)\s*days?$/i, '$1d');
    throw new Failure(
      `${shown(text)} is a number; expected a date such as 2027-01-31, a length such as 30d, or never`,
    );
  }
  const [, hours, minutes, seconds = ':00', half, zone = ''] = CLOCK.exec(text) ?? [];
  if (!hours) return day;
  const hour = half ? (Number(hours) % 12) + (/p/i.test(half) ? 12 : 0) : hours;
  return `${day}T${twoDigits(hour)}:${minutes}${seconds}${zone.replace(/^[a-z]+$/i, 'Z')}`;
}

function dayOf(
  text: string,
  given: ReadOptions['dates'],
  inferred: ReadOptions['dates'],
): string | undefined {
  const iso = (year = '', month = '', day = ''): string =>
    `${year.padStart(4, '20')}-${twoDigits(month)}-${twoDigits(day)}`;
  const yearFirst = YEAR_FIRST.exec(text);
  if (yearFirst) return iso(...yearFirst.slice(1).filter((part) => /\d/.test(part ?? '')));
  const [, first, , second, year] = YEAR_LAST.exec(text) ?? [];
  if (!year) return /[a-z]{3}/i.test(text) && /\d/.test(text) ? dayByMonthName(text) : undefined;
  const [dmy, mdy] = [iso(year, second, first), iso(year, first, second)];
  // With a short year, 27/01/31 could also start with the year.
  const order = given ?? (year.length === 4 ? (dmy === mdy ? 'dmy' : inferred) : undefined);
  if (order) return order === 'dmy' ? dmy : mdy;
  const cause =
    Number(first) <= 12 && Number(second) <= 12 && dmy !== mdy
      ? `is ${dmy} with the day first, and ${mdy} with the month first`
      : year.length === 4
        ? 'has another order of day and month than other dates in the file'
        : 'does not show which number is the year';
  throw new Ambiguous('dates', `${shown(text)} ${cause}`);
}

function dayByMonthName(text: string): string | undefined {
  const words = text.replace(/[-\s.,/]+/g, ' ');
  for (const format of WITH_MONTH_NAME) {
    const date = DateTime.fromFormat(words, format, { locale: 'en-US', zone: 'utc' });
    if (date.isValid) return date.toISODate();
  }
  return undefined;
}

function twoDigits(number: string | number): string {
  return String(number).padStart(2, '0');
}
