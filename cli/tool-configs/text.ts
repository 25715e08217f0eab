/** Parts that are false or undefined are left out, so that a line can have a condition. */
export function lines(...parts: (string | false | undefined)[]): string {
  return parts.filter((part) => typeof part === 'string').join('\n');
}

export function block(opening: string, ...parts: (string | false | undefined)[]): string {
  return `${opening} {\n${lines(...parts).replace(/^(?=.)/gm, '    ')}\n}`;
}
