export type Cell = string | number | null;

/** Text that a spreadsheet would run as a formula gets an apostrophe in front. */
export function csvLine(cells: readonly Cell[]): string {
  return `${cells.map(csvCell).join(',')}\r\n`;
}

function csvCell(cell: Cell): string {
  if (typeof cell !== 'string') return String(cell ?? '');
  // "-1", the anonymous user, is a plain number to a spreadsheet.
  const isFormula = /^(?:[\t\r\n]|\s*[=+\-@＝＋－＠])/.test(cell) && !/^-\d+$/.test(cell);
  const text = isFormula ? `'${cell}` : cell;
  return /[",;\t\r\n]|^\s|\s$/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}
