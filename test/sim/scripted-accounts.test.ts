import { expect, test } from 'vitest';
import { amountsOfTerm } from '../../master/storage/account-usage.js';
import { termValue } from '../../shared/accounts/records.js';
import { KIB } from '../../shared/bytes.js';
import { Script } from './script.js';
import { copyOf } from './world/disks.js';

/** Ann has an account with one term from each of these times, counted from now. */
function start(...offsetsMs) {
  const script = new Script('* * CHECK 0 1h 1t - -', { election: 'alone', servers: 1 });
  const { fleet, world } = script;
  const [master] = fleet.liveServers;
  const terms = offsetsMs.map((offsetMs, id) =>
    termValue({
      id: `${id}`,
      fromMs: world.wallMs() + offsetMs,
      expiresMs: null,
      lengthMs: null,
      startsOnUse: false,
      carriedBytes: 0,
    }),
  );
  const values = Object.assign({ name: 'ann', createdMs: 0 }, ...terms);
  script.await((done) => master.server.change([{ kind: 'account', key: 'ann', values }], done));
  const charged = (term) => {
    world.run(1000);
    script.await((done) => master.server.ledger.journal.rollUp(done));
    return amountsOfTerm(master.store.db, `ann:${term}`).charged;
  };
  return { script, fleet, world, master, edge: fleet.liveAgents[0], charged };
}

test("an open transfer leaves a later term when the master's clock is set back", () => {
  const { script, world, master, edge, charged } = start(0, 3_600_000);
  script.download(edge, 'ann', 'x', KIB);
  master.process.skewMs += 7_200_000;
  world.run(2000);
  master.process.skewMs -= 7_200_000;
  world.run(3000);
  const before = [charged(0), charged(1)];
  expect(before[1]).toBeGreaterThan(0);
  expect(charged(1)).toBe(before[1]);
  expect(charged(0)).toBeGreaterThan(before[0]);
});

test('bytes that waited for their account in a copy of the state are charged once', () => {
  const { script, fleet, world, edge, charged } = start(0);
  const { node } = edge;
  const heal = fleet.network.cut((...ends) => ends.includes(node.host));
  edge.agent.charge({ uid: 'ann', dst: 'x', down: KIB, up: 0 });
  world.run(1000);
  const copy = { node, disk: copyOf(node.disk), takenAtMs: world.nowMs };
  heal();
  world.run(10_000);
  expect(charged(0)).toBe(KIB);
  script.await((done) => fleet.stopAgent(edge, done));
  fleet.putBack(copy, true);
  fleet.startAgent(node);
  script.settle();
  expect(charged(0)).toBe(KIB);
});
