export type Cell = string | number | null;

/** A spreadsheet saves this in place of a formula that failed, or of a value too wide to show. */
export const CELL_ERROR = /^#(NAME\?|VALUE!|REF!|N\/A|DIV\/0!|NUM!|#+)$/;

/** Text that a spreadsheet would run as a formula gets an apostrophe in front. */
export function csvLine(cells: readonly Cell[]): string {
  return `${cells.map(csvCell).join(',')}\r\n`;
}

/** The text is a formula behind one or more apostrophes. */
export function isEscapedFormula(text: string): boolean {
  return text.startsWith("'") && looksLikeFormula(text.replace(/^'+/, ''));
}

function looksLikeFormula(text: string): boolean {
  // "-1", the anonymous user, is a plain number to a spreadsheet.
  return /^(?:[\t\r\n]|\s*[=+\-@＝＋－＠])/.test(text) && !/^-\d+$/.test(text);
}

function csvCell(cell: Cell): string {
  if (typeof cell !== 'string') return String(cell ?? '');
  const text = looksLikeFormula(cell) ? `'${cell}` : cell;
  return /[",;\t\r\n]|^\s|\s$/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}
