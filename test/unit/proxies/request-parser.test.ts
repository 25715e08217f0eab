import { createServer } from 'node:http';
import { Duplex } from 'node:stream';
import { setImmediate as nextTurn } from 'node:timers/promises';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { RequestParser } from '../../../local/front-ends/http/request-parser.js';
import { NoticeError } from '../../../local/front-ends/relay/notices.js';
import { KIB, MIB } from '../../../shared/bytes.js';
import { head } from '../../support/http-client.js';
import { until } from '../../support/wait.js';
import { pattern, startSite, Wire } from '../../support/wire.js';
import { reverseProxy } from './setup.js';

const NEXT = head('GET /next HTTP/1.1', 'Host: a');
const CHUNKED = head('PUT / HTTP/1.1', 'Transfer-Encoding: chunked');

/** Gives the whole requests in `text`, read in pieces of `size`, or undefined if one is refused. */
function parse(text: string, size = Infinity) {
  const found = [];
  let parser = new RequestParser();
  let body = '';
  for (let at = 0; at < text.length;) {
    const bytes = Buffer.from(text.slice(at, at + size), 'latin1');
    try {
      body += parser.read(bytes).toString('latin1');
    } catch (error) {
      if (error instanceof NoticeError) return undefined;
      throw error;
    }
    at += bytes.length - parser.surplus.length;
    if (!parser.done) continue;
    const { method, url, httpVersion, rawHeaders, keepAlive } = parser.head!;
    found.push({ method, url, httpVersion, rawHeaders, keepAlive, body });
    [parser, body] = [new RequestParser(), ''];
  }
  return found;
}

async function parseByNode(text: string) {
  const found: unknown[] = [];
  let refused = false;
  const server = createServer({ requireHostHeader: false }, (request, { shouldKeepAlive }) => {
    const { method, url, httpVersion, rawHeaders } = request;
    const seen = { method, url, httpVersion, rawHeaders, keepAlive: shouldKeepAlive, body: '' };
    request.on('data', (piece) => (seen.body += piece.toString('latin1')));
    request.on('end', () => found.push(seen));
  });
  const socket = new Duplex({ read() {}, write() {} });
  server.on('clientError', () => (refused = true)).emit('connection', socket);
  socket.push(text, 'latin1');
  await nextTurn();
  return refused ? undefined : found;
}

test("whatever Node's parser also accepts, it reads the same way, and pieces change nothing", async () => {
  const lines = ['Host: a', 'A:', 'b:\t c \xa0 ', 'Cookie: x=1; y=:', 'Accept: */*'];
  const bodies = [
    ['X: none', ''],
    ['Content-Length: 4', 'body'],
    ['TRANSFER-ENCODING: chunked', '2;a=b\r\nbo\r\n02\r\ndy\r\n0\r\nSum: 1\r\n\r\n'],
  ];
  const byte = fc.nat(255).map((code) => String.fromCharCode(code));
  const requests = fc.tuple(
    fc.constantFrom('GET / HTTP/1.1', 'HEAD /a/b?c=d&e HTTP/1.1', 'POST /x HTTP/1.1'),
    fc.array(fc.constantFrom(...lines), { maxLength: 3 }),
    fc.constantFrom(...bodies),
    fc.nat(),
    fc.oneof(fc.constant(''), byte, fc.constantFrom('\r', '\n', '\r\n', ' ', ':', '0')),
    fc.integer({ min: 1, max: 20 }),
  );
  let compared = 0;
  const property = fc.asyncProperty(
    requests,
    async ([line, headers, [framing, body], place, stray, size]) => {
      const clean = head(line, ...headers, framing) + body;
      const at = place % (clean.length + 1);
      const text = clean.slice(0, at) + stray + clean.slice(at) + NEXT;
      const ours = parse(text);
      expect(parse(text, size)).toEqual(ours);
      const theirs = ours && (await parseByNode(text));
      if (!theirs) return;
      compared++;
      expect(ours).toEqual(theirs);
    },
  );
  await fc.assert(property, { seed: 1, numRuns: 3000 });
  expect(compared).toBeGreaterThan(1000);
});

test.each([
  head('PUT / HTTP/1.1', 'Content-Length: 1', 'Content-Length: 1'),
  head('PUT / HTTP/1.1', 'Content-Length: +1'),
  head('PUT / HTTP/1.1', 'Content-Length : 1'),
  head('PUT / HTTP/1.1', 'Content-Length'),
  head('PUT / HTTP/1.1', 'A: b', ' Content-Length: 1'),
  head('PUT / HTTP/1.1', 'A: b\nContent-Length: 1'),
  head('PUT / HTTP/1.1', 'A: b\rContent-Length: 1'),
  head('PUT / HTTP/1.1', 'Transfer-Encoding: \vchunked'),
  head('PUT / HTTP/1.1', 'Transfer-Encoding[]: chunked'),
  head('PUT / HTTP/1.0', 'Transfer-Encoding: chunked'),
  'PUT / HTTP/1.1\r\nA: b\r\n\n',
  'PUT / HTTP/1.1\nA: b\n\r\n',
  `${CHUNKED}1\na\r\n`,
  `${CHUNKED}1;x\ny\r\n`,
  `${CHUNKED}1\r\nab\r\n`,
  `${CHUNKED}0\r\n\n`,
  `${CHUNKED}0x1\r\n`,
])('%j could be framed in two ways, and is refused', (text) => {
  expect(parse(text)).toBeUndefined();
});

test('a length may be padded with zeros, and 100-continue may be one of a list', () => {
  const parser = new RequestParser();
  const length = `Content-Length: ${'2'.padStart(20, '0')}`;
  parser.read(Buffer.from(head('PUT / HTTP/1.1', length, 'Expect: 100-continue, a', 'Expect: b')));
  expect(parser.head).toMatchObject({ framing: 2, expectsContinue: true });
});

test('a raw UTF-8 query names the same user as its escaped form', async () => {
  const { port, gate } = await reverseProxy(await startSite(), {
    uid: { from: 'query', name: 'u' },
  });
  await (await Wire.open(port, head('GET /?u=zoë HTTP/1.0'))).done();
  expect(gate.requests[0].uid).toBe('zoë');
});

test('thousands of pipelined requests are each answered, even if all are refused', async () => {
  const { port } = await reverseProxy(await startSite(), { limitBytes: 0 });
  const wire = await Wire.open(port, NEXT.repeat(5000) + head('GET / HTTP/1.0'));
  expect((await wire.done()).text.match(/HTTP\/1.1 429 /g)).toHaveLength(5001);
});

test('requests that arrive during a response are served after it, in order', async () => {
  const { port, gate } = await reverseProxy(await startSite());
  const get = (path: string) => head(`GET ${path} HTTP/1.1`, 'Host: a');
  const wire = await (await Wire.open(port, get('/one'))).sees('"/one"');
  wire.socket.write(get('/two'));
  await wire.sees('"/two"');
  wire.socket.write(get(`/bytes/${8 * MIB}`));
  wire.socket.pause();
  await until('the download to begin', () => gate.used.down > 64 * KIB);
  wire.socket.write(head('PUT /three HTTP/1.1', 'Host: a', `Content-Length: ${MIB}`));
  wire.socket.write(pattern(MIB));
  wire.socket.write(get('/four'));
  wire.socket.resume();
  await wire.sees('"/four"');
  expect(wire.bytes.includes(pattern(8 * MIB))).toBe(true);
  expect(wire.text.match(/(?<="url":")[^"]+/g)).toEqual(['/one', '/two', '/three', '/four']);
  expect(gate.used.up).toBe(MIB);
});

test('a client that hangs up after its request ends its transfer', async () => {
  const { port, gate } = await reverseProxy(await startSite(() => {}));
  const wire = await Wire.open(port, NEXT);
  await until('the request', () => gate.open.size === 1);
  wire.socket.end();
  await until('its end', () => gate.open.size === 0);
  expect((await wire.done()).length).toBe(0);
});
