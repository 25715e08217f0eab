import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { SWEEP_MS } from '../../../local/shaping/shaped-gate.js';
import { KIB, MIB } from '../../../shared/bytes.js';
import { both, DENIED, rig } from './rig.js';

const sum = (values: number[]) => values.reduce((a, b) => a + b, 0);
const times = <T>(count: number, make: (i: number) => T) => [...Array(count).keys()].map(make);

function expectNear(actual: number, wanted: number, within = 0.03) {
  expect(actual).toBeGreaterThanOrEqual(wanted * (1 - within));
  expect(actual).toBeLessThanOrEqual(wanted * (1 + within));
}

describe('rate', () => {
  test('90 KiB at 100k takes 0.9 s, and its first bytes leave at once', () => {
    const { clock, stream } = rig({ rate: both(100 * KIB) });
    const file = stream({ bytes: 90 * KIB });
    expect(file.bytes).toBeGreaterThan(0);
    clock.runTo(2000);
    expectNear(file.endMs, 900);
  });

  test('time spent waiting for the upstream is not saved up', () => {
    const { clock, ask } = rig({ rate: both(100 * KIB), userRate: both(100 * KIB) });
    const { transfer } = ask('admit');
    for (const nowMs of [1000, 9000]) {
      clock.runTo(nowMs);
      const given = sum(times(20, () => transfer.spend('down', 90 * KIB)));
      expect(given).toBe(2 * KIB);
    }
  });

  test.each([1, 7, 300, 10 * KIB, 333_333, 50 * MIB])('%d bytes a second is held', (rate) => {
    const { stream, rates } = rig({ rate: both(rate) });
    expectNear(rates([stream()], rate < 1000 ? 200 : 10)[0], rate, 0.01);
  });

  test.each([3, 40, 200])('timers up to %d ms late are made up for', (lateMs) => {
    const { clock, stream, rates } = rig({ rate: both(MIB) });
    let count = 0;
    clock.lateMs = () => ((count++ * 7) % 11) * (lateMs / 10);
    expectNear(rates([stream()], 30)[0], MIB, 0.01);
  });

  test('no piece is tiny, whatever the sizes', () => {
    const sizes = [fc.integer({ min: 20 * KIB, max: MIB }), fc.integer({ min: KIB, max: 99_999 })];
    const property = fc.property(sizes[0], sizes[1], (rate, chunkBytes) => {
      const { clock, stream } = rig({ rate: both(rate), userRate: both(rate + 12_345) });
      const streams = times(3, () => stream({ chunkBytes }));
      clock.runTo(1000);
      expect(Math.min(...streams.flatMap(({ pieces }) => pieces))).toBeGreaterThanOrEqual(512);
    });
    fc.assert(property, { seed: 5, numRuns: 40 });
  });

  test('each direction has its own', () => {
    const { stream, rates } = rig({ rate: { down: MIB, up: 100 * KIB } });
    const [down, up] = rates([stream(), stream({ direction: 'up' })], 5);
    expectNear(down, MIB);
    expectNear(up, 100 * KIB);
  });

  test('rate_after frees the first bytes from rate, but not from user_rate', () => {
    const free = rig({ rate: both(100 * KIB), rateAfterBytes: 500 * KIB });
    const shared = rig({ rate: both(KIB), rateAfterBytes: MIB, userRate: both(590 * KIB) });
    const ends = [free, shared].map(({ clock, stream }) => {
      const file = stream({ bytes: 590 * KIB });
      clock.runTo(2000);
      return file.endMs;
    });
    expectNear(ends[0], 900);
    expectNear(ends[1], 1000);
  });
});

describe('shared rates', () => {
  test('eight streams under user_rate=2m total 2 MiB/s evenly, and spare other users', () => {
    const { clock, stream, rates } = rig({ userRate: both(2 * MIB) });
    clock.lateMs = () => 2.5;
    const [bob, ...ann] = rates([stream({ uid: 'bob' }), ...times(8, () => stream())], 5);
    expectNear(sum(ann), 2 * MIB, 0.01);
    for (const rate of ann) expectNear(rate, MIB / 4, 0.05);
    expectNear(bob, 2 * MIB, 0.01);
  });

  test('small writes get as much as large ones', () => {
    const { stream, rates } = rig({ userRate: both(MIB) });
    for (const rate of rates([stream(), stream({ chunkBytes: 700 })], 5)) expectNear(rate, MIB / 2);
  });

  test('what a slow stream leaves goes to the others', () => {
    const { stream, rates } = rig({ totalRate: both(1000 * KIB) });
    const slow = stream({ uid: 'bob', chunkBytes: KIB, gapMs: 10 });
    const [trickle, ...others] = rates([slow, stream(), stream({ uid: 'cy' })], 10);
    expectNear(trickle, 100 * KIB, 0.1);
    for (const rate of others) expectNear(rate, 450 * KIB);
  });

  test('total_rate is divided between users, however many streams each opens', () => {
    const { stream, rates } = rig({ totalRate: both(2 * MIB) });
    const [bob, ...ann] = rates([stream({ uid: 'bob' }), ...times(8, () => stream())], 10);
    expectNear(bob, MIB);
    for (const rate of ann) expectNear(rate, MIB / 8, 0.05);
  });

  test('each unit has its own total, and a request in two is bound by both', () => {
    const { stream, rates } = rig({ totalRate: both(MIB) });
    const streams = ['a', 'a,b', 'c'].map((dst) => stream({ uid: dst, dst }));
    const [a, ab, c] = rates(streams, 10);
    expectNear(a, MIB / 2);
    expectNear(ab, MIB / 2);
    expectNear(c, MIB);
  });

  test('under any mix of rates, none is passed and the tightest is used in full', () => {
    const rate = fc.integer({ min: 50 * KIB, max: 2 * MIB });
    const crowd = fc.array(fc.integer({ min: 1, max: 6 }), { minLength: 1, maxLength: 4 });
    const property = fc.property(rate, rate, rate, crowd, (own, user, total, counts) => {
      const zone = { rate: both(own), userRate: both(user), totalRate: both(total) };
      const { clock, stream, rates } = rig(zone);
      const users = counts.map((count, uid) => times(count, () => stream({ uid: `${uid}` })));
      clock.runTo(1000);
      const all = rates(users.flat(), 10);
      const demands = counts.map((count) => Math.min(user, count * own));
      expect(Math.max(...all)).toBeLessThan(own * 1.03);
      expectNear(sum(all), Math.min(total, sum(demands)));
      for (const count of counts) expect(sum(all.splice(0, count))).toBeLessThan(user * 1.03);
    });
    fc.assert(property, { seed: 5, numRuns: 40 });
  });

  test('turns that idle streams have saved do not add up to a flood', () => {
    const { clock, ask } = rig({ totalRate: both(MIB) });
    const idle = times(200, (i) => {
      clock.runTo(i * 200);
      const { transfer } = ask('admit', { uid: `${i}` });
      transfer.spend('down', 1);
      return transfer;
    });
    expect(sum(idle.map((transfer) => transfer.spend('down', MIB)))).toBeLessThan(MIB / 7);
  });
});

describe('with the quota', () => {
  test('bytes that the quota withheld cost no tokens', () => {
    const { inner, ask } = rig({ rate: both(100 * KIB), userRate: both(100 * KIB) });
    const { transfer } = ask('admit');
    inner.leftBytes = 0;
    expect(sum(times(50, () => transfer.spend('down', MIB)))).toBe(0);
    let given = 0;
    transfer.wait('down', () => (given = transfer.spend('down', MIB)));
    inner.grant(MIB);
    expect(given).toBe(2 * KIB);
  });

  test('bytes that a rate withheld cost no quota', () => {
    const { clock, inner, stream } = rig({ rate: both(100 * KIB) });
    inner.leftBytes = MIB;
    const file = stream();
    clock.runTo(1000);
    expect(inner.leftBytes).toBe(MIB - file.bytes);
  });

  test('a cut reaches a waiting transfer, which is never resumed', () => {
    const { inner, stream, rates } = rig({ userRate: both(KIB) });
    const file = stream();
    const cuts: unknown[] = [];
    file.transfer.onCut = (refusal) => cuts.push(refusal);
    inner.cut();
    expect(cuts).toEqual([DENIED]);
    expect(rates([file], 5)).toEqual([0]);
  });
});

describe('a change of zone', () => {
  test.each([
    ['none to slow', undefined, { userRate: both(10 * KIB) }, 10 * KIB],
    ['crawling to fast', { rate: both(1) }, { rate: both(MIB) }, MIB],
    ['fast to slow', { totalRate: both(20 * MIB) }, { totalRate: both(10 * KIB) }, 10 * KIB],
    ['one zone to another', { userRate: both(1) }, { number: 2, totalRate: both(MIB) }, MIB],
    ['crawling to none', { userRate: both(1) }, undefined, 64_000 * KIB],
  ])('from %s reaches an open transfer', (_, before, after, rate) => {
    const { clock, setZone, stream, rates } = rig(before);
    const file = stream({ gapMs: 1 });
    clock.runTo(1010);
    setZone(after);
    clock.runTo(1010 + 2 * SWEEP_MS);
    expectNear(rates([file], 2)[0], rate, 0.06);
  });

  test('to the same values gives nothing away', () => {
    const zone = { rate: both(100 * KIB), userRate: both(150 * KIB) };
    const { clock, setZone, stream, rates } = rig(zone);
    for (let atMs = 0; atMs < 5000; atMs += 7) clock.at(atMs, () => setZone(zone));
    expectNear(rates([stream()], 5)[0], 100 * KIB);
  });
});
