import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { MAX_PROBLEMS, Problems } from '../../../shared/text/problems.js';
import { asToken, MAX_TOKEN_LENGTH, Tokenizer } from '../../../shared/text/tokenizer.js';

function scan(source: string | Buffer) {
  const errors = new Problems('f');
  const tokenizer = new Tokenizer(source, errors);
  const tokens = [];
  for (let token; (token = tokenizer.take());) tokens.push(token);
  return { tokens, texts: tokens.map((token) => token.text), errors: errors.lines() };
}

describe('the tokenizer', () => {
  test('reads a large file in pieces as it reads it whole', () => {
    const bit = fc.constantFrom('a', '用', ' ', '\n', '\r\n', '\r', '/*', '*/', '#', '"', '\n\n');
    const stretch = fc.array(bit, { maxLength: 12 }).map((bits) => bits.join(''));
    // The first piece ends at the first line end after the padding.
    const property = fc.property(stretch, stretch, (before, after) => {
      const text = `${before}${' '.repeat(32 * 1024)}${after}`.repeat(3);
      expect(scan(Buffer.from(text))).toEqual(scan(text));
    });
    fc.assert(property, { seed: 5, numRuns: 300 });
  });

  test.each([
    ['a # b\nc // d\ne /* f\ng */ h', ['a', 'c', 'e', 'h']],
    ['http://host example.com/* a#b', ['http://host', 'example.com/*', 'a#b']],
    ['/**/a /*/ b */c', ['a', 'c']],
    ['"ann lee" "#7" "" "a""b"', ['ann lee', '#7', '', 'a"b']],
    ['users="my dir/users" "a"# b', ['users=my dir/users', 'a']],
    ["o'brien o’brien CORP\\ann 用户", ["o'brien", 'o’brien', 'CORP\\ann', '用户']],
    ['a\u00a0b\u3000c\u200bd\u2028e', ['a', 'b', 'c', 'd', 'e']],
    ['# “curly” and "open in a comment', []],
  ])('reads %j', (source, texts) => {
    expect(scan(source)).toMatchObject({ texts, errors: [] });
  });

  test('counts lines and columns across every line end and comment', () => {
    const { tokens } = scan('a b\r\n  c\rd /*\n*/ e\n\nf');
    expect(tokens.map(({ line, column }) => `${line}:${column}`).join(' ')).toBe(
      '1:1 1:3 2:3 3:1 4:4 6:1',
    );
  });

  test.each([
    ['a\n /* b', /^f:2:2: .*comment is never closed/],
    ['a "b\nc', /^f:1:3: .*quote is never closed/],
    ['“ann”', /^f:1:1: curly/],
    ["'ann'", /^f:1:1: .*single quotes/],
    ['a"b"c', /^f:1:1: .*middle of a word/],
    ['an\u00adn', /^f:1:1: .*U\+00AD/],
    ['\u202eann', /^f:1:1: .*U\+202E/],
    ['x'.repeat(MAX_TOKEN_LENGTH + 1), /^f:1:1: .*limit of 4096/],
  ])('names the cause in case %#', (source, message) => {
    expect(scan(source).errors).toEqual([expect.stringMatching(message)]);
  });

  test('keeps a bounded number of errors, and counts the rest', () => {
    const { errors } = scan('"\n'.repeat(MAX_PROBLEMS + 7));
    expect(errors.slice(MAX_PROBLEMS)).toEqual(['f: and 7 more errors']);
  });

  test('reads back any words, whatever separates them', () => {
    const word = fc.string({ unit: fc.constantFrom(...'ab #/*"\'=“é\\-'), maxLength: 6 });
    const gap = fc.constantFrom(' ', '\t', '\r\n', '\u00a0', ' # "x\n', ' /* \n " */', ' // /*\r');
    fc.assert(
      fc.property(fc.array(fc.tuple(word, gap)), (parts) => {
        const source = parts.map(([text, after]) => asToken(text) + after).join('');
        expect(scan(source)).toMatchObject({ texts: parts.map(([text]) => text), errors: [] });
      }),
      { seed: 1, numRuns: 500 },
    );
  });

  test('gets through any text, with an error for every broken token', () => {
    const unit = fc.oneof(
      fc.constantFrom(...'"/*# \n\r='),
      fc.string({ unit: 'binary', maxLength: 1 }),
    );
    fc.assert(
      fc.property(fc.string({ unit, maxLength: 80, size: 'max' }), (source) => {
        const { tokens, errors } = scan(source);
        const broken = tokens.filter((token) => token.broken);
        expect(errors.filter((error) => !error.includes('comment')).length).toBe(broken.length);
      }),
      { seed: 2, numRuns: 2000 },
    );
  });
});
