import { expect, onTestFinished, test, vi } from 'vitest';
import { indentedJson, print, printJsonArray, printJsonLine } from '../../cli/output.js';

const user = { uid: 'ann\x1b\x9b[2J\u202e' };

async function* pages() {
  yield [user];
  yield [user];
}

test.each([
  ['one value', () => printJsonLine(user), user],
  ['a list', () => printJsonArray(pages()), [user, user]],
  ['a value on several lines', () => print(indentedJson(user)), user],
])('the JSON of %s keeps its value, and has no control character', async (_, printIt, value) => {
  const write = vi.spyOn(process.stdout, 'write').mockReturnValue(true);
  onTestFinished(() => write.mockRestore());
  await printIt();
  const text = write.mock.calls.map(([piece]) => piece).join('');
  expect(text).toMatch(/^[ -~\n]+$/);
  expect(JSON.parse(text)).toEqual(value);
});
