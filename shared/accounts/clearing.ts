/** In these fields the word could be meant as it stands. */
const FREE_TEXT = ['uids', 'plan', 'pool', 'note', 'password'];

/** An option or a spreadsheet's cell has only text, so the word `null` stands for JSON's null. */
export function isClearing(field: string, value: unknown): boolean {
  return value === 'null' && !FREE_TEXT.includes(field);
}
