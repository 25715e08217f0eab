import { expect, test } from 'vitest';
import { ShapedGate, SWEEP_MS } from '../../../local/shaping/shaped-gate.js';
import { ManualFleet } from '../../support/manual-fleet.js';
import { zoneOf } from '../../support/zone.js';
import { fleetRig } from './fleet-rig.js';

/** A real agent, with a zone in its own config. */
function setUp(rules: string, zone) {
  const fleet = new ManualFleet(rules);
  const { agent } = fleet.edge({ zones: [zoneOf({ ...zone, number: 1 })] });
  const gate = new ShapedGate(agent, agent.clock);
  function open(uid: string, dst = 'a.example') {
    let status;
    gate.admit({ uid, dst }, (outcome) => (status = outcome.ok ? 200 : outcome.status));
    fleet.runUntil('the answer', () => status);
    return status;
  }
  return { fleet, open };
}

test('an open transfer counts for the account that its UID joins', () => {
  const { fleet, open } = setUp('* * ALLOW 1', { connections: 1 });
  expect(open('phone')).toBe(200);
  fleet.account('ann', { uids: ['phone'] });
  fleet.run(10 * SWEEP_MS);
  expect([open('ann'), open('phone'), open('bob')]).toEqual([429, 429, 200]);
});

test('an open transfer counts in the unit that new rules give it', () => {
  const { fleet, open } = setUp('* * CHECK 1 1h 1g - -', { totalConnections: 1 });
  expect(open('ann')).toBe(200);
  fleet.reload('* a.example CHECK 1 1h 1g - -\n* * CHECK 1 1h 1g - -');
  fleet.run(10 * SWEEP_MS);
  expect([open('bob'), open('bob', 'b.example')]).toEqual([429, 200]);
});

test('a user gets no new burst when the limits begin to be shared', () => {
  const zone = { requestsPerSecond: 1 / 60, burst: 1, nodelay: true };
  const { agents, run } = fleetRig({ ...zone, scope: undefined }, 1);
  const [{ answer, gate, client }] = agents;
  expect([answer(), answer(), answer()].map(({ status }) => status)).toEqual([200, 200, 429]);
  gate.setCoordinator('agent', client);
  run(1000);
  expect(answer().status).toBe(429);
  run(60_000);
  expect(answer().status).toBe(200);
});
