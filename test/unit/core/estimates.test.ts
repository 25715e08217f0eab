import { expect, test } from 'vitest';
import { GIB, MIB } from '../../../shared/bytes.js';
import type { Pass, Refusal } from '../../../local/gate.js';
import { ManualFleet } from '../../support/manual-fleet.js';

type Edge = ReturnType<ManualFleet['edge']>;
const DST = 'site.example';

/** Holds an estimate as `live_cut` does, by setting it again and again. */
function holding(fleet: ManualFleet, edge: Edge, uid = 'ann') {
  const estimate = edge.agent.estimate(uid, DST);
  const answer = () => {
    let outcome: Pass | Refusal | undefined;
    edge.agent.check({ uid, dst: DST, probe: true }, (given) => (outcome = given));
    fleet.runUntil('the answer', () => outcome);
    return outcome!.ok ? 'ok' : outcome!.reason;
  };
  return {
    /** Gives the gate's answer once the estimate has had time to take its grants. */
    set(down: number, up = 0) {
      for (let round = 0; round < 10; round++) {
        estimate.set(down, up);
        fleet.run(100);
      }
      return answer();
    },
    bill(down: number) {
      estimate.finish();
      edge.use(uid, down);
    },
  };
}

test('an estimate holds quota against other agents, is never billed, and gives way to the figure', () => {
  const fleet = new ManualFleet('* * CHECK 0 1h 10m - -');
  const [one, two] = [fleet.edge(), fleet.edge()];
  const held = holding(fleet, one);
  expect(held.set(7 * MIB)).toBe('ok');
  expect(fleet.used('ann')).toBe(0);
  expect(two.get('ann', GIB)).toMatchObject({ bytes: 3 * MIB, refusal: { reason: 'quota' } });
  expect(held.set(7 * MIB + 1)).toBe('quota');
  held.bill(6 * MIB);
  fleet.run(2000);
  expect(two.get('ann', GIB).bytes).toBe(MIB);
  expect(fleet.used('ann')).toBe(10 * MIB);
});

test("estimates of several users on two agents meet a site's total", () => {
  const fleet = new ManualFleet('* * HOSTING 0 10m - -');
  const [ann, bob] = [holding(fleet, fleet.edge()), holding(fleet, fleet.edge(), 'bob')];
  expect([ann.set(5 * MIB), bob.set(4 * MIB), bob.set(6 * MIB)]).toEqual(['ok', 'ok', 'quota']);
});

test('only the directions that are charged count', () => {
  const fleet = new ManualFleet('* * CHECK 0 1h 10m - -', { count: 'download' });
  expect(holding(fleet, fleet.edge()).set(MIB, GIB)).toBe('ok');
});

test("an estimate outlasts the master's restart, and goes with a killed agent", () => {
  const fleet = new ManualFleet('* * CHECK 0 1h 10m - -');
  const [one, two] = [fleet.edge(), fleet.edge()];
  holding(fleet, one).set(7 * MIB);
  fleet.restart();
  expect(two.get('ann', GIB).bytes).toBe(3 * MIB);
  one.restart();
  fleet.run(3000);
  expect(two.get('ann', GIB).bytes).toBe(7 * MIB);
});

test('an estimate follows new limits and a top-up', () => {
  const fleet = new ManualFleet('* * ALLOW 0');
  const held = holding(fleet, fleet.edge());
  expect(held.set(7 * MIB)).toBe('ok');
  fleet.reload('* * CHECK 0 1h 8m - -');
  expect(held.set(7 * MIB)).toBe('ok');
  fleet.reload('* * CHECK 0 1h 5m - -');
  expect(held.set(7 * MIB)).toBe('quota');
  fleet.adjust('topup', 'ann', { bytes: 3 * MIB, window: 'month' });
  expect([held.set(7 * MIB), held.set(9 * MIB)]).toEqual(['ok', 'quota']);
});

test('an estimate moves into the next window, where its figure will be billed', () => {
  const fleet = new ManualFleet('* * CHECK 0 1h - - 10m');
  const [one, two] = [fleet.edge(), fleet.edge()];
  const held = holding(fleet, one);
  held.set(7 * MIB);
  fleet.jumpTo('2026-06-10T12:15:00Z');
  expect(held.set(7 * MIB)).toBe('ok');
  expect(two.get('ann', GIB).bytes).toBe(3 * MIB);
});

test('without the master an estimate draws on the allowance, and its figure does not draw again', () => {
  const fleet = new ManualFleet('* * CHECK 0 1h 1g - -');
  const edge = fleet.edge({ outageAllowanceBytes: 4 * MIB });
  edge.goOffline();
  fleet.run(6000);
  const [ann, bob] = [holding(fleet, edge), holding(fleet, edge, 'bob')];
  expect([ann.set(3 * MIB), ann.set(5 * MIB)]).toEqual(['ok', 'unavailable']);
  expect(bob.set(3 * MIB)).toBe('ok');
  bob.bill(3 * MIB);
  expect(edge.get('bob', GIB).bytes).toBe(MIB);
});
