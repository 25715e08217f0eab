import { expect, test } from 'vitest';
import { Connection, type Mode } from '../../../local/front-ends/live-cut/connection.js';
import { parseEnds } from '../../../local/front-ends/live-cut/ends.js';

function connectionWith(mode: Mode = 'counted') {
  const nothing = { acked: 0, unsent: 0, received: 0, unread: 0 };
  const connection = new Connection('proxy', 'id', mode, nothing, 0);
  return {
    connection,
    open: (uid: string, id = uid) => connection.add({ uid, dst: 'site', id }, 0),
    reads: (counts: Partial<typeof nothing>) => (connection.reading = { ...nothing, ...counts }),
    shares() {
      const shares: Record<string, number> = {};
      connection.share(({ id }, down) => (shares[id!] = down));
      return shares;
    },
  };
}

test("the next user of a connection gets none of the last one's bytes, before or after its line", () => {
  const { connection, open, reads, shares } = connectionWith();
  const ann = open('ann');
  reads({ acked: 900, unsent: 100 });
  open('bob');
  expect(shares()).toEqual({ ann: 900, bob: 0 });
  reads({ acked: 1010 });
  connection.end(ann, { down: 950, up: 0 });
  expect(shares()).toEqual({ bob: 10 });
});

test('a request that was first read late is billed all that arrived before a cut', () => {
  const { connection, open, reads } = connectionWith();
  reads({ acked: 5000 });
  const late = Object.assign(open('ann'), { startsLate: true });
  reads({ acked: 6000, unsent: 300 });
  connection.wasCut = true;
  expect(connection.end(late, { down: 1700, up: 0 })).toEqual({ down: 1400, up: 0 });
});

test('a request that was first read late is billed in full if a later one is cut', () => {
  const { connection, open, reads } = connectionWith();
  reads({ acked: 400 });
  const late = Object.assign(open('ann'), { startsLate: true });
  reads({ acked: 1000 });
  open('bob');
  reads({ acked: 1500, unsent: 900 });
  connection.wasCut = true;
  expect(connection.end(late, { down: 1000, up: 0 })).toEqual({ down: 1000, up: 0 });
});

test("the figure of a request that was first read late takes none of the next one's bytes", () => {
  const { connection, open, reads, shares } = connectionWith();
  reads({ acked: 400 });
  const late = Object.assign(open('ann'), { startsLate: true });
  reads({ acked: 1000 });
  open('bob');
  reads({ acked: 1500 });
  connection.end(late, { down: 1000, up: 0 });
  expect(shares()).toEqual({ bob: 500 });
});

test("a user's streams share equally, and what one has not moved goes to the others", () => {
  const { connection, open, reads, shares } = connectionWith();
  const [, small] = [open('ann', 'big'), open('ann', 'small')];
  reads({ acked: 1000 });
  expect(shares()).toEqual({ big: 500, small: 500 });
  expect(connection.end(small, { down: 10, up: 0 })).toEqual({ down: 10, up: 0 });
  expect(shares()).toEqual({ big: 990 });
});

test("no user's estimate holds bytes of another, whose heads and framing included", () => {
  const { connection, open, reads, shares } = connectionWith();
  open('idle');
  reads({ acked: 300 });
  const heavy = open('heavy');
  reads({ acked: 300 + 101_000_500 });
  expect([shares(), connection.unassignedBytes]).toEqual([{ idle: 300, heavy: 0 }, 101_000_500]);
  connection.end(heavy, { down: 100_000_000, up: 0 });
  expect([shares(), connection.unassignedBytes]).toEqual([{ idle: 0 }, 0]);
});

test("a download is counted among other users' short requests, which overlap", () => {
  const { connection, open, reads, shares } = connectionWith();
  open('heavy');
  let last = open('0');
  for (let count = 1; count <= 100; count++) {
    reads({ acked: count * (1_000_000 + 50_000) });
    const next = open(`${count}`);
    connection.end(last, { down: 50_000, up: 0 });
    last = next;
  }
  const before = shares();
  expect(before.heavy).toBeGreaterThan(99_000_000);
  expect(before.heavy).toBeLessThanOrEqual(100_000_000);
  const later = open('100', 'later');
  reads({ acked: 200_000_000 });
  connection.end(later, { down: 90_000_000, up: 0 });
  expect(shares().heavy).toBeGreaterThan(98_000_000);
  expect(shares().heavy).toBeLessThanOrEqual(100_000_000);
});

test('the heads of many requests do not add up', () => {
  const { connection, open, reads, shares } = connectionWith();
  let last = open('0');
  for (let count = 1; count <= 100; count++) {
    reads({ acked: 300 * count });
    const next = open(`${count}`);
    connection.end(last, { down: 100, up: 0 });
    last = next;
  }
  expect(shares()).toEqual({ 100: 0 });
});

test.each([
  [false, 1500, 0],
  [true, 1000, 300],
])('cut: %s. A line is charged %i, and totals lose %i', (wasCut, down, lost) => {
  const [logged, totalled] = [connectionWith(), connectionWith('merged')];
  const request = logged.open('ann');
  totalled.open('ann');
  for (const { connection, reads } of [logged, totalled]) {
    reads({ acked: 1000, unsent: 500, received: 50 });
    connection.wasCut = wasCut;
  }
  expect(logged.connection.end(request, { down: 1500, up: 7 })).toEqual({ down, up: 7 });
  expect(totalled.connection.settle({ down: 1350, up: 0 })).toEqual({ down: 1350, up: 0, lost });
  expect(totalled.connection.settle({ down: 999, up: 0 }).down).toBe(200);
});

test.each([
  '',
  'HTTP/3.0',
  'unix:,,unix:/run/a,,7',
  '127.0.0.1,0,,80',
  '127.0.0.1,1,,65536',
  'a,1,,2',
])('%j names no TCP connection', (text) => expect(parseEnds(text)).toBeUndefined());
