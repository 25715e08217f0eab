import { expect, test } from 'vitest';
import { termValue } from '../../../shared/accounts/records.js';
import { KIB, MIB } from '../../../shared/bytes.js';
import { sum } from '../../../shared/collections.js';
import { partitionOf } from '../../../shared/partitions.js';
import { SharedLedger } from './rig.js';

const RULES = '* site.example MIXED 0 1h 1g - - 100m - -\n* * CHECK 0 1h 4m - -';
const USERS = Array.from({ length: 24 }, (_, i) => `user${i}`);

function setUp() {
  const fleet = new SharedLedger(RULES, ['m0', 'm1', 'm2']);
  const edges = ['a0', 'a1'].map((name) => fleet.startAgent(name, ['m0']));
  const ownerOf = (uid) =>
    [...fleet.masters].find(([, { server }]) => server.ledger.owned.hasCounter('*', uid))![0];
  const userAt = (host) => USERS.find((uid) => ownerOf(uid) === host)!;
  return { fleet, edges, userAt };
}

test('the partition of a counter never changes', () => {
  const keys = [
    ['*', 'ann'],
    ['site.example', 'ann'],
    ['site.example', ''],
    ['ACCOUNT', 'id:1'],
    ['PREPAID', 'id:2'],
  ];
  expect(keys.map(([unit, uid]) => partitionOf(unit!, uid!))).toMatchInlineSnapshot(`
    [
      44,
      44,
      0,
      58,
      58,
    ]
  `);
});

test("a site's total is exact while masters die, freeze, join and stop", () => {
  const { fleet, edges } = setUp();
  const all = USERS.map((uid, i) => fleet.download(edges[i % 2], uid, 'site.example', 4 * KIB));
  fleet.world.run(1000);
  fleet.kill('m0');
  fleet.until('the move', () => fleet.isBalanced());
  fleet.masters.get('m1').process.freeze();
  const frozen = fleet.masters.get('m1').process;
  fleet.world.run(4000);
  frozen.thaw();
  fleet.startMaster('m3');
  fleet.world.run(3000);
  expect([...fleet.masters.keys()].length).toBe(3);
  expect(fleet.isBalanced()).toBe(true);
  fleet.masters.get('m2').server.stop(() => fleet.kill('m2'));
  fleet.world.run(1000);
  expect(fleet.isBalanced()).toBe(true);
  expect(all.filter(({ over }) => over)).toEqual([]);
  fleet.until('the cut', () => all.every(({ over }) => over));
  expect(all.map(({ refusal }) => refusal.status)).toEqual(USERS.map(() => 429));
  expect(sum(all.map(({ bytes }) => bytes))).toBe(100 * MIB);
  expect([fleet.stored('site.example'), fleet.stored('site.example', '')]).toEqual([
    100 * MIB,
    100 * MIB,
  ]);
  expect(edges.map(({ agent }) => agent.master.reporter.drained)).toEqual([true, true]);
});

test("a dead master's users get new grants within 3 s, and the others' do not wait for that", () => {
  const { fleet, edges, userAt } = setUp();
  const [lost, kept] = [userAt('m1'), userAt('m2')];
  fleet.kill('m1');
  const [waits, goes] = [lost, kept].map((uid) => fleet.download(edges[0], uid, 'x', KIB, KIB));
  fleet.world.run(50);
  expect([waits!.bytes, goes!.bytes]).toEqual([0, KIB]);
  fleet.world.run(2500);
  expect(waits).toMatchObject({ bytes: KIB, refusal: undefined });
  expect(edges[0]!.agent.master.grants.lost).toBe(false);
});

test('a master out of reach opens the allowance for its own counters only', () => {
  const { fleet, edges, userAt } = setUp();
  fleet.network.cut((...ends) => ends.includes('a0') && ends.includes('m1'));
  const [far, near] = ['m1', 'm2'].map((host) => fleet.download(edges[0], userAt(host), 'x', MIB));
  fleet.until('both to end', () => far!.over && near!.over);
  expect(far).toMatchObject({ bytes: MIB, refusal: { status: 503 } });
  expect(near).toMatchObject({ bytes: 4 * MIB, refusal: { status: 429 } });
  expect(fleet.stored('*')).toBe(4 * MIB);

  // The reports that m2 has taken are sent again, to masters with other sets of partitions.
  edges[0]!.kill();
  fleet.kill('m1');
  fleet.kill('m0');
  fleet.startMaster('m3');
  fleet.until('the move', () => fleet.isBalanced());
  fleet.startAgent('a0', ['m0'], edges[0]!.disk);
  expect([fleet.stored('*'), fleet.stored('*', '')]).toEqual([5 * MIB, 5 * MIB]);
});

test('a report that some partitions have had counts once under a single master too', () => {
  const { fleet, edges } = setUp();
  fleet.network.cut((...ends) => ends.includes('a0') && ends.includes('m1'));
  for (const uid of USERS) edges[0]!.agent.charge({ uid, dst: 'x', down: KIB, up: 0 });
  expect(fleet.stored('*')).toBeLessThan(USERS.length * KIB);
  for (const host of [...fleet.masters.keys()]) fleet.kill(host);
  fleet.startMaster('m0', true);
  fleet.until('the link', () => edges[0]!.agent.master.reporter.drained);
  expect([fleet.stored('*'), fleet.stored('*', '')]).toEqual([24 * KIB, 24 * KIB]);
});

test('without the database nothing is granted, and no master fences another when it is back', () => {
  const { fleet, edges } = setUp();
  const ids = () => [...fleet.masters.values()].map(({ server }) => server.partitions.id);
  const before = ids();
  fleet.databaseDown = true;
  fleet.world.run(2000);
  const one = fleet.download(edges[0], 'ann', 'x', MIB);
  fleet.until('the refusal', () => one.over);
  expect(one).toMatchObject({ bytes: MIB, refusal: { status: 503 } });
  fleet.databaseDown = false;
  expect(fleet.stored('*', 'ann')).toBe(MIB);
  expect(ids()).toEqual(before);
});

test('top-ups and changes to accounts work through any master', () => {
  const { fleet, edges, userAt } = setUp();
  const { server } = fleet.masters.get('m0');
  const uid = userAt('m2');
  const take = (name) => {
    const one = fleet.download(edges[1], name, 'x', MIB);
    fleet.until('the cut', () => one.over);
    return one.bytes;
  };
  const awaited = (start) => {
    const results: unknown[] = [];
    start((result) => results.push(result));
    fleet.until('the change', () => results.length > 0);
    fleet.world.run(20);
    return results[0];
  };
  take(uid);
  const topup = {
    type: 'topup',
    id: 't',
    unit: '*',
    uid,
    window: 'month',
    bytes: KIB,
    actor: '',
    note: '',
  };
  for (let i = 0; i < 2; i++) expect(awaited((done) => server.adjust(topup, done))).toBeUndefined();
  expect(take(uid)).toBe(KIB);
  expect(awaited((done) => server.others.rollUp(done))).toBe(true);
  expect(server.ledger.read('*', uid, server.ledger.windowsOf('*', uid)).used.month).toBe(
    4 * MIB + KIB,
  );

  const term = termValue({
    id: '1',
    fromMs: 0,
    expiresMs: null,
    lengthMs: null,
    startsOnUse: false,
    carriedBytes: 0,
  });
  const names = USERS.slice(0, 8).map((name) => `${name}-account`);
  const change = (values) =>
    awaited((done) =>
      server.change(
        names.map((key) => ({ kind: 'account', key, values: values(key) })),
        done,
      ),
    );
  change((name) => ({ name, createdMs: 0, total: KIB, ...term }));
  expect(names.map(take)).toEqual(names.map(() => KIB));
  change(() => ({ total: 3 * KIB }));
  expect(names.map(take)).toEqual(names.map(() => 2 * KIB));
});
