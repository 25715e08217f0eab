// The same bytes go through reverse_proxy and through real nginx. They must come out the same, but
// for the differences that docs/contributing/front-ends.md lists.
import fc from 'fast-check';
import { expect, onTestFinished, test } from 'vitest';
import { head } from '../../support/http-client.js';
import { startNginx } from '../../support/nginx.js';
import { freePort } from '../../support/ports.js';
import { describeWith } from '../../support/programs.js';
import { scratch } from '../../support/scratch.js';
import { docsPage } from '../../support/tree.js';
import { reverseProxy } from '../../unit/proxies/setup.js';
import { startRawSite, type Exchange, type Outcome } from './raw-http.js';

const GET = head('GET / HTTP/1.1', 'Host: a');
const OK = `${head('HTTP/1.1 200 OK', 'Content-Length: 2')}ok`;
const CHUNKS = '2\r\nok\r\n0\r\n\r\n';

async function startBoth() {
  const site = await startRawSite();
  const port = await freePort();
  const http = `upstream site { server 127.0.0.1:${site.port} max_fails=0; keepalive 8; }
    server {
      listen 127.0.0.1:${port};
      keepalive_timeout 0;
      location / {
        proxy_pass http://site;
        proxy_http_version 1.1;
        proxy_set_header Host $http_host;
        proxy_set_header Connection "";
        proxy_buffering off;
        proxy_request_buffering off;
      }
    }`;
  const nginx = await startNginx({ dir: scratch(), http, workers: 1 });
  onTestFinished(() => nginx.stop());
  const weir = await reverseProxy(site.port);
  return async (exchange: Exchange) => ({
    weir: await site.through(weir.port, exchange),
    nginx: await site.through(port, exchange),
  });
}

const some = <T>(...items: T[]) => fc.constantFrom(...items);
const text = (characters: string, maxLength: number) =>
  fc.string({ unit: some(...characters), maxLength });
const bytes = fc
  .uint8Array({ minLength: 1, maxLength: 300 })
  .map((array) => Buffer.from(array).toString('latin1'));

const headers = fc.array(
  fc.oneof(
    fc
      .tuple(
        some('X-A', 'x-a', 'Accept', 'Cookie', 'Set-Cookie', 'X-9'),
        some(':', ': ', ':  '),
        text('ab, ;="\\:\t\x01\x7f\xa0\xe9', 12),
      )
      .map((parts) => parts.join('')),
    some('Keep-Alive: timeout=5', 'Cache-Control: no-cache', `X-Long: ${'a'.repeat(300)}`),
  ),
  { maxLength: 5 },
);

/** A body in one of the framings that both directions have, with the header that announces it. */
const framed = (chunkLineEnd: fc.Arbitrary<string>) =>
  fc
    .record({
      pieces: fc.array(bytes, { maxLength: 4 }),
      header: some(
        'Content-Length: ',
        'content-length:00',
        'Transfer-Encoding: chunked',
        'transfer-encoding: Chunked',
      ),
      zeros: some('', '00'),
      extension: some('', ';a=b', ' ;a="b c"'),
      trailer: some('', 'Sum: 1'),
      end: chunkLineEnd,
    })
    .map(({ pieces, header, zeros, extension, trailer, end }) => {
      if (/length/i.test(header))
        return { header: [header + pieces.join('').length], body: pieces.join('') };
      const chunks = pieces.map(
        (piece) => `${zeros}${piece.length.toString(16)}${extension}${end}${piece}${end}`,
      );
      return {
        header: [header],
        body: `${chunks.join('')}0${end}${trailer && trailer + end}${end}`,
      };
    });

const NO_BODY = { header: [], body: '' };

const requests = fc
  .record({
    start: some('', '', '\r\n'),
    method: some(
      'GET',
      'HEAD',
      'POST',
      'PUT',
      'DELETE',
      'OPTIONS',
      'PATCH',
      'LIST',
      'M-SEARCH',
      'RPC_IN_DATA',
    ),
    path: fc.array(
      some('/a', '/', '/%41', '/\xc3\xa9', '/a/..', '/.', '/a;b', '/{|}', '/"<>\\^`'),
      { minLength: 1, maxLength: 4 },
    ),
    query: some('', '?', '?q=\xc3\xa9', '?a=%zz&b=[]?'),
    gap: some(' ', ' ', '  '),
    version: some('1.1', '1.1', '1.1', '1.0'),
    host: some('a', 'A.example:8080', '[::1]', 'a_b.example.'),
    headers,
    extra: some(
      [],
      ['Connection: close'],
      ['Connection: keep-alive'],
      ['Expect: 100-continue'],
      ['Expect: other'],
      ['TE: trailers'],
      ['Upgrade: h2c', 'Connection: Upgrade'],
      ['A[b]: c'],
    ),
    content: fc.oneof(fc.constant(NO_BODY), framed(some('\r\n'))),
    end: some('\r\n', '\r\n', '\n'),
  })
  .filter(({ version, content }) => version === '1.1' || !/chunked/i.test(`${content.header}`))
  .map(({ start, method, path, query, gap, version, host, headers, extra, content, end }) => {
    const line = [method, path.join('') + query, `HTTP/${version}`].join(gap);
    const lines = [line, `Host: ${host}`, ...headers, ...extra, ...content.header, '', ''];
    return { isHead: method === 'HEAD', text: start + lines.join(end) + content.body };
  });

const responses = fc.record({
  version: some('1.1', '1.1', '1.0'),
  status: some(
    '200 OK',
    '200',
    '200 ',
    '201 \xe9 made',
    '204 No Content',
    '304 Same',
    '404 Not  Found',
    '418 Tea',
    '500 Oops',
    '999 Odd',
  ),
  headers,
  content: fc.oneof(
    framed(some('\r\n', '\n')),
    bytes.map((body) => ({ header: [], body })),
  ),
  ends: fc.array(some('\r\n', '\r\n', '\n'), { minLength: 1, maxLength: 3 }),
  closes: fc.boolean(),
});

const exchanges = fc
  .tuple(
    requests,
    responses,
    fc.array(some(1, 2, 3, 7, 30, 200, 5000), { minLength: 1, maxLength: 6 }),
  )
  .map(([request, { version, status, headers, content, ends, ...options }, sizes]): Exchange => {
    const closes = options.closes || version === '1.0' || content.header.length === 0;
    const lines = [
      `HTTP/${version} ${status}`,
      ...headers,
      ...content.header,
      ...(closes ? ['Connection: close'] : []),
      '',
    ];
    const body = request.isHead || /^[23]04/.test(status) ? '' : content.body;
    const response = lines.map((line, i) => line + ends[i % ends.length]).join('') + body;
    return { request: request.text, response, closes, sizes };
  });

const asks = (line: string, ...more: string[]) => ({ request: head(line, 'Host: a', ...more) });
const sends = (...lines: string[]) => asks('GET / HTTP/1.1', ...lines);
const uploads = (body: string, ...lines: string[]) => ({
  request: asks('PUT / HTTP/1.1', ...lines).request + body,
});
const answers = (body: string, ...lines: string[]) => ({
  response: head('HTTP/1.1 200 OK', ...lines) + body,
});
const CHUNKED = 'Transfer-Encoding: chunked';

/** Gives the status, and then the headers that crossed the proxy in either direction. */
function summary({ site, client }: Outcome) {
  const status = client?.line.slice(9, 12) ?? 'nothing';
  if (status !== '200') return status;
  const crossed = [...(site?.headers ?? []), ...client!.headers].filter(
    (field) => field !== 'host: a',
  );
  return [client!.complete ? status : 'cut', ...crossed].join(', ');
}

/** Words of the row in the docs, the exchange, and what Weir and nginx make of it. */
const DIFFERENCES: [string, Partial<Exchange>, string, string][] = [
  ['`TRACE`', asks('TRACE / HTTP/1.1'), '200', '405'],
  ['`/../`', asks('GET /../a HTTP/1.1'), '200', '400'],
  ['`%zz`', asks('GET /%zz HTTP/1.1'), '200', '400'],
  ['`%00`', asks('GET /%00 HTTP/1.1'), '200', '400'],
  [
    'two `Authorization`',
    sends('Authorization: a', 'Authorization: b'),
    '200, authorization: a, authorization: b',
    '400',
  ],
  ['a tab', { request: head('GET / HTTP/1.1', 'Host:\ta') }, '200', '400'],
  ['`#`', asks('GET /a#b HTTP/1.1'), '400', '200'],
  ['not a host name', { request: head('GET / HTTP/1.1', 'Host: a!b') }, '400', '200, host: a!b'],
  ['A URL in the request line', asks('GET http://b/ HTTP/1.1'), '200, host: b', '200'],
  ['version', { request: 'GET /\r\n' }, '400', 'nothing'],
  ['version', asks('GET / HTTP/1.10'), '400', '200'],
  ['mixes line ends', sends('A: b\nC: d'), '400', '200, a: b, c: d'],
  ['mixes line ends', sends('A: b\r'), '400', '200, a: b'],
  ['chunk lines', uploads('2\nok\n0\n\n', CHUNKED), '400', '200'],
  ['chunk lines', uploads('2 x\r\nok\r\n0\r\n\r\n', CHUNKED), '400', '200'],
  ['`_` or `.`', sends('A_b: c', 'A.b: c'), '200, a_b: c, a.b: c', '200'],
  ['no colon', sends('A'), '200', '200, a: '],
  ['no colon', answers('', 'A'), '200', '200, a: '],
  ['not a valid name', answers('', 'A(b): c'), '200', '200, a(b): c'],
  ['Hop-by-hop', sends('Proxy-Authorization: a'), '200', '200, proxy-authorization: a'],
  ['Hop-by-hop', answers('', 'Connection: A', 'A: b'), '200', '200, a: b'],
  ['`Forwarded`', sends('Forwarded: for=a'), '200', '200, forwarded: for=a'],
  ['`X-Accel-', answers('', 'X-Accel-Expires: 1'), '200, x-accel-expires: 1', '200'],
  [
    '`Content-Type`',
    answers('', 'Content-Type: a', 'Content-Type: b'),
    '200, content-type: a, content-type: b',
    '200, content-type: b',
  ],
  ['A large head', sends(`Keep-Alive: ${'a'.repeat(9000)}`), '200', '400'],
  ['A large head', answers('', `Keep-Alive: ${'a'.repeat(9000)}`), '200', '502'],
  ['431', sends(`A: ${'a'.repeat(40_000)}`), '431', '400'],
  ['501', sends('Transfer-Encoding: gzip'), '400', '501'],
  ['505', asks('GET / HTTP/2.0'), '400', '505'],
  ['folded', answers('', 'A: b', ' c'), '200, a: b c', '502'],
  ['before a colon', answers('', 'A : b'), '200, a: b', '502'],
  ['empty line', { response: `\r\n${OK}` }, '200', ''],
  ['length is in doubt', answers('ok', 'Content-Length: 2', 'Content-Length: 3'), '502', 'cut'],
  ['length is in doubt', answers('ok', 'Content-Length: +2'), '502', '200'],
  ['length is in doubt', answers(CHUNKS, CHUNKED, 'Content-Length: 2'), '502', '200'],
  ['length is in doubt', answers(CHUNKS, 'Transfer-Encoding: gzip, chunked'), '502', '200'],
  ['Interim', { response: head('HTTP/1.1 103 Early Hints') + OK }, '200', '103'],
  ['status line', { response: 'hello\r\n' }, '502', 'nothing'],
  ['status line', { response: OK.replace('200', '099') }, '502', '099'],
];

/** Exchanges that are broken or sloppy, and the outcome that both give. */
const BOTH: [Partial<Exchange>, string][] = [
  ...['get /', 'OPTIONS *', 'CONNECT a:80', 'GET /a b', 'GET a', 'GET http://u@a/'].map((start) => [
    asks(`${start} HTTP/1.1`),
    '400',
  ]),
  ...[
    'Host: b',
    'A : b',
    ' a',
    ': a',
    'A: b\rC: d',
    'A: \0',
    'Content-Length: -1',
    'Content-Length: 0, 0',
  ].map((line) => [sends(line), '400']),
  [uploads(CHUNKS, CHUNKED, 'Content-Length: 2'), '400'],
  [uploads('ok', 'Content-Length: 2', 'Content-Length: 2'), '400'],
  [uploads('z\r\n', CHUNKED), '400'],
  [sends('A\xe9: b'), '200'],
  [answers('ok', 'Content-Length: 2', 'Content-Length: 2'), '200'],
  [answers('ok', 'Content-Length: 2\r', 'A: b\r'), '200, a: b'],
  [answers('ok', 'Transfer-Encoding: identity'), '200'],
  [answers('2 x\r\nok\r\n0\r\n\r\n', CHUNKED), '200'],
  [{ response: OK.replace('200 ', '200') }, '200'],
  [{ response: OK.replace('200', '200.1') }, '200'],
  [answers('ok', 'Content-Length: 3'), 'cut'],
  [answers('2\r\nok\r\n', CHUNKED), 'cut'],
  [answers('', 'A: b\rc'), '502'],
  [answers('', 'A: \0'), '502'],
  [{ response: 'HTTP/1.1 200 OK\r\nA: b\r\n' }, '502'],
  [{ response: '' }, '502'],
];

describeWith(['nginx'], 'reverse_proxy beside nginx', () => {
  test('generated exchanges, in arbitrary pieces, come out the same', async () => {
    const both = await startBoth();
    const property = fc.asyncProperty(exchanges, async (exchange) => {
      const { weir, nginx } = await both(exchange);
      expect(weir).toEqual(nginx);
      expect([weir.site?.complete, weir.client?.complete]).toEqual([true, true]);
    });
    await fc.assert(property, { seed: 15, numRuns: 400, endOnFailure: true });
  });

  test('broken and sloppy exchanges are treated alike', async () => {
    const both = await startBoth();
    for (const [exchange, expected] of BOTH) {
      const { weir, nginx } = await both({ request: GET, response: OK, closes: true, ...exchange });
      expect([exchange, summary(weir), summary(nginx)]).toEqual([exchange, expected, expected]);
    }
  });

  test('each known difference is real, and is in the docs', async () => {
    const both = await startBoth();
    const section =
      docsPage('contributing/front-ends.md').split('### Differences from nginx')[1] ?? '';
    for (const [words, exchange, ...expected] of DIFFERENCES) {
      const { weir, nginx } = await both({ request: GET, response: OK, closes: true, ...exchange });
      expect.soft([words, summary(weir), summary(nginx)]).toEqual([words, ...expected]);
      expect.soft(section.includes(words), words).toBe(true);
    }
  });
});
