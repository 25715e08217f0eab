import { describe, expect, test } from 'vitest';
import { GIB, KIB, MIB } from '../../../shared/bytes.js';
import { ManualFleet } from '../../support/manual-fleet.js';

function fleetOfOne(limit: string, outageAllowanceBytes: number) {
  const fleet = new ManualFleet(`* * CHECK 0 1h ${limit} - -\nfree * ALLOW 0`);
  return { fleet, edge: fleet.edge({ outageAllowanceBytes }) };
}

test('the allowance is for each user and quarter', () => {
  const { fleet, edge } = fleetOfOne('1g', 2 * MIB);
  edge.goOffline();
  expect(edge.get('ann', GIB)).toMatchObject({ bytes: 2 * MIB, refusal: { status: 503 } });
  expect(edge.get('bob', GIB).bytes).toBe(2 * MIB);
  expect(edge.get('ann', GIB).bytes).toBe(0);
  fleet.run(15 * 60_000);
  expect(edge.get('ann', GIB).bytes).toBe(2 * MIB);
  edge.goOnline();
  expect(fleet.counter('ann')).toMatchObject({
    month: { used: 4 * MIB },
    quarter: { used: 2 * MIB },
  });
});

test('0 spends the grants in hand and no more, and leaves users without a limit alone', () => {
  const { edge } = fleetOfOne('1g', 0);
  edge.get('ann', KIB);
  const { balance } = edge.agent.master.grants.counters.get('*', 'ann')!;
  edge.goOffline();
  expect(edge.get('ann', GIB)).toMatchObject({ bytes: balance, refusal: { status: 503 } });
  expect(edge.get('bob', 1)).toMatchObject({ bytes: 0, refusal: { status: 503 } });
  expect(edge.get('free', GIB)).toEqual({ bytes: GIB });
});

test('unlimited fails open, and still counts', () => {
  const { fleet, edge } = fleetOfOne('10g', Infinity);
  edge.goOffline();
  expect(edge.get('ann', GIB)).toEqual({ bytes: GIB });
  edge.goOnline();
  expect(fleet.used('ann')).toBe(GIB);
});

describe('the allowance never goes past what was left', () => {
  test.each([
    ['without a restart', false],
    ['after a restart', true],
  ])('%s', (_, restarts) => {
    const { fleet, edge } = fleetOfOne('10m', 16 * MIB);
    const pause = () => {
      fleet.run(1000);
      if (restarts) edge.restart();
    };
    edge.get('ann', 7 * MIB);
    edge.get('spent', GIB);
    edge.goOffline();
    pause();
    expect(edge.get('spent', GIB).bytes).toBe(0);
    expect(edge.get('ann', 2 * MIB).bytes).toBe(2 * MIB);
    expect(edge.get('new', 4 * MIB).bytes).toBe(4 * MIB);
    pause();
    expect(edge.get('ann', GIB).bytes).toBe(MIB);
    expect(edge.get('new', GIB).bytes).toBe(6 * MIB);
  });

  test('after a clean stop while the master was there', () => {
    const { fleet, edge } = fleetOfOne('10m', 16 * MIB);
    edge.get('ann', 7 * MIB);
    edge.agent.stop(() => {});
    fleet.run(1000);
    edge.goOffline();
    edge.restart();
    expect(edge.get('ann', GIB).bytes).toBe(3 * MIB);
  });
});

test('what was left of a window ends with it, also after a restart', () => {
  const fleet = new ManualFleet('* * CHECK 0 1h - 1m -', { at: '2026-06-10T23:59:30Z' });
  const edge = fleet.edge();
  edge.get('ann', GIB);
  edge.goOffline();
  fleet.run(60_000);
  edge.restart();
  expect(edge.get('ann', GIB).bytes).toBe(MIB);
});

test('a report whose acknowledgement was lost is sent again, and counted once', () => {
  const { fleet, edge } = fleetOfOne('1g', 0);
  edge.loses = ({ type }) => type === 'ack';
  edge.get('ann', MIB);
  expect(fleet.used('ann')).toBe(MIB);
  for (const restart of [() => edge.restart(), () => fleet.restart()]) {
    expect(edge.agent.master.reporter.drained).toBe(false);
    restart();
    edge.goOnline();
    expect(fleet.used('ann')).toBe(MIB);
  }
  edge.loses = () => false;
  edge.restart();
  fleet.runUntil('the acknowledgement', () => edge.agent.master.reporter.drained);
  expect(fleet.used('ann')).toBe(MIB);
});

test("a silent agent's grants come free after 15 minutes, when it has given them up", () => {
  const { fleet, edge } = fleetOfOne('200k', 0);
  const other = fleet.edge();
  edge.get('ann', KIB);
  fleet.run(1000);
  edge.goOffline();
  fleet.run(13 * 60_000);
  expect(other.get('ann', GIB)).toMatchObject({ bytes: 0, refusal: { status: 429 } });
  fleet.run(2 * 60_000 + 1000);
  expect(other.get('ann', GIB).bytes).toBe(199 * KIB);
  expect(edge.get('ann', GIB).bytes).toBe(0);
});
