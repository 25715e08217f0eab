import { expect, test, vi } from 'vitest';
import { termValue } from '../../../shared/accounts/records.js';
import { KIB, MIB } from '../../../shared/bytes.js';
import { sum } from '../../../shared/collections.js';
import { partitionOf } from '../../../shared/partitions.js';
import { Script } from '../../sim/script.js';

const RULES = '* site.example MIXED 0 1h 1g - - 100m - -\n* * CHECK 0 1h 4m - -';
const USERS = Array.from({ length: 24 }, (_, i) => `user${i}`);

/** Three masters run, and a fourth may join. */
function setUp() {
  const script = new Script(RULES, { election: 'shared', servers: 4 }, 3);
  const { fleet, world } = script;
  const userAt = ({ server }) => USERS.find((uid) => server.ledger.owned.hasCounter('*', uid))!;
  /** This is what the tables hold for the month, once everything is rolled up. */
  const stored = (unit, uid?) => {
    world.run(3000);
    for (const { server } of fleet.liveServers) server.ledger.journal.rollUp();
    world.run(100);
    const who = uid === undefined ? "uid <> ''" : `uid = '${uid}'`;
    const text = `SELECT total(charged) FROM usage WHERE span = 2 AND unit = ? AND ${who}`;
    return fleet.database.db.prepare(text).pluck().get(unit);
  };
  const cut = (...hosts) =>
    fleet.network.cut((...ends) => hosts.every((one) => ends.includes(one)));
  return {
    script,
    fleet,
    world,
    masters: fleet.liveServers,
    edges: fleet.liveAgents,
    userAt,
    stored,
    cut,
  };
}

function term(id, fromMs = 0) {
  return termValue({
    id,
    fromMs,
    expiresMs: null,
    lengthMs: null,
    startsOnUse: false,
    carriedBytes: 0,
  });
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
  const { script, fleet, world, masters, edges, stored } = setUp();
  const all = USERS.map((uid, i) => script.download(edges[i % 2], uid, 'site.example', 4 * KIB));
  world.run(1000);
  fleet.kill(masters[0]);
  script.settle();
  masters[1].process.freeze();
  world.run(4000);
  masters[1].process.thaw();
  fleet.startServer(fleet.servers[3]);
  world.run(3000);
  expect(fleet.liveServers.length).toBe(3);
  expect(script.isSettled).toBe(true);
  fleet.stopServer(masters[2]);
  world.run(1000);
  expect(script.isSettled).toBe(true);
  expect(all.filter(({ over }) => over)).toEqual([]);
  script.until('the cut', () => all.every(({ over }) => over));
  expect(all.map(({ refusal }) => refusal.status)).toEqual(USERS.map(() => 429));
  expect(sum(all.map(({ bytes }) => bytes))).toBe(100 * MIB);
  expect([stored('site.example'), stored('site.example', '')]).toEqual([100 * MIB, 100 * MIB]);
  expect(edges.map(({ agent }) => agent.master.reporter.drained)).toEqual([true, true]);
});

test("a dead master's users get new grants within 3 s, and the others' do not wait for that", () => {
  const { script, fleet, world, masters, edges, userAt } = setUp();
  const [lost, kept] = [userAt(masters[1]), userAt(masters[2])];
  fleet.kill(masters[1]);
  const [waits, goes] = [lost, kept].map((uid) => script.download(edges[0], uid, 'x', KIB, KIB));
  world.run(50);
  expect([waits!.bytes, goes!.bytes]).toEqual([0, KIB]);
  world.run(2500);
  expect(waits).toMatchObject({ bytes: KIB, refusal: undefined });
  expect(edges[0]!.agent.master.grants.lost).toBe(false);
});

test('a master out of reach opens the allowance for its own counters only', () => {
  const { script, fleet, masters, edges, userAt, stored, cut } = setUp();
  cut('a0', 's1');
  const [far, near] = masters
    .slice(1)
    .map((one) => script.download(edges[0], userAt(one), 'x', MIB));
  script.until('both to end', () => far!.over && near!.over);
  expect(far).toMatchObject({ bytes: MIB, refusal: { status: 503 } });
  expect(near).toMatchObject({ bytes: 4 * MIB, refusal: { status: 429 } });
  expect(stored('*')).toBe(4 * MIB);

  // The reports that s2 has taken are sent again, to masters with other sets of partitions.
  for (const life of [edges[0], masters[1], masters[0]]) fleet.kill(life);
  fleet.startServer(fleet.servers[3]);
  script.settle();
  fleet.startAgent(edges[0].node);
  expect([stored('*'), stored('*', '')]).toEqual([5 * MIB, 5 * MIB]);
});

test('a report that some partitions have had counts once under a single master too', () => {
  const { script, fleet, masters, edges, stored, cut } = setUp();
  cut('a0', 's1');
  for (const uid of USERS) edges[0]!.agent.charge({ uid, dst: 'x', down: KIB, up: 0 });
  expect(stored('*')).toBeLessThan(USERS.length * KIB);
  for (const life of masters) fleet.kill(life);
  fleet.startServer(masters[0].node, true);
  script.until('the link', () => edges[0]!.agent.master.reporter.drained);
  expect([stored('*'), stored('*', '')]).toEqual([24 * KIB, 24 * KIB]);
});

test('without the database nothing is granted, and no master fences another when it is back', () => {
  const { script, fleet, world, masters, edges, stored } = setUp();
  fleet.database.away++;
  world.run(2000);
  const one = script.download(edges[0], 'ann', 'x', MIB);
  script.until('the refusal', () => one.over);
  expect(one).toMatchObject({ bytes: MIB, refusal: { status: 503 } });
  fleet.database.away--;
  expect(stored('*', 'ann')).toBe(MIB);
  expect(masters.map(({ process }) => process.alive)).toEqual([true, true, true]);
});

test.each([
  ['just after a move', 3000, true],
  ['for long, before a move', 15_000, false],
])(
  'a new owner waits for declarations though the database was away %s',
  (_, awayMs, movesFirst) => {
    const { script, fleet, world, masters, edges, userAt } = setUp();
    const uid = userAt(masters[1]);
    const first = script.download(edges[0], uid, 'x', KIB, KIB);
    world.run(500);
    // The agent with the grant is a moment slower than the other to come back.
    const heal = fleet.network.cut((...ends) => ends.includes('a0'));
    fleet.kill(masters[1]);
    const hasMoved = () =>
      fleet.liveServers.some(({ server }) => server.ledger.owned.hasCounter('*', uid));
    const run = (reached) => {
      for (let left = 1000; left > 0 && !reached(); left--) world.run(10);
    };
    if (movesFirst) run(hasMoved);
    fleet.database.away++;
    world.run(awayMs);
    fleet.database.away--;
    run(hasMoved);
    const granted = [];
    fleet.on('toAgent', (_from, to, { items = [] }) => {
      if (items.some((item) => item.type === 'grant' && item.uid === uid)) granted.push(to.host);
    });
    run(() => edges[1].agent.master.grants.linked);
    script.download(edges[1], uid, 'x', MIB);
    world.run(100);
    expect([first.bytes, granted]).toEqual([KIB, []]);
    heal();
    script.until('a grant', () => granted.length > 0);
  },
);

test('top-ups and changes to accounts work through any master', () => {
  const { script, masters, edges, userAt } = setUp();
  const { server } = masters[0];
  const uid = userAt(masters[2]);
  const take = (name) => {
    const one = script.download(edges[1], name, 'x', MIB);
    script.until('the cut', () => one.over);
    return one.bytes;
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
  for (let i = 0; i < 2; i++)
    expect(script.await((done) => server.adjust(topup, done))).toBeUndefined();
  expect(take(uid)).toBe(KIB);
  expect(script.await((done) => server.others.rollUp(done))).toBe(true);
  expect(server.ledger.read('*', uid, server.ledger.windowsOf('*', uid)).used.month).toBe(
    4 * MIB + KIB,
  );

  const names = USERS.slice(0, 8).map((name) => `${name}-account`);
  const change = (values) =>
    script.await((done) =>
      server.change(
        names.map((key) => ({ kind: 'account', key, values: values(key) })),
        done,
      ),
    );
  change((name) => ({ name, createdMs: 0, total: KIB, ...term('1') }));
  expect(names.map(take)).toEqual(names.map(() => KIB));
  change(() => ({ total: 3 * KIB }));
  expect(names.map(take)).toEqual(names.map(() => 2 * KIB));
});

test('a renewal cuts no transfer, whichever master makes it, and however slow its writes are', () => {
  const { script, world, masters, edges } = setUp();
  const change =
    ({ server }, values) =>
    (done) =>
      server.change([{ kind: 'account', key: 'ann', values }], done);
  script.await(
    change(masters[0], { name: 'ann', createdMs: 0, total: 100 * MIB, ...term('first') }),
  );
  const downloads = edges.map((edge) => script.download(edge, 'ann', 'x', KIB));
  for (const master of masters) {
    master.store.failing++;
    world.after(500, () => master.store.failing--);
    script.await(change(master, term(master.node.host, world.wallMs())));
  }
  expect(downloads.map(({ refusal }) => refusal)).toEqual([undefined, undefined]);
});

test('a master that joins as the first account is made knows of it', () => {
  const { script, fleet, masters } = setUp();
  fleet.startServer(fleet.servers[3]);
  const { server, process } = fleet.servers[3].life;
  process.freeze();
  const values = { name: 'ann', createdMs: 0, ...term('first') };
  script.await((done) => masters[0].server.change([{ kind: 'account', key: 'ann', values }], done));
  process.thaw();
  script.settle();
  expect(server.ledger.accounts.inUse).toBe(true);
});

test('a master hears of a change from one that had not yet seen it join', () => {
  const { script, fleet, world, masters } = setUp();
  // The first master's next heartbeat is slow, and its other writes are not.
  const { store } = masters[0];
  const { beatMs } = store;
  store.beatMs = () => ((store.beatMs = beatMs), 1000);
  world.run(150);
  fleet.startServer(fleet.servers[3]);
  const { server } = fleet.servers[3].life;
  world.run(50);
  const values = { name: 'ann', createdMs: 0, ...term('first') };
  script.await((done) => masters[0].server.change([{ kind: 'account', key: 'ann', values }], done));
  script.settle();
  expect(server.ledger.accounts.inUse).toBe(true);
});

test('a master with very many links keeps each alive less often, until they have gone', () => {
  const { fleet, world, masters } = setUp();
  const { server, process } = masters[0];
  const times: { link: number; atMs: number; paceMs?: number }[] = [];
  const links = Array.from({ length: 2100 }, (_, link) => {
    if (link % 100 === 0) world.run(100);
    const send = ({ type, paceMs }) =>
      type === 'time' && times.push({ link, atMs: world.nowMs, paceMs });
    const receiver = server.agents.open({ name: `stub${link}`, run: 'r' }, { send, close() {} });
    // The first is of a release that knows no pace.
    const features = link === 0 ? ['partitions'] : ['partitions', 'pace'];
    const master = server.partitions.id;
    receiver.message({ type: 'hello', listed: false, lost: null, digest: null, master, features });
    return receiver;
  });
  const progressed = vi.spyOn(server.roster, 'progressed');
  const watch = () => {
    world.run(3000);
    times.length = 0;
    progressed.mockClear();
    world.run(8000);
    const ends = [...fleet.network.ends].filter((end) =>
      [end, end.peer].some((one) => one.process === process),
    );
    return {
      heartbeatsMs: [...new Set(ends.map(({ heartbeatMs }) => heartbeatMs))],
      statuses: progressed.mock.calls.filter(([name]) => name === fleet.liveAgents[0].node.host)
        .length,
      times: [0, 1].map((link) =>
        times.filter((one) => one.link === link).map(({ paceMs }) => paceMs),
      ),
    };
  };
  const [usual, slow] = [Array(8).fill(undefined), Array(4).fill(2000)];
  expect(watch()).toEqual({ heartbeatsMs: [2000], statuses: 4, times: [usual, slow] });
  process.freeze(true);
  world.run(2200);
  process.thaw();
  watch();
  expect(new Set(times.map(({ atMs }) => atMs)).size).toBeGreaterThanOrEqual(10);
  for (const link of links.slice(2)) link.closed('gone');
  expect(watch()).toEqual({ heartbeatsMs: [500], statuses: 8, times: [usual, usual] });
});

test.each([
  ['is busy', 8000, false],
  ['is stuck', 13_000, true],
])('a master whose main thread %s may grant only until it is fenced', (_, forMs, isFenced) => {
  const { fleet, world, masters } = setUp();
  const { server, process } = masters[0];
  const fenced = () => !fleet.database.partitionsOf(server.partitions.id);
  process.freeze(true);
  for (let ms = 0; ms < forMs; ms += 10) {
    world.run(10);
    expect(fenced() && server.agents.granting).toBe(false);
  }
  expect([fenced(), server.agents.granting]).toEqual([isFenced, !isFenced]);
});
