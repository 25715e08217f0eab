// Faults whose timing is too narrow for a few hundred seeds to be sure of meeting.
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { MIB } from '../../shared/bytes.js';
import { SET_ASIDE_MS } from '../../shared/wire/agent.js';
import { allInStep, mergedInexactly, oneMaster } from './checks/convergence.js';
import { Fleet } from './fleet.js';
import { pickProfile } from './profile.js';
import { ETCD_HOST } from './world/etcd.js';
import { World } from './world/world.js';

const QUOTA = MIB;

function start(election, servers, more = {}) {
  const world = new World(1);
  const fixed = { agents: 2, floating: false, count: 'both', timezone: 'UTC', latencyMs: 2 };
  const limits = { allowanceBytes: 0, masterTimeoutMs: 5000, backlogBytes: MIB };
  const profile = { ...pickProfile(world.random), ...fixed, ...limits, election, servers, ...more };
  world.epochMs = Date.parse('2027-03-10T10:00:00Z');
  const rules = `* * CHECK 0 ${more.idleSeconds ?? 900} ${QUOTA} - -`;
  const fleet = new Fleet(world, profile, { ...fixed, rules });
  onTestFinished(() => fleet.close());
  fleet.start();
  world.run(3000);
  return { world, fleet, servers: fleet.liveServers, agents: fleet.liveAgents };
}

/** Goes on until it has so many bytes, or is refused. */
function download({ agent }, wanted = 2 * QUOTA) {
  const got = { bytes: 0 };
  agent.admit({ uid: 'ann', dst: 'a.example' }, (transfer) => {
    const move = () => {
      got.bytes += transfer.spend('down', wanted - got.bytes);
      if (got.bytes < wanted) transfer.wait('down', move);
    };
    if (transfer.ok) move();
  });
  return got;
}

/** Cuts these hosts off from all others, and gives the function that heals it. */
function isolate({ network }, ...hosts) {
  return network.cut((from, to) => hosts.includes(from) !== hosts.includes(to));
}

function failDuringMerge(store) {
  const write = store.write.bind(store);
  vi.spyOn(store, 'write').mockImplementation((name, ...rest) => {
    if (name === 'installStaged') store.failing++;
    write(name, ...rest);
  });
}

describe('scripted faults', () => {
  it('sends no grant that was still waiting for the replicas when the lease ran out', () => {
    const { world, fleet, servers, agents } = start('etcd', 2);
    const { process, server } = servers.find((one) => one.server.cluster.serving);
    server.holders.once('holding', () => world.after(1, () => process.freeze()));
    const got = download(agents[0]);
    world.run(6000);
    const late = [];
    fleet.on('toAgent', (from, _to, { type }) => from.server === server && late.push(type));
    process.thaw();
    world.run(3000);
    expect(late).not.toContain('answers');
    expect(got.bytes).toBe(QUOTA);
  });

  it('stops granting before etcd could give the lease to another server', () => {
    const { world, fleet, agents } = start('etcd', 2);
    const leaseWasHeld = [];
    fleet.on('toAgent', (_from, _to, { type }) => {
      if (type === 'answers') leaseWasHeld.push(fleet.etcd.view.holder !== undefined);
    });
    isolate(fleet, ETCD_HOST);
    world.every(50, () => agents[0].agent.check({ uid: `${world.nowMs}`, dst: 'a' }, () => {}));
    world.run(6000);
    expect(fleet.etcd.view.holder).toBeUndefined();
    expect(new Set(leaseWasHeld)).toEqual(new Set([true]));
  });

  it('spends no grant that lay unread in a frozen agent until the master had freed it', () => {
    const { world, fleet, agents } = start('alone', 1);
    fleet.on('toAgent', (_from, to, { type }) => {
      if (type === 'answers' && to === agents[0].node && world.nowMs < SET_ASIDE_MS) {
        agents[0].process.freeze();
      }
    });
    const frozen = download(agents[0]);
    world.run(SET_ASIDE_MS + 10_000);
    const other = download(agents[1]);
    world.run(1000);
    agents[0].process.thaw();
    world.run(3000);
    expect([frozen.bytes, other.bytes]).toEqual([0, QUOTA]);
  });

  it('keeps a grant that arrives after a freeze longer than the idle time', () => {
    const { world, agents } = start('alone', 1, { idleSeconds: 2 });
    const [{ agent, process }] = agents;
    const answers = [];
    const check = () => agent.check({ uid: 'ann', dst: 'a.example' }, ({ ok }) => answers.push(ok));
    check();
    process.freeze();
    world.run(4000);
    process.thaw();
    world.settle(3000, () => (answers.length > 0 ? undefined : 'no grant has arrived'));
    world.run(300);
    check();
    expect(answers).toEqual([true, true]);
  });

  it('lets one server at a time merge when three have all overflowed their backlogs', () => {
    const { world, fleet, servers, agents } = start('index', 3, { agents: 3, backlogBytes: 1 });
    const cuts = [0, 1, 2].map((index) => isolate(fleet, `s${index}`, `a${index}`));
    world.run(10_000);
    agents.forEach((agent, index) => download(agent, 1000 * (index + 1)));
    world.run(6000);
    const errors = servers.map(({ process }) => vi.spyOn(process.log, 'error'));
    for (const heal of cuts) heal();
    world.settle(60_000, () => (mergedInexactly(world) ? undefined : 'no server has merged'));
    world.run(5000);
    expect(errors.map(({ mock }) => /too low/.test(mock.calls.join()))).toEqual([
      false,
      false,
      true,
    ]);
    world.settle(100_000, () => oneMaster(fleet) ?? allInStep(fleet));
    const used = servers.map(
      ({ server: { ledger } }) => ledger.read('*', 'ann', ledger.windowsOf('*', 'ann')).used.month,
    );
    expect(used).toEqual([3000, 3000, 3000]);
  });

  it('holds no follower to the entries of a snapshot that is still being merged', () => {
    const { world, fleet, servers, agents } = start('index', 3, { backlogBytes: 1 });
    const [{ store, server }] = servers;
    const rejoin = isolate(fleet, 's1', 'a1');
    world.run(10_000);
    download(agents[1], 1000);
    world.run(6000);
    failDuringMerge(store);
    fleet.network.cut((from, to) => [from, to].sort().join() === 's1,s2');
    rejoin();
    world.settle(10_000, () => (store.failing > 0 ? undefined : 'no merge has begun'));
    const { sender } = server.cluster.peers[1];
    world.run(11_000);
    expect(sender.inStep).toBe(true);
    expect(server.cluster.peers[1].sender).toBe(sender);
  });

  it('tells agents of a top-up that reaches their master in a snapshot', () => {
    const { world, fleet, servers, agents } = start('index', 2, { backlogBytes: 1 });
    download(agents[0]);
    world.run(1000);
    const heal = isolate(fleet, 's1');
    world.run(3000);
    const topup = { type: 'topup', id: 'one', unit: '*', uid: 'ann', window: 'month', bytes: 1000 };
    servers[1].server.adjust({ ...topup, actor: 'operator', note: '' }, () => {});
    world.run(3000);
    heal();
    world.run(6000);
    const got = download(agents[0]);
    world.run(1000);
    expect(world.counts.get('snapshots')).toBe(1);
    expect(got.bytes).toBe(1000);
  });

  it('grants nothing twice while a snapshot that holds a resent report is being merged', () => {
    const { world, fleet, servers, agents } = start('index', 2, { backlogBytes: 1 });
    const [{ store }] = servers;
    // One agent moves to the second server, and is cut off before its report is acknowledged.
    const rejoin = isolate(fleet, 's1', 'a1');
    world.run(6000);
    const got = download(agents[1], QUOTA / 2);
    servers[1].store.failing++;
    world.run(1000);
    const release = isolate(fleet, 'a1');
    servers[1].store.failing--;
    world.run(6000);
    failDuringMerge(store);
    rejoin();
    world.settle(10_000, () => (store.failing > 0 ? undefined : 'no merge has begun'));
    release();
    world.run(4000);
    const more = download(agents[0]);
    world.run(1000);
    store.failing--;
    world.run(2000);
    expect([got.bytes, more.bytes]).toEqual([QUOTA / 2, QUOTA / 2]);
  });

  it('takes no agents on a wiped server whose link breaks while it stores the snapshot', () => {
    const { world, fleet, servers, agents } = start('index', 2, { backlogBytes: 1 });
    download(agents[0]);
    world.run(5000);
    const { node } = servers[1];
    fleet.kill(servers[1]);
    fleet.wipe(node);
    fleet.startServer(node);
    const { store, server } = node.life;
    failDuringMerge(store);
    world.run(3000);
    isolate(fleet, 's1');
    world.run(6000);
    expect([store.failing, server.cluster.ready]).toEqual([1, false]);
    store.failing--;
    world.run(3000);
    expect(server.cluster.ready).toBe(true);
  });

  it('waits for agents that it has never heard of when it takes over without a roster', () => {
    const { world, fleet, servers, agents } = start('index', 2);
    const first = download(agents[0], QUOTA / 4);
    world.run(1000);
    // The first agent keeps a grant that no server remembers.
    isolate(fleet, 'a0');
    for (const server of servers) fleet.kill(server);
    fleet.wipe(servers[1].node);
    for (const { node } of servers) fleet.startServer(node);
    const { server } = servers[1].node.life;
    world.settle(10_000, () => (server.cluster.serving ? undefined : 'it has no agent'));
    const second = download(agents[1]);
    world.run(1000);
    expect(second.bytes).toBe(0);
    world.run(1000);
    expect([first.bytes, second.bytes]).toEqual([QUOTA / 4, (3 * QUOTA) / 4]);
  });

  it('keeps the grants of an agent that a master in between never heard of', () => {
    const { world, fleet, servers, agents } = start('index', 2);
    const rejoin = isolate(fleet, 's1');
    world.run(3000);
    download(agents[0], QUOTA / 4);
    world.run(1000);
    isolate(fleet, 'a0');
    fleet.kill(servers[1]);
    fleet.wipe(servers[1].node);
    fleet.startServer(servers[1].node);
    rejoin();
    // The other agent makes the empty server the master, before it has followed the first.
    const heal = isolate(fleet, 's0');
    world.run(8000);
    fleet.network.cut((from, to) => [from, to].sort().join() === 'a1,s0');
    heal();
    world.run(6000);
    expect(servers[1].node.life.server.cluster.serving).toBe(true);
    expect(servers[0].server.holders.byName.get('a0')?.holdingCount).toBe(1);
  });
});
