import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { readInputs } from '../../../cli/replay/input.js';
import { parseLogUid } from '../../../cli/replay/logs/identity.js';
import { Logs } from '../../../cli/replay/logs/logs.js';
import { isUsableTime, type Traffic, Unreadable } from '../../../cli/replay/traffic.js';
import { canonicalUid } from '../../../shared/uid.js';
import { LOG_LINES } from '../../support/log-lines.js';
import { scratch } from '../../support/scratch.js';

const atMs = Date.parse('2031-05-14T12:34:56Z');
const ONE = { atMs, uid: '192.0.2.7', host: 'a.example', path: '/x/../%62ig?u=ann', down: 1234 };
const TIME = '[14/May/2031:12:34:56 +0000]';

function start(uid?: string, paths = true) {
  const traffic: Traffic[] = [];
  const unreadable = new Unreadable();
  unreadable.input = 'log';
  const options = { uid: uid ? parseLogUid(uid) : undefined, dst: 'stand.in', paths };
  const logs = new Logs(options, (one) => traffic.push({ ...one }), unreadable);
  return { traffic, unreadable, logs };
}

function read(text: string | Buffer, uid?: string, chunkBytes = 65_536) {
  const { traffic, unreadable, logs } = start(uid);
  const bytes = Buffer.from(text);
  const reader = logs.reader(bytes.subarray(0, 16));
  for (let at = 0; at < bytes.length; at += chunkBytes) {
    reader.write(bytes.subarray(at, at + chunkBytes));
  }
  reader.end();
  logs.end();
  const { causes, warnings } = unreadable;
  return { traffic, causes, warnings, ...logs.lines };
}

test.each([
  ['common', 'stand.in/big'],
  ['combined', 'stand.in/big'],
  ['vhost', 'a.example:443/big'],
  ['squid', 'a.example/big'],
  ['caddy', 'a.example/big'],
  ['weir-nginx', 'a.example'],
  ['weir-squid', 'a.example'],
  ['weir-caddy', 'a.example'],
] as const)('a line of the format %s is read', (format, dst) => {
  const traffic = [{ atMs, uid: ONE.uid, dst, down: 1234, up: 0 }];
  const text = `\ufeff${LOG_LINES[format](ONE)} \t\r\r\n\n  \n`;
  expect(read(text)).toMatchObject({ traffic, causes: [], warnings: [] });
});

test.each([
  ['ip', `::ffff:192.0.2.7 - - ${TIME} "" 400 -`, { uid: '192.0.2.7', dst: 'stand.in', down: 0 }],
  [
    'ip',
    `::1 - - [14/May/2031:05:04:56 -0730] "CONNECT b:443 HTTP/1.1" 200 1`,
    { atMs, dst: 'b:443' },
  ],
  ['ip/64', `2001:db8::7 - - ${TIME} "GET / HTTP/1.1" 200 1`, { uid: '2001:db8::/64' }],
  ['basic', `::1 - J\\xC3\\xBCrgen [M] ${TIME} "GET /\\" HTTP/1.1" 200 1`, { uid: 'Jürgen [M]' }],
  ['basic', `::1 - ${'x'.repeat(256)} ${TIME} "GET / HTTP/1.1" 200 1`, { uid: '-1' }],
  [
    'query:u',
    `::1 - - ${TIME} "GET http://x:y@b/?a=1&u=%C3%A9 HTTP/1.1" 200 1`,
    { uid: 'é', dst: 'b/' },
  ],
  ['header:User-Agent', `::1 - - ${TIME} "GET / HTTP/1.1" 200 1 "-" "a \\"b\\""`, { uid: 'a "b"' }],
  [
    'login',
    '1.000 5 ::1 TCP_TUNNEL/200 9 CONNECT b:443 a%20b HIER_DIRECT/::1 -',
    { uid: 'a b', dst: 'b:443' },
  ],
  [
    'cookie:u',
    '{"ts":1,"size":2,"bytes_read":3,"request":{"uri":"/","headers":{"Cookie":["a=b; u=é"]}}}',
    { uid: 'é', up: 3 },
  ],
  [
    'ip',
    '{"ts":"2031-05-14T14:34:56.000+0200","size":2,"request":{"uri":"/","remote_addr":"[::1]:5"}}',
    { uid: '::1', atMs },
  ],
  [
    'ip',
    '{"ts":1,"size":2,"request":{"uri":"/","headers":{"X-Weir-Stamp":["-"]}},"resp_headers":{}}',
    { down: 2 },
  ],
])('--uid %s reads %s', (uid, line, traffic) => {
  expect(read(`${line}\n`, uid).traffic).toMatchObject([traffic]);
});

test('each line that is skipped is counted by its cause, and spoils no other', () => {
  const good = LOG_LINES.common(ONE);
  const lines = [
    good.replace('14/May', '31/Feb'),
    'x'.repeat(600_000),
    good,
    good.replace('2031', '1931'),
    LOG_LINES['weir-squid'](ONE).slice(0, -9),
    '{"level":"info","msg":"serving"}',
    LOG_LINES.squid(ONE).replace('TCP_MISS', 'TCP_DENIED'),
    good.slice(0, -12),
  ];
  expect(read(lines.join('\n'))).toMatchObject({
    counted: 1,
    free: 1,
    causes: [
      { cause: 'it is no request in a known log format', count: 3, first: 'log:1' },
      { cause: 'it is too long', count: 1, first: 'log:2' },
      { cause: 'its time is out of range', count: 1, first: 'log:4' },
      { cause: 'its stamp is damaged', count: 1, first: 'log:5' },
    ],
    warnings: [expect.stringContaining('may end midway')],
  });
});

test('a --uid that the log cannot serve is reported', () => {
  const line = `${LOG_LINES.combined(ONE)}\n`;
  expect(read(line, 'header:x-user').causes[0].cause).toContain('does not keep the header');
  expect(read(line, 'query:other').warnings[0]).toContain('found no user');
  expect(read(`${LOG_LINES['weir-nginx'](ONE)}\n`, 'ip').warnings[0]).toContain('does not apply');
});

test('damaged lines are each counted once, give sound traffic, and read alike in any chunks', () => {
  const piece = fc.oneof(
    fc.string({ unit: 'binary', maxLength: 4 }),
    fc.constantFrom('"', '\\', ' ', '-', '9'.repeat(20), '1e999', 'null', '[]', '%', ':', '\\x0'),
  );
  const edit = fc.tuple(fc.nat(1000), fc.nat(12), piece);
  const line = fc
    .tuple(fc.constantFrom(...Object.values(LOG_LINES)), fc.array(edit, { maxLength: 3 }))
    .map(([format, edits]) =>
      edits.reduce((text, [place, length, added]) => {
        const at = place % (text.length + 1);
        return text.slice(0, at) + added.replace(/[\r\n]/g, '') + text.slice(at + length);
      }, format(ONE)),
    );
  const uids = fc.constantFrom('ip', 'ip/64', 'basic', 'query:u', 'header:user-agent', 'cookie:u');
  const chunkBytes = fc.integer({ min: 1, max: 300 });
  const property = fc.property(fc.array(line), uids, chunkBytes, (lines, uid, chunkBytes) => {
    const result = read(lines.join('\n'), uid);
    const skipped = result.causes.reduce((sum, { count }) => sum + count, 0);
    expect(result.traffic.length + result.free + skipped).toBe(lines.length);
    for (const { atMs, uid, down, up } of result.traffic) {
      expect(isUsableTime(atMs) && canonicalUid(uid) === uid).toBe(true);
      expect([down, up].every((bytes) => Number.isSafeInteger(bytes) && bytes >= 0)).toBe(true);
    }
    expect(read(lines.join('\n'), uid, chunkBytes)).toEqual(result);
  });
  fc.assert(property, { seed: 20, numRuns: 1500 });
});

test.each([' [', '\\"', 'a:', ' - ', '1'])('a long line of %j is read to its end', (piece) => {
  const long = piece.repeat(250_000 / piece.length);
  const lines = [long, `a ${long}`, `a - ${long}`, `a - - ${TIME} "${long}`];
  expect(read(lines.join('\n')).causes).toMatchObject([{ count: 4 }]);
});

async function readFile(bytes: Buffer) {
  const file = join(scratch(), 'log');
  writeFileSync(file, bytes);
  const { traffic, unreadable, logs } = start();
  await readInputs([file], () => logs.reader(), unreadable);
  return { lines: traffic.length, said: unreadable.describe().join('\n') };
}

test('gzip gives all its members, and what it has if it is cut short or damaged', async () => {
  const lines = Array.from({ length: 5000 }, (_, down) => LOG_LINES.common({ ...ONE, down }));
  const packed = gzipSync(`${lines.join('\n')}\n`);
  expect(await readFile(Buffer.concat([packed, packed]))).toEqual({ lines: 10_000, said: '' });
  const half = await readFile(packed.subarray(0, packed.length / 2));
  expect(half.lines).toBeGreaterThan(2000);
  expect(half.said).toContain('the gzip data ends midway');
  expect((await readFile(packed.subarray(0, -3))).lines).toBe(5000);
  expect((await readFile(packed.subarray(0, 5))).said).toContain('ends midway');
  const damaged = await readFile(Buffer.concat([packed.subarray(0, -8), Buffer.alloc(8)]));
  expect(damaged.lines).toBeGreaterThan(4000);
  expect(damaged.said).toContain('the gzip data is damaged');
  const followed = await readFile(Buffer.concat([packed, Buffer.from(`${lines[0]}\n`)]));
  expect(followed.said).toContain('the gzip data is damaged');
  const padded = await readFile(Buffer.concat([packed, Buffer.alloc(100_000)]));
  expect(padded).toEqual({ lines: 5000, said: expect.stringContaining('other bytes follow') });
});

test('another packer is named, and an empty file is mentioned', async () => {
  await expect(readFile(Buffer.from('28b52ffd00', 'hex'))).rejects.toThrow('packed with zstd');
  expect((await readFile(Buffer.alloc(0))).said).toContain('it is empty');
});

test('UTF-16 is read in both byte orders, with or without marks', () => {
  const line = `192.0.2.7 - zoë ${TIME} "GET / HTTP/1.1" 200 5\r\n`;
  for (const text of [line + line, `\ufeff${line}\ufeff${line}`]) {
    const little = Buffer.from(text, 'utf16le');
    for (const bytes of [Buffer.from(text), little, Buffer.from(little).swap16()]) {
      const traffic = Array(2).fill({ uid: 'zoë', down: 5 });
      expect(read(bytes, 'basic', 7)).toMatchObject({ traffic, causes: [], warnings: [] });
    }
  }
});

test.each(['common', 'combined', 'squid', 'caddy', 'weir-nginx', 'weir-squid'] as const)(
  'a %s line without a break before it is reported',
  (format) => {
    for (const between of ['', '\r']) {
      const line = LOG_LINES[format](ONE);
      expect(read(`${line}${between}${line}\n`).causes).toMatchObject([{ count: 1 }]);
    }
  },
);

test("a refusal in Squid's common format is free", () => {
  const lines = ['TCP_DENIED:HIER_NONE', 'TCP_MISS:HIER_DIRECT'].map(
    (result) => `192.0.2.7 - - ${TIME} "GET http://a.example/ HTTP/1.1" 403 3900 ${result}\n`,
  );
  expect(read(lines.join(''))).toMatchObject({ free: 1, counted: 1 });
});

test("--no-paths applies to Weir's own logs too", () => {
  const line = LOG_LINES['weir-nginx']({ ...ONE, host: 'a.example/big' });
  const dsts = [true, false].map((paths) => {
    const { traffic, logs } = start(undefined, paths);
    logs.reader().write(Buffer.from(`${line}\n`));
    return traffic[0].dst;
  });
  expect(dsts).toEqual(['a.example/big', 'a.example']);
});
