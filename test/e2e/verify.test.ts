import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { movedBytes } from '../../cli/verify/units.js';
import { verify } from '../../cli/verify/verify.js';
import { Unreadable } from '../../cli/replay/traffic.js';
import { runJob } from '../../master/storage/jobs.js';
import { rolledUpPosition } from '../../master/storage/journal-table.js';
import { LEDGER_SCHEMA } from '../../master/storage/schema.js';
import { QUARTER_MS, quarterAt } from '../../shared/calendar.js';
import { loadMasterConfig } from '../../shared/config/master.js';
import { openDatabase } from '../../shared/sqlite.js';
import { ACK, clientHello, Connection, NOON_MS, pcap, RST } from '../support/packets.js';
import { weir } from '../support/process.js';
import { scratch } from '../support/scratch.js';
import { addUsage, type Seed } from '../support/seed.js';

const [ANN, BOB] = ['10.0.0.1', '10.0.0.2'];
const SIZE = 500_000;
const minute = (count: number) => NOON_MS + 60_000 * count;
const billed = (uid: string, at: number, down = SIZE, unit = '*'): Seed => ({
  uids: [uid],
  down,
  unit,
  at: minute(at),
});
let port = 40_000;

function download(client: string, at: number, header = '', size = SIZE) {
  return new Connection(client, minute(at), port++)
    .send('up', `GET /?user=cat HTTP/1.1\r\nHost: a.example\r\n${header}\r\n`)
    .send('down', Buffer.concat([Buffer.from('HTTP/1.1 200 OK\r\n\r\n'), Buffer.alloc(size)]));
}

/** The capture runs from 11:59 to 12:31. The `waiting` usage is only in the journal. */
function setUp(connections: Connection[], seeds: Seed[], waiting?: Seed) {
  const dir = scratch();
  const [config, capture] = [join(dir, 'master.conf'), join(dir, 'lan.pcap.gz')];
  writeFileSync(config, 'main_server_port 7001\nadmin_port 7002\n');
  mkdirSync(join(dir, 'db'));
  const db = openDatabase(join(dir, 'db/weir.db'), LEDGER_SCHEMA);
  addUsage(db, seeds);
  if (waiting) {
    const usage = [
      {
        quarter: quarterAt(waiting.at),
        unit: '*',
        uids: waiting.uids,
        down: [waiting.down],
        up: [0],
      },
    ];
    const body = JSON.stringify({ type: 'report', run: 'r', seq: 0, usage });
    runJob(db, 'append', [{ position: rolledUpPosition(db) + 1, run: 'r', seq: 0, body }]);
  }
  db.close();
  const ends = [-1, 31].map((at) => new Connection('10.0.0.9', minute(at), port++));
  const frames = [...ends, ...connections]
    .flatMap((one) => one.frames)
    .sort((a, b) => a.atMs - b.atMs);
  writeFileSync(capture, gzipSync(pcap(frames), { level: 1 }));
  return { config, capture };
}

/** Gives each user's differences, as the minute of the quarter and its kind. */
async function differences({ config, capture }: ReturnType<typeof setUp>, settings = {}) {
  const all = {
    clients: ['10.0.0.0/24', 'fd00::/16'],
    source: { from: 'basic' },
    users: [],
    tolerance: 16_384,
    ...settings,
  };
  const { users } = await verify(loadMasterConfig(config).config, [capture], all, new Unreadable());
  return Object.fromEntries(
    users.map(({ uids, addresses, quarters }) => [
      (uids.length > 0 ? uids : addresses).join(),
      quarters
        .filter((one) => one.unmetered + one.overbilled > 0)
        .map(
          (one) =>
            `${(one.quarter * QUARTER_MS - NOON_MS) / 60_000} ${one.unmetered ? 'unmetered' : 'overbilled'}`,
        ),
    ]),
  );
}

test('the command names both kinds of difference, and counts what is not rolled up', async () => {
  const { config, capture } = setUp(
    [download(ANN, 1).close(), download(ANN, 16).close(), download(BOB, 2).close()],
    [billed(ANN, 1), billed('10.0.0.3', 20), billed('10.7.0.1', 1), billed('\x1b[2Jdan', 1)],
    billed(ANN, 16),
  );
  const run = (...args: string[]) => weir(['verify', '-c', config, capture, ...args]);
  const all = await run('--clients', '10.0.0.0/24');
  expect(all.status).toBe(1);
  expect(all.stdout.split('\n\n')[1].split('\n')).toEqual([
    'Captured from 2026-06-10 11:59:00 to 2026-06-10 12:31:00 (UTC): 2 whole quarter-hours.',
    'Not compared, as no address is known for them: \\u{1b}[2Jdan. See --uid and --user.',
    expect.stringMatching(/^10.0.0.2: at least 47\d.\d+ KiB on the wire is not in the ledger.$/),
    '10.0.0.3: at least 488.28 KiB in the ledger is not on the wire.',
    '',
  ]);
  const csv = await run('--clients', BOB, '--uid', 'ip/64', '--csv');
  expect([csv.status, ...csv.stdout.split('\r\n')]).toEqual([
    1,
    'uids,addresses,start,whole,down,up,ledger_least,ledger_most,unmetered,overbilled',
    expect.stringMatching(/^,10.0.0.2,2026-06-10T12:00:00Z,true,500019,\d+,0,0,4\d{5},0$/),
    '',
  ]);
  const one = await run('--clients', ANN, '--json');
  expect(one.status).toBe(0);
  expect(JSON.parse(one.stdout)).toMatchObject({
    ok: true,
    users: [
      { uid: ANN, quarters: Array(2).fill({ whole: true, down: SIZE + 19, ledger_least: SIZE }) },
    ],
  });
  expect(await run('--clients', '10.8.0.0/16')).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('no client has traffic'),
  });
  expect(await run(config)).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('is not a pcap'),
  });
});

test('headers and TLS are allowed for, but not a tenth of a download', async () => {
  const tls = new Connection(ANN, minute(1), port++)
    .send('up', clientHello('a.example'))
    .send('down', 6000);
  for (let i = 0; i < 200; i++) tls.send('up', 600).send('down', 1400);
  const files = setUp(
    [tls.close(), download(BOB, 1).close()],
    [billed(ANN, 1, 200_000), billed(BOB, 1, 0.9 * SIZE)],
  );
  expect(await differences(files)).toEqual({ [ANN]: [], [BOB]: ['0 unmetered'] });
});

test('bytes may be counted when their connection ends, but not at any other time', async () => {
  const long = download(ANN, 1).at(minute(16)).send('down', 10).close();
  const seeds = [billed(ANN, 16), billed(BOB, 16), billed('10.0.0.3', 15)];
  const files = setUp([long, download(BOB, 1).close(), download('10.0.0.3', 14.95).close()], seeds);
  expect(await differences(files)).toEqual({
    [ANN]: [],
    [BOB]: ['0 unmetered', '15 overbilled'],
    '10.0.0.3': [],
  });
});

test('in a quarter that was captured in part, only the wire can have too much', async () => {
  const files = setUp(
    [download(ANN, 30.5).close(), download(BOB, 30.5).close()],
    [billed(ANN, 40, 9 * SIZE)],
  );
  expect(await differences(files)).toEqual({ [ANN]: [], [BOB]: ['30 unmetered'] });
  expect((await differences(files, { toMs: minute(45) }))[ANN]).toEqual(['30 overbilled']);
});

test('what a client left unread, or the capture dropped, may be in the ledger', async () => {
  const dropped = download(BOB, 1).close();
  dropped.frames.splice(10, 100);
  const files = setUp(
    [download(ANN, 1).segment('up', RST | ACK), dropped],
    [billed(ANN, 1, 1.5 * SIZE), billed(BOB, 1)],
  );
  expect(await differences(files)).toEqual({ [ANN]: [], [BOB]: [] });
});

test('logins and networks are compared with the addresses that they use', async () => {
  const as = (name: string) => `Proxy-Authorization: Basic ${btoa(`${name}:password`)}\r\n`;
  const connections = [
    ...[download(ANN, 1, as('ann')), download(BOB, 1, as('ann')), download(BOB, 1, as('bob'))],
    ...[
      download(BOB, 1, as('a typo'), 0),
      download('10.0.0.3', 1),
      download('fd00::1', 1),
      download('fd00::2', 1),
    ],
  ];
  const seeds = [
    billed('ann', 1, 2 * SIZE),
    billed('bob', 1),
    billed('cat', 1),
    billed('fd00::/64', 1, 2 * SIZE),
  ];
  const files = setUp(
    connections.map((one) => one.close()),
    seeds,
  );
  const others = { 'ann,bob': [], 'fd00::/64': [] };
  expect(await differences(files)).toEqual({ ...others, '10.0.0.3': ['0 unmetered'] });
  for (const uid of ['cat', '*'])
    expect(await differences(files, { users: [{ uid, ranges: ['10.0.0.3/32'] }] })).toEqual({
      ...others,
      [uid]: [],
    });
  const byQuery = { clients: ['10.0.0.3/32'], source: { from: 'query', name: 'user' } };
  expect(await differences(files, byQuery)).toEqual({ cat: [] });
});

describe('bytes that count in two units', () => {
  test('are taken once, and hide no other download', async () => {
    const twice = (uid: string) =>
      ['a.example', '*.example'].map((unit) => billed(uid, 1, SIZE, unit));
    const connections = [ANN, BOB, BOB].map((client) => download(client, 1).close());
    expect(await differences(setUp(connections, [...twice(ANN), ...twice(BOB)]))).toEqual({
      [ANN]: [],
      [BOB]: ['0 unmetered'],
    });
  });

  test.each([
    [{ '*': 1, 'a.example': 2, '*.b.example': 4 }, 7, 7],
    [{ 'a.example/big/*': 2, 'a.example': 2, 'b.example/x': 4 }, 6, 6],
    [{ 'cdn*': 2, '*.b.example': 4 }, 4, 6],
    [{ '*.iso': 2, 'a.example': 4 }, 4, 6],
    [{ '*.b.example': 2, 'a.b.example': 4 }, 4, 6],
  ])('%j are from %i to %i bytes', (units, least, most) => {
    expect(movedBytes(new Map(Object.entries(units)), 'dst')).toEqual({ least, most });
  });
});
