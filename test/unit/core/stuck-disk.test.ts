import { expect, test, vi } from 'vitest';
import { MAX_UNSTORED_BYTES } from '../../../master/agents/report-receiver.js';
import { MAX_HOLDINGS_AN_AGENT } from '../../../master/grants/holders.js';
import { GIB, KIB, MIB } from '../../../shared/bytes.js';
import { ManualFleet } from '../../support/manual-fleet.js';

/** One agent has spent a user's quota, and another has been reporting to a stuck disk for a while. */
function stuckFor(seconds: number, before = (fleet: ManualFleet) => void fleet) {
  const fleet = new ManualFleet('* * CHECK 0 1h 10m - -');
  const [edge, other] = [fleet.edge(), fleet.edge()];
  other.get('spent', GIB);
  fleet.run(1000);
  fleet.diskStuck = true;
  before(fleet);
  for (let tick = 0; tick < 5 * seconds; tick++) {
    edge.get('light', 1);
    fleet.run(200);
  }
  return { fleet, edge, other };
}

test("limits hold and grants flow while the master's disk is stuck for minutes", () => {
  const { fleet, edge, other } = stuckFor(300);
  edge.goOffline();
  edge.goOnline();
  for (const uid of ['spent', 'good']) edge.use(uid, KIB);
  expect(edge.get('spent', GIB)).toMatchObject({ bytes: 0, refusal: { status: 429 } });
  expect(edge.get('good', 4 * MIB)).toEqual({ bytes: 4 * MIB });
  expect(other.get('good', GIB).bytes).toBe(6 * MIB - KIB);
  // Nothing was acknowledged, so the agents still have it all.
  fleet.diskStuck = false;
  fleet.restart();
  fleet.run(3000);
  expect([fleet.used('light'), fleet.used('good')]).toEqual([1500, 10 * MIB]);
});

test('a master whose memory for reports is full is not taken for lost', () => {
  const { fleet, edge } = stuckFor(
    40,
    ({ server }) => void (server.ledger.journal.unstoredBytes += MAX_UNSTORED_BYTES),
  );
  edge.use('spent', KIB);
  expect(edge.get('spent', GIB)).toMatchObject({ bytes: 0, refusal: { status: 503 } });
  expect(edge.get('good', MIB)).toEqual({ bytes: MIB });
  fleet.diskStuck = false;
  expect(fleet.used('light')).toBe(200);
  expect(edge.get('spent', GIB)).toMatchObject({ bytes: 0, refusal: { status: 429 } });
});

test('an agent whose own disk fails does not take the master for lost', () => {
  const { fleet, edge } = stuckFor(0);
  fleet.diskStuck = false;
  edge.db.pragma('query_only = 1');
  edge.use('spent', KIB);
  expect(edge.get('spent', GIB)).toMatchObject({ bytes: 0, refusal: { status: 503 } });
  expect(edge.get('good', MIB)).toEqual({ bytes: MIB });
});

test.each([
  [
    'holds too many grants',
    (fleet, name) => (fleet.server.holders.byName.get(name).holdingCount = MAX_HOLDINGS_AN_AGENT),
  ],
  [
    'asks for a counter that cannot be read',
    (fleet) =>
      vi.spyOn(fleet.server.ledger, 'read').mockImplementationOnce(() => {
        throw new Error('the disk is failing');
      }),
  ],
])('a postponed ask of an agent that %s ends that link alone', (_, spoil) => {
  const fleet = new ManualFleet('* * CHECK 0 1h 10m - -');
  const [edge, other] = [fleet.edge(), fleet.edge()];
  fleet.run(100);
  const { sessions } = fleet.server.agents;
  const before = new Map(sessions);
  fleet.server.agents.expect(['an agent that is late'], 500);
  edge.begin('ann', KIB);
  fleet.run(100);
  spoil(fleet, edge.name);
  fleet.run(1000);
  expect(sessions.get(edge.name)).not.toBe(before.get(edge.name));
  expect(sessions.get(other.name)).toBe(before.get(other.name));
  expect(other.get('bob', KIB)).toEqual({ bytes: KIB });
});
