import { createHash } from 'node:crypto';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { MAX_CONNECTIONS } from '../../../cli/replay/capture/flow-table.js';
import { Captures, isCapture, type CaptureOptions } from '../../../cli/replay/capture/index.js';
import { httpHost, tlsServerName } from '../../../cli/replay/capture/protocols.js';
import { isUsableTime, Unreadable, type Traffic } from '../../../cli/replay/traffic.js';
import {
  ACK,
  clientHello,
  Connection,
  ip,
  LINKS,
  NOON_MS,
  pcap,
  pcapng,
  SYN,
  tcp,
  udp,
  type Frame,
} from '../../support/packets.js';

const [ANN, BOB, SERVER] = ['10.0.0.1', 'fd00::2', '198.51.100.1'];
const GET = 'GET /secret HTTP/1.1\r\nhOsT: Files.Example:8080\r\n\r\n';
const SEED = { seed: 20, numRuns: 150 };

function read(files: Buffer | Buffer[], options: CaptureOptions = {}, chunkBytes = Infinity) {
  const traffic: Traffic[] = [];
  const unreadable = new Unreadable();
  const captures = new Captures(options, (one) => traffic.push({ ...one }), unreadable);
  for (const file of Array.isArray(files) ? files : [files]) {
    const reader = captures.reader();
    for (let at = 0; at < file.length; at += chunkBytes) {
      const chunk = Buffer.from(file.subarray(at, at + chunkBytes));
      reader.write(chunk);
      // The next read of a real file goes into the same memory.
      chunk.fill(0xff);
    }
    reader.end();
  }
  captures.end();
  const sums: Record<string, number[]> = {};
  for (const { uid, dst, down, up } of traffic) {
    const [before, beforeUp] = sums[`${uid} ${dst}`] ?? [0, 0];
    sums[`${uid} ${dst}`] = [before + down, beforeUp + up];
  }
  return { sums, traffic, remarks: unreadable.describe(), profile: captures.profile };
}

const atNoon = (...packets: Buffer[]): Frame[] =>
  packets.map((bytes) => ({ atMs: NOON_MS, bytes }));
const noise = (length: number) =>
  createHash('shake256', { outputLength: length }).update('noise').digest();
const HELLO = clientHello('tls.example');
const SAMPLE = [
  ...new Connection(ANN, NOON_MS + 123).send('up', GET).send('down', 5000).close().frames,
  ...new Connection(BOB, NOON_MS + 123).send('up', HELLO).send('down', 3001).close().frames,
  { atMs: NOON_MS + 123, bytes: ip(ANN, SERVER, 17, udp(40_001, 53, Buffer.alloc(3))) },
];
const SUMS = {
  [`${ANN} files.example`]: [5000, GET.length],
  [`${BOB} tls.example`]: [3001, HELLO.length],
  [`${ANN} ${SERVER}`]: [0, 3],
};

describe('files', () => {
  test.each(Object.keys(LINKS))('%s gives the same in every kind of file', (link) => {
    for (const format of [pcap, pcapng]) {
      for (const bigEndian of [false, true]) {
        for (const nanoseconds of [false, true]) {
          const file = format(SAMPLE, { link, bigEndian, nanoseconds });
          const { sums, remarks, traffic } = read(file);
          expect([isCapture(file), sums, remarks]).toEqual([true, SUMS, []]);
          expect(new Set(traffic.map(({ atMs }) => atMs))).toEqual(new Set([NOON_MS + 123]));
        }
      }
    }
  });

  test.each([pcap, pcapng])('a flow goes on through sections, files and chunks (%#)', (format) => {
    const parts = [
      format(SAMPLE.slice(0, 4)),
      format(SAMPLE.slice(4), { bigEndian: true, link: 'cooked' }),
    ];
    expect(read(parts).sums).toEqual(SUMS);
    for (const size of [1, 7, 1000])
      expect(read(Buffer.concat(parts), {}, size).sums).toEqual(SUMS);
  });

  test.each([pcap, pcapng])('a cut or damaged file gives what it has (%#)', (format) => {
    const whole = format(SAMPLE.slice(0, 4));
    const cut = read(format(SAMPLE.slice(0, 5)).subarray(0, -9));
    const damaged = read(Buffer.concat([whole, Buffer.alloc(50, 0xee)]));
    for (const { sums } of [cut, damaged])
      expect(sums).toEqual({ [`${ANN} files.example`]: [1400, GET.length] });
    expect(cut.remarks).toEqual([expect.stringContaining('ends midway, after packet 4')]);
    expect(damaged.remarks).toEqual([expect.stringContaining('damaged after packet 4')]);
  });

  test('packets that were cut short count by their headers', () => {
    expect(read(pcap(SAMPLE, { snap: 70 })).sums).toEqual({
      [`${ANN} ${SERVER}`]: [5000, GET.length + 3],
      [`${BOB} 2001:db8::80`]: [3001, HELLO.length],
    });
  });

  test('every packet that is not counted is reported', () => {
    const frames = atNoon(
      ip(ANN, SERVER, 1, Buffer.alloc(8)),
      ip(ANN, SERVER, 6, Buffer.alloc(20)),
      ip(ANN, SERVER, 17, Buffer.alloc(16), [8, true]),
      ip('10.9.0.1', SERVER, 17, udp(1, 2, Buffer.alloc(9))),
      Buffer.alloc(5),
    );
    const { sums, remarks } = read(pcap(frames, { link: 'raw' }), { clients: ['10.0.0.0/24'] });
    expect(sums).toEqual({});
    expect(remarks).toEqual([
      'left out 1 packet with neither TCP nor UDP',
      'left out 1 packet with neither end in --clients',
      'skipped 1 packet at :2: its headers give impossible lengths',
      'skipped 1 packet at :5: it ends inside its headers',
      'skipped 1 packet at :3: it is a fragment of a datagram that is not whole',
    ]);
  });
});

describe('counting', () => {
  test('any overlapping segments, in any order, count each byte once', () => {
    const segments = fc.array(fc.tuple(fc.nat(300), fc.integer({ min: 1, max: 60 })), {
      minLength: 1,
      maxLength: 40,
    });
    fc.assert(
      fc.property(segments, fc.boolean(), (pieces, hasSyn) => {
        const segment = (seq: number, flags: number, length: number) =>
          ip(ANN, SERVER, 6, tcp(40_000, 80, 2 ** 32 - 150 + seq, 0, flags, Buffer.alloc(length)));
        const packets = pieces.map(([start, length]) => segment(start, ACK, length));
        const seen = new Set(
          pieces.flatMap(([start, length]) => Array.from({ length }, (_, i) => start + i)),
        );
        const { sums } = read(pcap(atNoon(...(hasSyn ? [segment(-1, SYN, 0)] : []), ...packets)));
        expect(sums).toEqual({ [`${ANN} ${SERVER}`]: [0, seen.size] });
      }),
      SEED,
    );
  });

  test('bytes that the capture dropped are told of, and ports may be used again', () => {
    const first = new Connection(ANN).send('down', 4200).close().frames.toSpliced(3, 1);
    const second = new Connection(ANN, NOON_MS, 40_000, SERVER, 77).send('down', 1000).frames;
    const { sums, remarks } = read(pcap([...first, ...second]));
    expect(sums).toEqual({ [`${ANN} ${SERVER}`]: [3800, 0] });
    expect(remarks).toEqual([expect.stringContaining('lacks 1.36 KiB')]);
  });

  test.each([
    [ANN, SERVER],
    [BOB, '2001:db8::80'],
  ])('fragments from %s are joined in any order', (client, server) => {
    const whole = tcp(40_000, 443, 1, 1, ACK, HELLO);
    const piece = (at: number) =>
      ip(client, server, 6, whole.subarray(at, at + 800), [at, at < 1600]);
    const { sums, remarks } = read(pcap(atNoon(...[1600, 0, 0, 800].map(piece))));
    expect([sums, remarks]).toEqual([{ [`${client} tls.example`]: [0, HELLO.length] }, []]);
  });

  test("IPv6's extension headers are not payload", () => {
    const headers = Buffer.from([60, 0, ...Array(6).fill(0), 17, 1, ...Array(14).fill(0)]);
    const packet = ip(BOB, '::1', 0, Buffer.concat([headers, udp(40_000, 9, Buffer.alloc(50))]));
    expect(read(pcap(atNoon(packet))).sums).toEqual({ [`${BOB} ::1`]: [0, 50] });
  });

  test('a datagram that is seen on two interfaces counts once', () => {
    const frames = atNoon(...Array(2).fill(ip(ANN, SERVER, 17, udp(40_000, 9, Buffer.alloc(50)))));
    expect(read(pcapng(frames)).sums).toEqual({ [`${ANN} ${SERVER}`]: [0, 50] });
    expect(read(pcap(frames)).sums).toEqual({ [`${ANN} ${SERVER}`]: [0, 100] });
  });

  test('--clients says who the user is, and --uid what they are called', () => {
    const sumsWith = (options: CaptureOptions) => Object.keys(read(pcap(SAMPLE), options).sums);
    expect(sumsWith({ clients: ['fd00::/64'], uid: { from: 'ip', prefixBits: 48 } })).toEqual([
      'fd00::/48 tls.example',
    ]);
    expect(read(pcap(SAMPLE), { clients: ['198.51.100.0/31'] }).sums).toEqual({
      [`${SERVER} ${ANN}`]: [GET.length + 3, 5000],
    });
    const { frames } = new Connection(ANN)
      .send('up', 'GET /?user=ann HTTP/1.1\r\nHost: a\r\n\r\n', 9)
      .send('down', 9);
    expect(read(pcap(frames), { uid: { from: 'query', name: 'user' } }).sums).toEqual({
      'ann a': [9, 36],
    });
  });

  test('a full table of flows forgets the longest idle, says so, and loses no byte', () => {
    const template = pcap(atNoon(ip(ANN, SERVER, 6, tcp(40_000, 80, 1, 1, ACK, Buffer.alloc(1)))), {
      link: 'raw',
    });
    const records = Array.from({ length: MAX_CONNECTIONS + 5 }, (_, i) => {
      const record = Buffer.from(template.subarray(24));
      record.writeUInt32BE(i, 16 + 16);
      return record;
    });
    const { traffic, remarks } = read(Buffer.concat([template.subarray(0, 24), ...records]));
    expect(traffic.reduce((total, { up }) => total + up, 0)).toBe(records.length);
    expect(remarks).toEqual([expect.stringContaining('the 5 longest idle were forgotten')]);
  });
});

describe('names', () => {
  test('a ClientHello may span records and packets, out of order and slowly', () => {
    const cases = [
      fc.integer({ min: 1, max: 3000 }),
      fc.integer({ min: 2, max: 1500 }),
      fc.nat(),
    ] as const;
    fc.assert(
      fc.property(...cases, (recordBytes, size, turn) => {
        const hello = clientHello('TLS.example.', recordBytes);
        const [syn, answer, ...rest] = new Connection(ANN).send('up', hello, size).frames;
        const rotated = [...rest.splice(turn % rest.length), ...rest];
        const frames = [syn, answer, ...rotated].map((frame, i) => ({
          ...frame,
          atMs: NOON_MS + 700 * i,
        }));
        expect(read(pcap(frames)).sums).toEqual({ [`${ANN} tls.example`]: [0, hello.length] });
      }),
      { ...SEED, numRuns: 40 },
    );
  });

  test("each request to a proxy has its own site, and a tunnel keeps its CONNECT's", () => {
    const [get, connect] = [
      'GET http://a.example/ HTTP/1.1\r\nHost: x\r\n\r\n',
      'CONNECT b.example:443 HTTP/1.1\r\n\r\n',
    ];
    const flow = new Connection(ANN).send('up', get).send('down', 100).send('up', connect, 10);
    flow.send('down', 10).send('up', HELLO).send('down', 2000);
    expect(read(pcap(flow.frames)).sums).toEqual({
      [`${ANN} a.example`]: [100, get.length],
      [`${ANN} b.example`]: [2010, connect.length + HELLO.length],
    });
  });

  test.each(['a.example/free', 'a\x1b[2J', 'a b', 'x'.repeat(300), ''])('%j is no name', (name) => {
    const { frames } = new Connection(ANN).send('up', clientHello(name));
    expect(read(pcap(frames)).traffic[0].dst).toBe(SERVER);
  });
});

describe('a profile', () => {
  const talk = (port: number, first: Buffer | string) =>
    new Connection(ANN, NOON_MS, port).send('up', first).frames;

  test('has the classes, sizes, intervals and entropy of each window', () => {
    const quic = Buffer.concat([Buffer.from([0xc0, 0, 0, 0, 1]), noise(1195)]);
    const later = new Connection(ANN, NOON_MS + 900_000, 9).send('down', noise(1400));
    const frames = [
      ...[GET, HELLO, 'SSH-2.0-x\r\n', 'the quick brown fox jumps', noise(100)].flatMap(
        (first, i) => talk(40_000 + i, first),
      ),
      ...atNoon(
        ip(ANN, SERVER, 17, udp(5, 4433, quic)),
        ip(ANN, SERVER, 17, udp(5000, 53, noise(30))),
      ),
      ...later.at(NOON_MS + 900_050).send('down', 1400).frames,
    ];
    const [first, second] = read(pcap(frames), { profile: true, clients: [ANN] }).profile!.json()
      .windows;
    expect(first.classes).toEqual({
      http: GET.length,
      tls: HELLO.length,
      quic: 1200,
      dns: 30,
      ssh: 11,
      plain: 25,
      random: 100,
      unknown: 0,
    });
    expect(second).toMatchObject({
      start: '2026-06-10T12:15:00Z',
      down: 2800,
      sizes: { size_below_1501: 2 },
      intervals: { interval_ms_below_100: 1, interval_ms_from_10000: 1 },
      entropy: expect.closeTo(7.8 / 2, 1),
    });
  });

  test('holds no payload, and a name stays text', () => {
    const request = 'GET /secret HTTP/1.1\r\nX-User: =<b>\r\n\r\n';
    const { profile } = read(pcap(talk(40_000, request)), {
      profile: true,
      uid: { from: 'header', name: 'X-User' },
    });
    const [csv, html] = [[...profile!.csv()].join(''), profile!.html()];
    expect(csv).toContain("\r\n'=<b>,");
    expect(html).toContain('=&#60;b&#62;');
    expect(csv + html + [...profile!.table()].join('')).not.toContain('secret');
  });

  test('passes no control character of a name on to the terminal', () => {
    const request = 'GET /?user=a%1B%5B2J HTTP/1.1\r\n\r\n';
    const { profile } = read(pcap(talk(40_000, request)), {
      profile: true,
      uid: { from: 'query', name: 'user' },
    });
    expect([...profile!.csv()].join('')).toContain('\r\na\\u{1b}[2J,');
  });

  test('makes its windows longer rather than grow', () => {
    const bytes = ip(ANN, SERVER, 17, udp(5000, 53, Buffer.alloc(1)));
    const frames = Array.from({ length: 50_010 }, (_, i) => ({ atMs: NOON_MS + 1000 * i, bytes }));
    const json = read(pcap(frames), { profile: true, profileWindowMs: 1000 }).profile!.json();
    expect([json.window_seconds, json.windows.length]).toEqual([2, 25_005]);
    expect(json.windows.every(({ up }) => up === 2)).toBe(true);
  });
});

describe('fuzzing', () => {
  const changes = fc.array(fc.tuple(fc.nat(), fc.oneof(fc.nat(255), fc.constantFrom(0, 1, 255))), {
    maxLength: 30,
  });
  function changed(bytes: Buffer, edits: [number, number][], within = bytes.length) {
    const copy = Buffer.from(bytes);
    for (const [at, value] of edits) copy[at % within] = value;
    return copy;
  }
  function expectSane(file: Buffer, chunkBytes: number) {
    const options = { profile: true, uid: { from: 'basic' } } as const;
    const { traffic, remarks, profile } = read(file, options, chunkBytes);
    for (const { atMs, down, up } of traffic)
      expect(isUsableTime(atMs) && down >= 0 && up >= 0 && Number.isInteger(down + up)).toBe(true);
    expect(profile!.html()).not.toContain('NaN');
    expect(read(file, options)).toMatchObject({ traffic, remarks });
  }
  const fragments = [0, 16].map((at) =>
    ip(BOB, '::1', 17, udp(1, 2, noise(24)).subarray(at, at + 16), [at, at === 0]),
  );
  const small = [...SAMPLE, ...atNoon(...fragments)];

  test.each([pcap, pcapng])(
    'a damaged file gives the same however it is chunked (%#)',
    (format) => {
      const file = format(small, { snap: 90, nanoseconds: true });
      const property = fc.property(changes, fc.integer({ min: 1, max: 200 }), (edits, size) =>
        expectSane(changed(file, edits.slice(0, 6)), size),
      );
      fc.assert(property, SEED);
    },
  );

  test('damaged headers of packets', () => {
    const property = fc.property(
      changes,
      fc.constantFrom(...Object.keys(LINKS)),
      fc.nat(2000),
      (edits, link, snap) => {
        const frames = small.map((frame, i) => ({
          ...frame,
          bytes: changed(
            frame.bytes,
            edits.filter((_, place) => place % small.length === i),
            70,
          ),
        }));
        expectSane(pcap(frames, { link, snap }), 999);
      },
    );
    fc.assert(property, SEED);
  });

  test('damaged heads give a host or nothing', () => {
    const property = fc.property(changes, fc.nat(2000), (edits, length) => {
      const hello = changed(HELLO, edits.slice(0, 3), 70).subarray(0, length);
      const head = changed(Buffer.from(GET), edits.slice(0, 3)).toString('latin1');
      for (const name of [tlsServerName(hello), httpHost(head)])
        expect(typeof name !== 'string' || /^[^\s/\p{Cc}]+$/u.test(name)).toBe(true);
    });
    fc.assert(property, { ...SEED, numRuns: 3000 });
  });
});

test('a connection that repeats the ports and sequence numbers of a closed one counts too', () => {
  const frames = [0, 5000].flatMap(
    (laterMs) => new Connection(ANN, NOON_MS + laterMs).send('down', 3000).close().frames,
  );
  expect(read(pcap(frames)).sums).toEqual({ [`${ANN} ${SERVER}`]: [6000, 0] });
});

test('files out of order get a warning', () => {
  const files = [0, 1].map((i) => pcap(new Connection(ANN, NOON_MS + i, 40_000 + i).frames));
  expect(read(files).remarks).toEqual([]);
  expect(read(files.toReversed()).remarks).toEqual([expect.stringContaining('order of time')]);
});
