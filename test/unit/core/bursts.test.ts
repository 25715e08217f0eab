import { expect, test } from 'vitest';
import { KIB } from '../../../shared/bytes.js';
import { ManualFleet } from '../../support/manual-fleet.js';
import { numbered } from '../../support/seed.js';

test("one agent's burst of asks is served in order, and another agent does not wait for its end", () => {
  const fleet = new ManualFleet('* * CHECK 0 1h 1g - -');
  const [busy, quiet] = [fleet.edge(), fleet.edge()];
  const served: string[] = [];
  fleet.server.holders.on('holding', (_, { uid }) => served.push(uid));
  const burst = numbered(2000);
  const downloads = [...burst.map((uid) => busy.begin(uid, KIB)), quiet.begin('ann', KIB)];
  fleet.runUntil('all downloads', () => downloads.every(({ over }) => over()));
  expect(served.filter((uid) => uid !== 'ann')).toEqual(burst);
  expect(served.indexOf('ann')).toBeLessThan(500);
});

test('a large batch stays open on disk, with its checkpoints, and counts once across a kill', () => {
  const fleet = new ManualFleet('* * ALLOW 0');
  const edge = fleet.edge();
  const users = numbered(9000);
  const visit = (position: string) => {
    for (const uid of users) edge.agent.charge({ uid, dst: 'site.example', down: 1, up: 0 });
    edge.agent.setCheckpoint('log', position);
    fleet.run(200);
  };
  let rows = 0;
  fleet.server.ledger.on('entry', (entry) => {
    if (entry.type === 'report') for (const { uids } of entry.usage) rows += uids.length;
  });
  visit('first');
  visit('second');
  expect(rows).toBe(0);

  edge.restart();
  expect(edge.agent.getCheckpoint('log')).toBe('second');
  expect([fleet.used(null), rows]).toEqual([18_000, 9000]);
  edge.restart();
  fleet.run(500);
  visit('third');
  fleet.run(1000);
  expect([fleet.used(null), fleet.used(users[0]), rows]).toEqual([27_000, 3, 18_000]);
});
