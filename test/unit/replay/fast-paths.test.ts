// Each short cut in reading a log must give what the general way gives.
import fc from 'fast-check';
import { expect, test } from 'vitest';
import type { LoggedRequest } from '../../../cli/replay/logs/formats.js';
import { hostAndPathOf, parseLogUid } from '../../../cli/replay/logs/identity.js';
import { Logs } from '../../../cli/replay/logs/logs.js';
import { TimeOrder } from '../../../cli/replay/time-order.js';
import { Unreadable } from '../../../cli/replay/traffic.js';
import { caddyLine } from '../../../local/front-ends/caddy/log-line.js';
import { usualLine } from '../../../local/front-ends/caddy/usual-line.js';
import { escapeHighBytes } from '../../../local/front-ends/http/identity.js';
import { readStamp } from '../../../local/front-ends/stamp.js';
import { resolvePath } from '../../../rules/dst.js';
import { wholeNumber } from '../../../shared/text/digits.js';
import { LOG_LINES } from '../../support/log-lines.js';

const SEED = { seed: 20, numRuns: 4000 };
const ONE = { atMs: 1_936_528_496_007, uid: '192.0.2.7', host: 'a.example', path: '/x', down: 12 };
const wordOf = (json: string) => Buffer.from(json).toString('base64url');

const spaced = (line: string) => line.replace(/^\{/, '{ ');

const USUAL = [
  LOG_LINES.caddy(ONE),
  LOG_LINES['weir-caddy'](ONE),
  // Caddy 2.6.2 wrote this one.
  String.raw`{"level":"info","ts":1797846261.0882573,"logger":"http.log.access.log0","msg":"handled request","request":{"remote_ip":"127.0.0.1","remote_port":"35014","proto":"HTTP/1.1","method":"GET","host":"127.0.0.1:28471","uri":"/a?x=1&y=<","headers":{"User-Agent":["curl/7.88.1"],"Accept":["*/*"],"Cookie":[]}},"user_id":"","duration":0.000030747,"size":2,"status":200,"resp_headers":{"Server":["Caddy"],"Etag":["\"x\""],"Content-Type":["text/plain; charset=utf-8"]}}`,
  ...['-', wordOf('["1","ann","b.example"]')].map(
    (stamp) =>
      `{"level":"error","ts":1797846261,"logger":"l","msg":"m","request":{"remote_ip":"::1","remote_port":"1","client_ip":"192.0.2.9","proto":"HTTP/2.0","method":"PUT","host":"b.example","uri":"/","headers":{"X-Weir-Stamp":["forged"]},"tls":{"resumed":false,"version":772,"server_name":"b.example"}},"bytes_read":77,"user_id":"ann","duration":1e-7,"size":0,"status":204,"resp_headers":{"X-Weir-Stamp":["${stamp}"],"Vary":["a","b"]}}`,
  ),
];
const SCRAPS = [
  ...'"\\,:[]{}09.e- \t\0\xff',
  ...['', '\\"', '\\u0041', '\\u00', '\\/', '999999999999', '"size":5,', '"a":["b"],', ',"a":[]'],
  ...['"X-Weir-Stamp":["-"],', ',"X-Weir-Stamp":[]', ',"X-Weir-St\\u0061mp":["-"]'],
];

function edited(texts: string[]) {
  const edit = fc.tuple(fc.noBias(fc.nat()), fc.nat(2), fc.noBias(fc.constantFrom(...SCRAPS)));
  return fc
    .tuple(fc.constantFrom(...texts), fc.array(edit, { maxLength: 2 }))
    .map(([text, edits]) =>
      edits.reduce((one, [place, cut, scrap]) => {
        const at = place % one.length;
        return one.slice(0, at) + scrap + one.slice(at + cut);
      }, text),
    );
}

function outcomeOf(read: () => unknown) {
  try {
    return read();
  } catch (error) {
    return String(error);
  }
}

function replayed(line: string, uid: string) {
  const seen: unknown[] = [];
  const unreadable = new Unreadable();
  const options = { uid: parseLogUid(uid), paths: true };
  const logs = new Logs(options, (one) => seen.push({ ...one }), unreadable);
  logs.reader().write(Buffer.from(`${line}\n`, 'latin1'));
  return [seen, logs.lines, unreadable.causes];
}

test("Caddy's lines take the short cut, but not with a space in them", () => {
  expect(USUAL.map((line) => usualLine(line)?.down)).toEqual([12, 12, 2, 0, 0]);
  expect(USUAL.filter((line) => usualLine(spaced(line)))).toEqual([]);
});

test('a Caddy line is read as JSON.parse reads it', () => {
  let usual = 0;
  const uids = fc.constantFrom('ip', 'basic', 'header:User-Agent');
  const property = fc.property(edited(USUAL), uids, (line, uid) => {
    if (usualLine(line)) usual++;
    expect(outcomeOf(() => caddyLine(line))).toEqual(outcomeOf(() => caddyLine(spaced(line))));
    expect(replayed(line, uid)).toEqual(replayed(spaced(line), uid));
  });
  fc.assert(property, SEED);
  expect(usual).toBeGreaterThan(SEED.numRuns / 3);
});

test('a stamp is read as JSON.parse reads it', () => {
  const stamps = ['["1","ann","a.example/x"]', '["1","zoë \\"","a"]'];
  const words = fc.oneof(edited(stamps).map(wordOf), edited(stamps.map(wordOf)));
  const property = fc.property(words, (word) => {
    const json = outcomeOf(() => JSON.parse(Buffer.from(word, 'base64url').toString()));
    const isWhole =
      Array.isArray(json) && json.length === 3 && json.every((one) => typeof one === 'string');
    expect(outcomeOf(() => readStamp(word))).toEqual(
      isWhole ? { id: json[0], uid: json[1], dst: json[2] } : 'Error: its stamp is damaged',
    );
  });
  fc.assert(property, SEED);
});

test('a plain target has the path that resolving gives', () => {
  const rest = fc.string({ unit: fc.constantFrom(...'///..ab-_?#%2f\xe9\n'), maxLength: 8 });
  const property = fc.property(fc.constantFrom('', 'http://b.example:81'), rest, (origin, path) => {
    const target = `${origin}/${path}`;
    expect(hostAndPathOf({ host: 'a.example', target } as LoggedRequest)).toEqual([
      origin ? 'b.example:81' : 'a.example',
      resolvePath(escapeHighBytes(target)),
    ]);
  });
  fc.assert(property, SEED);
});

test('digits are read as Number reads them, and a dash as none', () => {
  fc.assert(
    fc.property(fc.stringMatching(/^\d{1,15}$/), (text) => wholeNumber(text) === Number(text)),
    SEED,
  );
  expect(wholeNumber('-')).toBe(0);
});

test.each([1, 30, 35, 500])('records that are up to %i places out of order are sorted', (most) => {
  const shifts = fc.sample(fc.nat(most), { seed: 20, numRuns: 1000 });
  const records = shifts.map((shift, i) => [i + shift, i, 2 * i, 3 * i] as const);
  const order = new TimeOrder(300);
  for (const record of records) order.add(...record);
  const seen: number[][] = [];
  order.drain((...record) => seen.push(record));
  expect(seen).toEqual(records.toSorted((a, b) => a[0] - b[0]));
});
