import fc from 'fast-check';
import { expect, test, vi } from 'vitest';
import { NAMES_FRAMING } from '../../../local/front-ends/http/headers.js';
import { MAX_DROPPED_BYTES } from '../../../local/front-ends/http/message-parser.js';
import {
  BadResponse,
  MAX_RESPONSE_HEAD_BYTES,
  ResponseParser,
} from '../../../local/front-ends/http/response-parser.js';

const RUNS = { seed: 8, numRuns: 2000 };
const OK = 'HTTP/1.1 200 OK\r\n';
const CHUNKED = `${OK}Transfer-Encoding: chunked\r\n\r\n`;

/** Feeds `text` in reads of the given sizes, scribbling over each afterwards as the next read would. */
function parse(text: string, sizes = [Infinity], answersHead = false) {
  const parser = new ResponseParser(answersHead);
  let body = '';
  for (let at = 0, i = 0; at < text.length; i++) {
    const read = Buffer.from(text.slice(at, (at += sizes[i % sizes.length])), 'latin1');
    body += parser.read(read).toString('latin1');
    read.fill(0);
  }
  return { parser, head: parser.head, done: parser.done, reusable: parser.reusable, body };
}

const readSizes = fc.array(fc.integer({ min: 1, max: 40 }), { minLength: 1 });
const bytes = fc.uint8Array({ minLength: 1 }).map((array) => Buffer.from(array).toString('latin1'));
const responses = fc
  .record({ pieces: fc.array(bytes), chunked: fc.boolean(), extras: fc.boolean() })
  .map(({ pieces, chunked, extras }) => {
    const body = pieces.join('');
    const extra = (text: string) => (extras ? text : '');
    const chunks = pieces.map((p) => `${p.length.toString(16)}${extra(';a=b')}\r\n${p}\r\n`);
    const message = chunked
      ? `${CHUNKED}${chunks.join('')}0\r\n${extra('Sum: 1\r\n')}\r\n`
      : `${OK}Content-Length: ${body.length}\r\n\r\n${body}`;
    return { body, text: extra('HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n') + message };
  });

test('a response reads the same however it is split, and is done only at its last byte', () => {
  fc.assert(
    fc.property(responses, readSizes, ({ text, body }, sizes) => {
      expect(parse(text, sizes)).toMatchObject({ body, done: true, reusable: true });
      expect(parse(`${text}x`, sizes)).toMatchObject({ body, done: true, reusable: false });
      expect(parse(text.slice(0, -1), sizes).done).toBe(false);
    }),
    RUNS,
  );
});

test('a damaged response is an error or a clean head, whatever the split', () => {
  const insert = fc.oneof(bytes, fc.constantFrom('', '\r', '\n', '\r\n', ' ', ':', '\0', 'f', '-'));
  const outcome = (text: string, sizes?: number[]) => {
    try {
      const { head, body, done } = parse(text, sizes);
      return { head, body, done };
    } catch (error) {
      if (error instanceof BadResponse) return undefined;
      throw error;
    }
  };
  fc.assert(
    fc.property(
      responses,
      fc.nat(),
      fc.nat(3),
      insert,
      readSizes,
      ({ text }, n, cut, put, sizes) => {
        const at = n % text.length;
        const damaged = text.slice(0, at) + put + text.slice(at + cut);
        const whole = outcome(damaged);
        expect(outcome(damaged, sizes)).toEqual(whole);
        expect(`${whole?.head?.statusLine} ${whole?.head?.headers}`).not.toMatch(/[\r\n\0]/);
      },
    ),
    RUNS,
  );
});

test.each([
  `${OK}Content-Length: 1\r\nContent-Length: 2\r\n\r\n`,
  `${OK}Content-Length: +1\r\n\r\n`,
  `${OK}Content-Length : 1\r\n\r\n`,
  `${OK}Transfer-Encoding: gzip, chunked\r\n\r\n`,
  `${OK}Content-Length: 1, 2\r\n\r\n`,
  `${OK}Content-Length: 1\r\n 2\r\n\r\n`,
  `${OK}A: b\r\n Content-Length: 1\r\n\r\n`,
  `${OK}A: b\rContent-Length: 1\r\n\r\n`,
  `${OK}Transfer-Encoding: \vchunked\r\n\r\n`,
  `${OK}Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked\r\n\r\n`,
  `${CHUNKED}-1\r\n`,
  `${CHUNKED}1\r\nab\r\n`,
  `${CHUNKED}fffffffffffffffff\r\n`,
])('%j is refused', (text) => {
  expect(() => parse(text)).toThrow(BadResponse);
});

test.each([
  ['HTTP/1.1 200 OK\nContent-Length: 2\n\nok', []],
  [`${OK}A: b\nContent-Length: 2\r\n\nok`, ['A', 'b']],
  [`\r\n${OK}A: b\r\n \t folded\r\nContent-Length: 2\r\n\r\nok`, ['A', 'b folded']],
  ['HTTP/1.1  200\tOK\r\nA : b\r\nno colon\r\nC(d): e\r\nContent-Length: 2\r\n\r\nok', ['A', 'b']],
  [`${OK}Content-Length: 2, 2\r\nContent-Length: 02\r\n\r\nok`, []],
])('the sloppy %j is read', (text, others) => {
  const headers = [...others, 'Content-Length', '2'];
  for (const sizes of [[1], [Infinity]]) {
    expect(parse(text, sizes)).toMatchObject({
      head: { statusLine: '200 OK', headers },
      body: 'ok',
      reusable: true,
    });
  }
});

test('a head or a chunk size without end is refused', () => {
  const endless = 'a'.repeat(MAX_RESPONSE_HEAD_BYTES);
  expect(() => parse(`${OK}A: ${endless}`, [1000])).toThrow('longer than');
  expect(() => parse(`${CHUNKED}1;${endless}`, [1000])).toThrow('malformed');
});

const FILLER = 'a'.repeat(4000);

test.each([
  ['empty lines', '', '\r\n'],
  ['interim responses', '', `HTTP/1.1 103 Early Hints\r\nA: ${FILLER}\r\n\r\n`],
  ['trailers', `${CHUNKED}0\r\n`, `A: ${FILLER}\r\n`],
  ['chunk extensions', CHUNKED, `1;${FILLER}\r\na\r\n`],
])('%s cost nothing, so they may not go on without end', (_, start, piece) => {
  const times = (share: number) => start + piece.repeat((share * MAX_DROPPED_BYTES) / piece.length);
  expect(parse(times(0.9)).done).toBe(false);
  expect(() => parse(times(1.1))).toThrow('too many');
});

test('a long body may have an extension on every chunk', () => {
  const chunks = `fa0;${FILLER}\r\n${FILLER}\r\n`.repeat(300);
  expect(parse(`${CHUNKED}${chunks}0\r\n\r\n`).done).toBe(true);
});

test('a long header is not searched again for each line that is folded into it', () => {
  const text = `${OK}${'!'.repeat(3000)}: a\r\n${' b\r\n'.repeat(1000)}\r\n`;
  const search = vi.spyOn(NAMES_FRAMING, 'test');
  const { head } = parse(text);
  const searchedBytes = search.mock.calls.reduce((sum, [line]) => sum + line.length, 0);
  search.mockRestore();
  expect(head?.headers[1]).toBe(`a${' b'.repeat(1000)}`);
  expect(searchedBytes).toBeLessThan(text.length);
});

test('only a close ends a body without framing, and it ends no other', () => {
  const ended = (text: string) => {
    const { parser } = parse(text);
    parser.end();
    return [parser.done, parser.reusable];
  };
  expect(ended(`${OK}\r\nabc`)).toEqual([true, false]);
  expect(ended(`${OK}Content-Length: 4\r\n\r\nabc`)[0]).toBe(false);
  expect(ended(`${CHUNKED}3\r\nabc\r\n`)[0]).toBe(false);
  expect(ended(OK)[0]).toBe(false);
});

test('the answer to HEAD has no body, and a closing server is not asked again', () => {
  expect(parse(CHUNKED, undefined, true)).toMatchObject({ done: true, reusable: true });
  expect(parse('HTTP/1.1 204\r\nConnection: Close\r\n\r\n').reusable).toBe(false);
  expect(parse('HTTP/1.1 204\r\nContent-Length: 2\r\n\r\n').reusable).toBe(false);
  expect(parse('HTTP/1.1 101\r\n\r\n').reusable).toBe(false);
  expect(parse('HTTP/1.0 204 No Content\r\n\r\n').reusable).toBe(false);
});

test('a value keeps a last byte that Latin-1 reads as a space', () => {
  expect(parse(`${OK}A: \t\xc3\xa0 \r\n\r\n`).head?.headers).toEqual(['A', '\xc3\xa0']);
});
