// This file turns the bytes of a CSV or TSV file into rows of text. No message quotes a row, as any
// cell of a misread row could be a password.
import { isUtf8 } from 'node:buffer';
import { CsvError, parse } from 'csv-parse/sync';
import { isEscapedFormula } from '../../../../shared/csv.js';
import { SourceErrors } from '../../../../shared/text/problems.js';
import { decodeText } from '../../../../shared/text/read.js';
import { counted, shown, suggestion } from '../../../../shared/text/words.js';
import { COLUMNS, type Column } from '../columns.js';
import { addError, type ImportProblems } from './problems.js';

const MAX_IMPORT_ROWS = 200_000;
const MAX_LINES_ABOVE_HEADER = 50;
const MAX_HEADER_LENGTH = 4096;
const DELIMITERS = [',', ';', '\t', '|'];
const TOTAL_TITLE = /^((grand |sub)?totals?|totale|sum(me)?|gesamt|итого|合计):?$/i;
const LINE_END = /\r\n|[\r\n]/g;
/** These columns keep the spaces that are inside their quotes. */
const VERBATIM: readonly (Column | undefined)[] = ['note', 'password'];

/** A row leaves out its empty cells. */
export interface Row {
  readonly line: number;
  readonly cells: Partial<Record<Column, string>>;
}

interface Header {
  readonly line: number;
  readonly delimiter: string;
  readonly titles: readonly string[];
}

export function readTable(
  bytes: Buffer,
  encoding: string | undefined,
  problems: ImportProblems,
): Row[] {
  const text = decode(bytes, encoding, problems)?.replace(LINE_END, '\n');
  if (text === undefined) return [];
  const top = text.split('\n', MAX_LINES_ABOVE_HEADER + 1);
  const header = findHeader(top);
  if (!header) {
    const message = text.trim()
      ? 'found no header; expected a row of field names such as name,plan,expires_at, with name among them'
      : 'the file is empty';
    addError(problems, { line: 1, column: null, message });
    return [];
  }
  const columns = readColumns(header, problems);
  if (problems.errorCount > 0) return [];
  const skipped = top
    .slice(0, header.line - 1)
    .filter((line) => /^(?!"?sep=).*[^\s,;|"]/i.test(line));
  if (skipped.length > 0) {
    problems.warnings.push(`skipped ${counted(skipped.length, 'line')} above the header`);
  }
  const body = text.slice(top.slice(0, header.line).join('\n').length + 1);
  const rows = readRows(body, header, columns, problems);
  if (rows.length > 1 && isTotal(rows.at(-1)!)) {
    const message =
      'this last row looks like a total; remove it, or move it up if it is an account';
    addError(problems, { line: rows.pop()!.line, column: null, message });
  }
  return rows;
}

/** A row of an export always says whether its account is suspended, so it is never taken for a total. */
function isTotal({ cells: { name = '', plan, password, suspended } }: Row): boolean {
  return TOTAL_TITLE.test(name) && !plan && !password && !suspended;
}

/** A code page cannot be told from the bytes, so it is asked for. Unicode can, and always wins. */
function decode(
  bytes: Buffer,
  encoding: string | undefined,
  problems: ImportProblems,
): string | undefined {
  const fail = (line: number, message: string): undefined =>
    void addError(problems, { line, column: null, message });
  if (/^(504b0304|d0cf11e0)$/.test(bytes.toString('hex', 0, 4))) {
    return fail(1, 'this is a workbook; save its sheet as CSV');
  }
  try {
    return decodeText(bytes, '');
  } catch (error) {
    if (!(error instanceof SourceErrors)) throw error;
    const [, line = '1', cause = ''] = /^:(\d+):\d+: (.*)/.exec(error.lines[0]!) ?? [];
    if (bytes.includes(0)) return fail(Number(line), cause);
    const mixed = bytes
      .toString('latin1')
      .split(/[\r\n]/)
      .some(
        (one) =>
          /[\xe0-\xef][\x80-\xbf]{2}|\xc3[\x80-\xbf]/.test(one) &&
          isUtf8(Buffer.from(one, 'latin1')),
      );
    if (!encoding) {
      problems.ask = 'encoding';
      const advice =
        'save it as UTF-8, or name its encoding, such as windows-1252 (western Europe), windows-1251 (Cyrillic) or gbk';
      return fail(Number(line), `the file is not in UTF-8; ${advice}`);
    }
    if (mixed) problems.warnings.push(`some lines look like UTF-8, but were read as ${encoding}`);
    try {
      // Without `stream`, some releases of Node read windows-1252 as Latin-1, and lose the euro sign.
      const decoder = new TextDecoder(encoding, { fatal: true });
      return decoder.decode(bytes, { stream: true }) + decoder.decode();
    } catch {
      problems.ask = 'encoding';
      return fail(Number(line), `the file is not in ${encoding}`);
    }
  }
}

/** The header is the line with a `name` that has the most field names, by any delimiter. */
function findHeader(lines: readonly string[]): Header | undefined {
  let best: (Header & { known: number }) | undefined;
  for (const [index, line] of lines.entries()) {
    if (line.length > MAX_HEADER_LENGTH) continue;
    for (const delimiter of DELIMITERS) {
      const options = { delimiter, trim: true, relax_quotes: true, skip_records_with_error: true };
      const [titles = []] = parse(line, options);
      const known = new Set(titles.flatMap((title) => columnOf(title) ?? []));
      if (known.has('name') && known.size > (best?.known ?? 0)) {
        best = { line: index + 1, delimiter, titles, known: known.size };
      }
    }
  }
  return best;
}

function fieldName(title: string): string {
  return trimmed(title)
    .toLowerCase()
    .replace(/[\s-]+/g, '_');
}

function columnOf(title: string): Column | undefined {
  const name = fieldName(title);
  return COLUMNS.find((column) => column === name);
}

/** An unknown column is an error. If it were skipped, a misspelt limit would mean no limit. */
function readColumns({ line, titles }: Header, problems: ImportProblems): (Column | undefined)[] {
  const columns = titles.map(columnOf);
  for (const [place, column] of columns.entries()) {
    const title = trimmed(titles[place]!);
    if (column && columns.indexOf(column) < place) {
      addError(problems, { line, column, message: 'the header has this column twice' });
    } else if (!column && title) {
      const message = `unknown column ${shown(title)}; ${suggestion(fieldName(title), COLUMNS)}`;
      addError(problems, { line, column: null, message });
    }
  }
  return columns;
}

function readRows(
  body: string,
  { line: headerLine, delimiter }: Header,
  columns: readonly (Column | undefined)[],
  problems: ImportProblems,
): Row[] {
  const rows: Row[] = [];
  const fail = (message: string): void => addError(problems, { line, column: null, message });
  let line = headerLine + 1;
  const take = (record: string[]): null => {
    const row: Row = { line, cells: {} };
    let stray = false;
    for (const [place, written] of record.entries()) {
      const column = columns[place];
      const text = trimmed(written) && (VERBATIM.includes(column) ? written : trimmed(written));
      if (text && column) row.cells[column] = column === 'password' ? text : unescaped(text);
      else if (text) stray = true;
    }
    const filled = Object.entries(row.cells);
    const repeatsHeader =
      filled.length > 1 && filled.every(([column, text]) => columnOf(text) === column);
    if (stray) {
      const mark = JSON.stringify(delimiter);
      fail(`this row has a cell with no column in the header; a cell with ${mark} needs quotes`);
    } else if (filled.length > 0 && !repeatsHeader) {
      if (record.length > columns.findLastIndex(Boolean) || filled.length > 1) rows.push(row);
      else
        fail('this row has one cell, unlike the header; if it is a comment or a total, remove it');
    }
    if (rows.length > MAX_IMPORT_ROWS) throw new RangeError();
    for (const cell of record) if (cell.includes('\n')) line += cell.split('\n').length - 1;
    line++;
    return null;
  };
  try {
    const lenient = { trim: true, relax_quotes: true, relax_column_count: true };
    parse(body, { delimiter, record_delimiter: '\n', ...lenient, on_record: take });
  } catch (error) {
    if (error instanceof CsvError) {
      fail(
        'a quote in this row is not closed, or has text after it; inside quotes, write it as ""',
      );
    } else if (rows.length > MAX_IMPORT_ROWS) {
      fail(`one import takes at most ${MAX_IMPORT_ROWS} rows; split the file`);
      return [];
    } else throw error;
  }
  return rows;
}

function trimmed(text: string): string {
  return text.trim().replace(/^\u200b+|\u200b+$/g, '');
}

/** An export puts an apostrophe before a formula, and people write ="007" to keep the zeros. */
function unescaped(text: string): string {
  if (text.startsWith('="')) return /^="([^"]*)"$/.exec(text)?.[1] ?? text;
  return isEscapedFormula(text) ? text.slice(1) : text;
}
