import { readMeta } from '../../shared/sql.js';
import { SET_ASIDE_MS } from '../../shared/wire/agent.js';
import type { AgentLife, Copy, Fleet, ServerLife } from './fleet.js';
import { outagesOf, TIMEZONES, type Fault } from './profile.js';
import type { Config } from './rules.js';
import type { Workload } from './workload.js';
import { DATABASE_HOST } from './world/database.js';
import { copyOf } from './world/disks.js';
import { ETCD_HOST } from './world/etcd.js';

/** Time for what a lost disk held to be on two servers again. */
const BETWEEN_DISK_LOSSES_MS = 4000;
/** What a master without replicas can be away for, and fail no request. */
const LONE_OUTAGE_MS = 1500;
/** An agent needs this long on a new link before the outage that it has left is over. */
const RELINK_MS = 100;
const CLOCK_ERRORS_MS = [30_000, 3_600_000, 40 * 86_400_000];
/** Users come back this long before a long stall ends. */
const BUSY_STALL_MS = 12_000;

/** Starts a fault, and gives what ends it; or nothing, if it can't happen now. */
type Injection = (fleet: Fleet) => (() => void) | undefined;

/** Agents that have been told to stop. */
const stopping = new WeakSet<AgentLife>();
const diskLostAtMs = new WeakMap<Fleet, number>();

function onAgent(inject: (life: AgentLife, fleet: Fleet) => () => void): Injection {
  return (fleet) => {
    const { life, host } = fleet.world.random.pick(fleet.agents);
    if (!life?.process.running || stopping.has(life)) return undefined;
    fleet.world.note('victim', host);
    return inject(life, fleet);
  };
}

/** The master is the likeliest victim. */
function onServer(inject: (life: ServerLife, fleet: Fleet) => ReturnType<Injection>): Injection {
  return (fleet) => {
    const running = fleet.liveServers.filter(({ process, leaving }) => process.running && !leaving);
    const masters = running.filter(({ server }) => server.cluster.serving);
    const life = fleet.world.random.pick([...running, ...masters]);
    if (life) fleet.world.note('victim', life.node.host);
    return life && inject(life, fleet);
  };
}

function during<Key extends string>(subject: Record<Key, number>, key: Key): () => void {
  subject[key]++;
  return () => subject[key]--;
}

function freeze({ process }: AgentLife | ServerLife, { profile, world }: Fleet): () => void {
  // A busy master keeps its partitions, so transfers may wait for longer than a strict profile allows.
  process.freeze(
    profile.election === 'shared' && !profile.strict && world.secondRandom.chance(0.3),
  );
  return () => process.thaw();
}

function killServer(life: ServerLife, fleet: Fleet): () => void {
  fleet.kill(life, fleet.world.random.chance(0.3));
  return () => fleet.startServer(life.node);
}

/** One of many masters starts again, and so joins, once it has both left and been away for its time. */
function stopServer(life: ServerLife, fleet: Fleet): () => void {
  if (!fleet.database) {
    life.server.stop();
    return killServer(life, fleet);
  }
  let awaited = 2;
  const restart = (): void => void (--awaited === 0 && fleet.startServer(life.node));
  fleet.stopServer(life, restart);
  return restart;
}

function hostsOf({ servers, agents }: Fleet): string[] {
  return [...servers, ...agents].map(({ host }) => host);
}

/** Two sides, a cut in one direction only, or some pairs of hosts. */
function split(fleet: Fleet): () => void {
  const { world, network } = fleet;
  const hosts = [...hostsOf(fleet), fleet.database ? DATABASE_HOST : ETCD_HOST];
  const side = new Set(hosts.filter(() => world.random.chance(0.4)));
  const shape = world.random.pick(['sides', 'sides', 'one way', 'pairs']);
  const pairs = new Set<string>();
  for (const from of side) {
    for (const to of hosts) {
      if (side.has(to) || (shape === 'pairs' && world.random.chance(0.5))) continue;
      pairs.add(`${from}>${to}`);
      if (shape !== 'one way') pairs.add(`${to}>${from}`);
    }
  }
  world.note('cut', [...pairs].join(' '));
  return network.cut((from, to) => pairs.has(`${from}>${to}`));
}

/** Only while another server is in step, as nothing is promised otherwise. */
function loseDisk(life: ServerLife, fleet: Fleet): ReturnType<Injection> {
  const { nowMs } = fleet.world;
  const copied = life.server.cluster.peers.some(
    ({ server, sender }) =>
      sender?.inStep &&
      sender.follower?.store === readMeta(fleet.servers[server.index]!.disk, 'store_id'),
  );
  if (!copied || nowMs < (diskLostAtMs.get(fleet) ?? 0) + BETWEEN_DISK_LOSSES_MS) return undefined;
  diskLostAtMs.set(fleet, nowMs);
  const restart = killServer(life, fleet);
  fleet.wipe(life.node);
  return restart;
}

function stopAgent(life: AgentLife, fleet: Fleet, done: () => void): void {
  stopping.add(life);
  fleet.stopAgent(life, done);
}

function stopOrKill(life: AgentLife, fleet: Fleet, done: () => void): void {
  if (fleet.world.secondRandom.chance(0.7)) return stopAgent(life, fleet, done);
  fleet.kill(life);
  done();
}

function failWrites({ node }: AgentLife): () => void {
  node.disk.pragma('query_only = 1');
  return () => node.disk.pragma('query_only = 0');
}

/** Restarts all servers with other settings: at the same moment, or, unless they share a ledger, in turn. */
function restartWith(changes: Partial<Config>, fleet: Fleet): () => void {
  const { world, liveServers } = fleet;
  const gapMs =
    liveServers.length > 1 && !fleet.database ? world.secondRandom.pick([0, 300, 1500]) : 0;
  fleet.configure(changes);
  liveServers.forEach((life, place) =>
    world.after(place * gapMs, () => {
      if (!life.process.alive) return;
      if (life.process.running && !life.leaving) life.server.stop();
      fleet.kill(life);
      world.after(world.secondRandom.between(20, 500), () => fleet.startServer(life.node));
    }),
  );
  return () => {};
}

/** The clock is set right again at the end, or stays wrong. */
function jumpClock({ node }: AgentLife, { world }: Fleet): () => void {
  const random = world.secondRandom;
  const jump = (byMs: number): void => {
    world.note(node.host, `sets its clock ahead by ${byMs} ms`);
    node.skewMs += byMs;
    if (node.life) node.life.process.skewMs = node.skewMs;
  };
  const jumpMs = random.pick([-1, 1]) * random.pick(CLOCK_ERRORS_MS);
  jump(jumpMs);
  return () => void (random.chance(0.7) && jump(-jumpMs));
}

/** The agent starts again while it is cut off from every server. */
function restartWithWrongClock(life: AgentLife, fleet: Fleet): () => void {
  const { node } = life;
  const heal = fleet.network.cut((from, to) => from === node.host || to === node.host);
  const setRight = jumpClock(life, fleet);
  stopOrKill(life, fleet, () => {
    if (fleet.world.secondRandom.chance(0.5)) fleet.reboot(node);
    fleet.startAgent(node);
  });
  return () => {
    heal();
    setRight();
  };
}

/** Copies the disk of a running or a stopped agent, and puts the copy back at the end. */
function copyState(life: AgentLife, fleet: Fleet): () => void {
  const { node } = life;
  const { world } = fleet;
  let copy: Copy | undefined;
  const take = (): void => void (copy = { node, disk: copyOf(node.disk), takenAtMs: world.nowMs });
  if (world.secondRandom.chance(0.5)) take();
  else {
    stopAgent(life, fleet, () => {
      take();
      fleet.startAgent(node);
    });
  }
  return () => {
    const last = node.life;
    if (!copy || !last?.process.running || stopping.has(last)) return void copy?.disk.close();
    stopOrKill(last, fleet, () => {
      const allReported = last.agent.master.reporter.drained;
      world.count(`copies put back, ${allReported ? 'after' : 'before'} all was reported`);
      fleet.putBack(copy!, allReported);
      fleet.startAgent(node);
    });
  };
}

const INJECTIONS: Record<Fault, Injection> = {
  congestion: ({ network }) => during(network, 'congestion'),
  disconnect(fleet) {
    fleet.network.disconnect(fleet.world.random.pick(hostsOf(fleet)), 0.7);
    return () => {};
  },
  split,
  'agent kill': onAgent((life, fleet) => {
    fleet.kill(life, fleet.world.random.chance(0.3));
    return () => fleet.startAgent(life.node);
  }),
  'agent stop': onAgent((life, fleet) => {
    // It starts again once it has both stopped and been away for its time.
    let awaited = 2;
    const restart = (): void => void (--awaited === 0 && fleet.startAgent(life.node));
    stopAgent(life, fleet, restart);
    return restart;
  }),
  'agent freeze': onAgent(freeze),
  'agent disk failure': onAgent(failWrites),
  'server kill': onServer(killServer),
  'server stop': onServer(stopServer),
  'server freeze': onServer(freeze),
  'server disk failure': onServer(({ store }, { world }) =>
    during(store, world.random.pick(['slow', 'failing'] as const)),
  ),
  'server disk loss': onServer(loseDisk),
  'server clock jump': onServer(({ process }, { world }) => {
    const jumpMs = world.random.pick([-20_000, 20_000, 40 * 86_400_000]);
    process.skewMs += jumpMs;
    return () => (process.skewMs -= jumpMs);
  }),
  'etcd trouble': ({ etcd }) => during(etcd, 'flaky'),
  'database away': ({ database }) => during(database!, 'away'),
  'slow database': ({ database }) => during(database!, 'slow'),
  'lost commit answers': ({ database }) => during(database!, 'losingAnswers'),
  'new count': (fleet) =>
    restartWith({ count: fleet.world.secondRandom.pick(['both', 'download', 'upload']) }, fleet),
  'new timezone': (fleet) =>
    restartWith({ timezone: fleet.world.secondRandom.pick(TIMEZONES) }, fleet),
  'agent clock jump': onAgent(jumpClock),
  'agent restart with a wrong clock': onAgent(restartWithWrongClock),
  'copied state': onAgent(copyState),
};

function inject(fleet: Fleet, forMs: number): void {
  const { world, profile } = fleet;
  const fault = world.random.pick(profile.faults);
  const end = INJECTIONS[fault](fleet);
  if (!end) return;
  world.count(fault);
  world.note('fault', fault);
  world.after(forMs, () => {
    world.note('healed', fault);
    end();
  });
}

/** A fault is not over while a transfer waits through it: the next would add to the same wait. */
function stillWaiting({ liveAgents }: Fleet): string | undefined {
  const late = liveAgents.find(
    ({ agent }) => agent.master.grants.waiting.longestWaitsMs(() => 0, 1).get(0)! > 1000,
  );
  return late && `${late.node.host} still waits for a grant`;
}

/** Injects the profile's faults for its duration. All have ended when this returns. */
export function runFaults(fleet: Fleet, heal: () => void): void {
  const { world, profile } = fleet;
  const { random } = world;
  const untilMs = world.nowMs + profile.durationMs;
  const gapMs = random.pick([500, 1500, 4000]);
  while (profile.faults.length > 0 && world.nowMs < untilMs - gapMs) {
    if (profile.strict) {
      heal();
      world.settle(10_000, () => stillWaiting(fleet));
    }
    const pauseMs = random.between(0, gapMs);
    world.run(profile.strict ? Math.max(pauseMs, RELINK_MS) : pauseMs);
    if (profile.strict) world.settle(10_000, () => stillWaiting(fleet));
    const lastsMs = random.chance(0.6) ? random.spread(20, 3000) : random.between(2000, 9000);
    if (!profile.strict) inject(fleet, Math.min(lastsMs, untilMs - world.nowMs));
    else {
      const forMs = profile.servers > 1 ? lastsMs : Math.min(lastsMs, LONE_OUTAGE_MS);
      inject(fleet, forMs);
      world.run(forMs + 100);
    }
  }
  world.run(Math.max(0, untilMs - world.nowMs) + 1);
}

/** One fault that lasts until about when grants are given up. `rest` spares the run its middle. */
export function runLongOutage(fleet: Fleet, rest: (forMs: number) => void): void {
  const { world, profile } = fleet;
  world.run(5000);
  const end = INJECTIONS[world.random.pick(outagesOf(profile.faults))](fleet);
  world.count('long outages');
  rest(SET_ASIDE_MS - 10_000);
  world.run(SET_ASIDE_MS + world.random.between(-5000, 20_000));
  end?.();
}

/**
 * A disk takes no write for up to three minutes, while one agent reports a few bytes at every save.
 * For its last seconds the users come back, and `busyAgain` is called.
 */
export function runLongStall(fleet: Fleet, workload: Workload, busyAgain: () => void): void {
  const { world, profile, liveServers, liveAgents } = fleet;
  const busy = world.secondRandom.pick(liveAgents);
  const wanted = profile.longStall === 'master';
  const { store } = liveServers.find(({ server }) => server.cluster.serving === wanted) ?? {};
  const end = profile.longStall === 'agent' ? failWrites(busy) : during(store!, 'failing');
  const lightMs = world.secondRandom.spread(30_000, 170_000);
  world.count(`long stalls: ${profile.longStall}`);
  world.note('stall', `${profile.longStall}, with reports from ${busy.node.host}`);
  workload.rest(lightMs);
  const stopTrickle = world.every(200, () => workload.trickle(busy));
  world.run(lightMs);
  stopTrickle();
  busyAgain();
  world.run(BUSY_STALL_MS);
  end();
}
