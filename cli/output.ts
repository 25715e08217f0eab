import { once } from 'node:events';
import { escapeHtml } from '../shared/text/words.js';

const CONTROL = /[\p{Cc}\p{Bidi_Control}]/gu;
const WRITE_LENGTH = 65_536;

/** Waiting for the reader keeps a long listing from filling the memory. */
export async function print(text: string): Promise<void> {
  if (!process.stdout.write(text)) await once(process.stdout, 'drain');
}

/** Users' text may hold control characters, which a terminal would act on. */
export function printable(text: string): string {
  return text.replace(CONTROL, (c) => `\\u{${c.charCodeAt(0).toString(16)}}`);
}

export function printableHtml(text: string): string {
  return escapeHtml(printable(text));
}

/** JSON itself escapes only some control characters. The value that a program reads is the same. */
export function printableJson(value: unknown): string {
  return JSON.stringify(value).replace(CONTROL, jsonEscape);
}

/** This is `printableJson` over several lines. */
export function indentedJson(value: unknown): string {
  return JSON.stringify(value, null, 2).replace(CONTROL, (c) => (c === '\n' ? c : jsonEscape(c)));
}

function jsonEscape(c: string): string {
  return `\\u${c.charCodeAt(0).toString(16).padStart(4, '0')}`;
}

/** Many small pieces are joined, as each write to a file or pipe is a system call. */
export async function printAll(pieces: Iterable<string>): Promise<void> {
  let text = '';
  for (const piece of pieces) {
    text += piece;
    if (text.length < WRITE_LENGTH) continue;
    await print(text);
    text = '';
  }
  await print(text);
}

export function printLines(lines: readonly string[]): Promise<void> {
  return print(lines.map((line) => `${printable(line)}\n`).join(''));
}

export function printJsonLine(value: unknown): Promise<void> {
  return print(`${printableJson(value)}\n`);
}

export function warn(text: string): void {
  console.error(`warning: ${printable(text)}`);
}

/** The word is quoted if need be, so that a printed command can be pasted into a shell. */
export function shellWord(word: string): string {
  return /^[\w./:@+-]+$/.test(word) ? word : `'${word.replaceAll("'", `'\\''`)}'`;
}

/** A column never narrows from one call to the next, so that the pages of a table line up. */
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

/** All pages make one JSON array, with one item on each line. */
export async function printJsonArray(pages: AsyncIterable<readonly unknown[]>): Promise<void> {
  let opening = '[';
  for await (const page of pages) {
    if (page.length === 0) continue;
    await print(opening + page.map(printableJson).join(',\n '));
    opening = ',\n ';
  }
  await print(opening === '[' ? '[]\n' : ']\n');
}

/** The sentence `none` is printed in place of a table without rows. */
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
