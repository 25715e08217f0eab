import { once } from 'node:events';

/** Writes to standard output no faster than it is read. */
export async function print(text: string): Promise<void> {
  if (!process.stdout.write(text)) await once(process.stdout, 'drain');
}

/** Users' text with nothing in it that a terminal would act on. */
export function printable(text: string): string {
  return text.replace(/[\p{Cc}\p{Bidi_Control}]/gu, (c) => `\\u{${c.charCodeAt(0).toString(16)}}`);
}

/** Prints lines that may hold users' text. */
export function printLines(lines: readonly string[]): Promise<void> {
  return print(lines.map((line) => `${printable(line)}\n`).join(''));
}

/** Text as one word of a command that can be pasted into a shell. */
export function shellWord(word: string): string {
  return /^[\w./@+-]+$/.test(word) ? word : `'${word.replaceAll("'", `'\\''`)}'`;
}

/** Aligned columns. Each call gives lines; a column never narrows, so pages line up. */
export function tableWriter(): (rows: readonly (readonly string[])[]) => string {
  const widths: number[] = [];
  return (rows) => {
    const cells = rows.map((row) => row.map(printable));
    for (const row of cells)
      row.forEach((c, i) => (widths[i] = Math.max(widths[i] ?? 0, c.length)));
    const line = (row: string[]): string => row.map((c, i) => c.padEnd(widths[i]!)).join('  ');
    return cells.map((row) => `${line(row).trimEnd()}\n`).join('');
  };
}

/** Prints pages as one JSON array, an item a line. */
export async function printJsonArray(pages: AsyncIterable<readonly unknown[]>): Promise<void> {
  let opening = '[';
  for await (const page of pages) {
    if (page.length === 0) continue;
    await print(opening + page.map((item) => JSON.stringify(item)).join(',\n '));
    opening = ',\n ';
  }
  await print(opening === '[' ? '[]\n' : ']\n');
}

/** Prints pages as one table, or the sentence `none` if they hold nothing. */
export async function printTable<Item>(
  pages: AsyncIterable<readonly Item[]>,
  titles: readonly string[],
  cellsOf: (item: Item) => string[],
  none: string,
): Promise<void> {
  const table = tableWriter();
  const head = [titles];
  for await (const page of pages) {
    if (page.length > 0) await print(table([...head.splice(0), ...page.map(cellsOf)]));
  }
  if (head.length > 0) await print(`${none}\n`);
}
