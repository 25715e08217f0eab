/** The text is that of a file or a pipe. Blank lines after the password are dropped, but no space. */
export function passwordIn(text: string): string {
  const lineEnd = /[\r\n]/g;
  lineEnd.lastIndex = text.trimEnd().length;
  return text.slice(0, lineEnd.exec(text)?.index);
}

/** On Windows, `echo secret > file` writes the space too. */
export function warningsAboutPassword(password: string, source: string): string[] {
  if (password === '') return [`${source}: warning: it holds no password`];
  if (password === password.trim()) return [];
  return [`${source}: warning: the space before or after the password is part of it`];
}
