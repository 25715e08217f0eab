import { EventEmitter } from 'node:events';
import { Agent } from '../../local/agent/agent.js';
import { SPOOL_SCHEMA } from '../../local/spool/schema.js';
import type { Policy } from '../../master/policy/policy.js';
import { Server } from '../../master/server.js';
import { runJob } from '../../master/storage/jobs.js';
import { LEDGER_SCHEMA } from '../../master/storage/schema.js';
import { every } from '../../shared/clock.js';
import type { Dial, Opener } from '../../shared/link/channel.js';
import { Failure } from '../../shared/failure.js';
import { PartitionSet } from '../../shared/partitions.js';
import { writeMeta } from '../../shared/sql.js';
import type { Database } from '../../shared/sqlite.js';
import { fromAgent, toAgent, type FromAgent, type ToAgent } from '../../shared/wire/agent.js';
import { fromFollower, toFollower } from '../../shared/wire/peer.js';
import type { Profile } from './profile.js';
import { policyOf, type Config } from './rules.js';
import { SharedStore, SimDatabase } from './world/database.js';
import { newDisk, SimStore, WatchedSpool } from './world/disks.js';
import { SimEtcd } from './world/etcd.js';
import { Network, type Listener } from './world/network.js';
import { Process, type Boot } from './world/process.js';
import type { World } from './world/world.js';

export const SERVER_SKEW_MS = 400;
export const HEALTH_CHECK_MS = 500;
/** These two are the daemon's, for one of many masters. */
const START_AGAIN_MS = 1000;
const HAND_OVER_WAIT_MS = 10_000;

export interface ServerNode {
  readonly index: number;
  readonly host: string;
  readonly port: number;
  readonly skewMs: number;
  disk: Database;
  life?: ServerLife;
}

export interface ServerLife {
  readonly node: ServerNode;
  readonly process: Process;
  readonly store: SimStore;
  readonly server: Server;
  /** It has been told to stop, and is handing on its partitions. */
  leaving?: boolean;
}

export interface AgentNode {
  readonly host: string;
  readonly workerOf?: string;
  skewMs: number;
  boot: Boot;
  disk: Database;
  life?: AgentLife;
}

/** A copy of an agent's disk. */
export interface Copy {
  readonly node: AgentNode;
  readonly disk: Database;
  readonly takenAtMs: number;
}

export interface AgentLife {
  readonly node: AgentNode;
  readonly process: Process;
  readonly agent: Agent;
}

/** A link has the partitions that its welcome named. */
export interface AgentLink {
  partitions: PartitionSet;
}

interface FleetEvents {
  configured: [];
  serverStarted: [ServerLife];
  /** A server has taken in a snapshot that lacks some of its own entries. */
  ledgersMerged: [];
  agentStarted: [AgentLife];
  agentSaved: [AgentNode, staysOpen: boolean];
  agentEnded: [AgentLife, cleanly: boolean];
  copyPutBack: [Copy, allReported: boolean];
  /** At the agent's end of a link: as it sends, just before it handles, and when the link ends. */
  agentSent: [AgentLife, FromAgent, AgentLink];
  agentHeard: [AgentLife, ToAgent, AgentLink];
  agentUnlinked: [AgentLife, AgentLink];
  /** As the server sends it, and as the server has just handled it. */
  toAgent: [ServerLife, AgentNode, ToAgent];
  fromAgent: [ServerLife, AgentNode, FromAgent];
}

function agentNames(index: number, workers = 1): Pick<AgentNode, 'host' | 'workerOf'> {
  const [name, worker] = [`a${Math.floor(index / workers)}`, (index % workers) + 1];
  return worker === 1 ? { host: name } : { host: `${name}#${worker}`, workerOf: name };
}

/** The production servers and agents, wired to simulated machines. */
export class Fleet extends EventEmitter<FleetEvents> {
  readonly network: Network;
  readonly etcd: SimEtcd;
  /** Only many masters have this. */
  readonly database: SimDatabase | undefined;
  readonly servers: ServerNode[];
  readonly agents: AgentNode[];
  policy: Policy;
  private names = 0;

  constructor(
    readonly world: World,
    readonly profile: Profile,
    /** What the files of every server say now. */
    public config: Config,
  ) {
    super();
    this.setMaxListeners(0);
    this.policy = policyOf(config);
    this.network = new Network(world, profile.latencyMs);
    this.etcd = new SimEtcd(this.network);
    if (profile.election === 'shared')
      this.database = new SimDatabase(this.newLedger(), this.network);
    this.servers = Array.from({ length: profile.servers }, (_, index) => ({
      index,
      host: `s${index}`,
      port: 8005,
      skewMs: world.random.pick([0, 0, -SERVER_SKEW_MS, SERVER_SKEW_MS]),
      disk: this.database?.db ?? this.newLedger(),
    }));
    this.agents = Array.from({ length: profile.agents }, (_, index) => ({
      ...agentNames(index, profile.workers),
      skewMs: world.random.pick([0, 0, 300, -7000, 3_600_000, -40 * 86_400_000]),
      boot: { id: 'first', atMs: -60_000 },
      disk: newDisk(SPOOL_SCHEMA),
    }));
  }

  get liveServers(): ServerLife[] {
    return this.servers.flatMap(({ life }) => life ?? []);
  }

  get liveAgents(): AgentLife[] {
    return this.agents.flatMap(({ life }) => life ?? []);
  }

  start(): void {
    for (const node of this.servers) this.startServer(node);
    for (const node of this.agents) this.startAgent(node);
  }

  /** Changes the files. A server reads the rules at a reload, and the rest when it starts. */
  configure(changes: Partial<Config>): void {
    this.config = { ...this.config, ...changes };
    this.policy = policyOf(this.config);
    this.world.note('config', JSON.stringify(changes));
    this.emit('configured');
  }

  /** With `alone`, a shared ledger has one master, as after it has been copied to SQLite. */
  startServer(node: ServerNode, alone = false): void {
    const { world, network, profile, policy } = this;
    const { index, host, disk } = node;
    const database = alone ? undefined : this.database;
    if (database && node.life) return;
    if (database && !database.reachedFrom(host)) {
      return world.after(START_AGAIN_MS, () => this.startServer(node));
    }
    const run = this.newName(host);
    const process = new Process(world, host, node.skewMs);
    const { timezone, count } = policy;
    runJob(disk, 'recover', { timezone, count, wallMs: process.wallMs() });
    const shared = database && new SharedStore(database, process, run);
    const store = shared ?? new SimStore(disk, process, () => this.emit('ledgersMerged'));
    const peers = this.servers
      .filter((other) => other !== node && !this.database)
      .map((other) => ({
        server: { index: other.index, host: other.host, port: other.port },
        dial: network.dialer(process, fromFollower, () => {
          const { life } = other;
          const open = (channel) => life!.server.cluster.open(index, channel);
          return life && { process: life.process, schema: toFollower, open };
        }),
      }));
    const cluster = {
      index: this.database ? 0 : index,
      adminPort: 8006,
      peers,
      retryMs: 2000,
      reconcileEveryMs: 5000,
      backlogBytes: profile.backlogBytes,
      leaseStore: profile.election === 'etcd' ? this.etcd.leaseStoreFor(process) : undefined,
    };
    const partitions = shared && { address: { host, port: node.port }, heartbeats: shared };
    const { log } = process;
    const server = new Server({ run, store, policy, cluster, partitions, clock: process, log });
    const life = (node.life = { node, process, store, server });
    server.partitions?.on('fenced', () => {
      world.count('masters fenced while they ran');
      process.soon(() => this.stopServer(life, () => this.startServer(node)));
    });
    this.emit('serverStarted', life);
  }

  /** One of many masters hands on its partitions first. */
  stopServer(life: ServerLife, done: () => void = () => {}): void {
    const end = (): void => {
      if (!life.process.alive) return;
      this.kill(life);
      done();
    };
    life.leaving = true;
    life.process.after(HAND_OVER_WAIT_MS, end);
    life.server.stop(end);
  }

  startAgent(node: AgentNode): void {
    const { world, network, profile } = this;
    const process = new Process(world, node.host, node.skewMs, node.boot);
    const run = this.newName(node.host);
    const addresses = profile.floating
      ? [{ endpoint: { host: 'floating', port: 8005 }, find: this.floatingAddress(process) }]
      : this.servers.map((server) => ({ endpoint: server, find: () => server.life }));
    const dialTo = (find: () => ServerLife | undefined): Dial<ToAgent, FromAgent> =>
      this.watched(
        node,
        network.dialer(process, toAgent, () => this.listenerFor(find(), node, run)),
      );
    const agent = new Agent({
      run,
      workerOf: node.workerOf,
      settings: {
        masterTimeoutMs: profile.masterTimeoutMs,
        outageAllowanceBytes: profile.allowanceBytes,
        zones: [],
        weight: profile.weights?.agents[this.agents.indexOf(node)],
      },
      servers: addresses.map(({ endpoint, find }) => ({ endpoint, dial: dialTo(find) })),
      dialerFor: ({ host }) => dialTo(() => this.servers.find((one) => one.host === host)!.life),
      spool: new WatchedSpool(node.disk, (staysOpen) => this.emit('agentSaved', node, staysOpen)),
      clock: process,
      log: process.log,
      random: () => world.random.next(),
    });
    this.emit('agentStarted', (node.life = { node, process, agent }));
  }

  /** With `silently` the machine goes too, and its links are left to time out. */
  kill(life: ServerLife | AgentLife, silently = false): void {
    this.end(life, silently);
    if ('agent' in life) this.emit('agentEnded', life, false);
  }

  stopAgent(life: AgentLife, done: () => void): void {
    life.agent.stop(() => {
      this.end(life, false);
      this.emit('agentEnded', life, true);
      done();
    });
  }

  reboot(node: AgentNode): void {
    this.world.count('reboots');
    node.boot = { id: this.newName('boot'), atMs: this.world.nowMs };
  }

  /** The agent must be down. */
  putBack(copy: Copy, allReported: boolean): void {
    this.world.note(copy.node.host, `has its disk of ${copy.takenAtMs.toFixed(1)} again`);
    copy.node.disk.close();
    copy.node.disk = copy.disk;
    this.emit('copyPutBack', copy, allReported);
  }

  wipe(node: ServerNode): void {
    node.disk.close();
    node.disk = this.newLedger();
  }

  close(): void {
    for (const { disk } of [...this.servers, ...this.agents]) disk.close();
  }

  private end(life: ServerLife | AgentLife, silently: boolean): void {
    life.process.alive = false;
    life.node.life = undefined;
    this.network.drop(life.process, silently);
  }

  private watched(node: AgentNode, dial: Dial<ToAgent, FromAgent>): Dial<ToAgent, FromAgent> {
    return (opened, failed) =>
      dial((channel) => {
        const life = node.life!;
        const link = { partitions: PartitionSet.NONE };
        const receiver = opened({
          send: (message) => {
            this.emit('agentSent', life, message, link);
            channel.send(message);
          },
          pace: channel.pace,
          close: (reason) => {
            this.emit('agentUnlinked', life, link);
            channel.close(reason);
          },
        });
        return {
          message: (message) => {
            if (message.type === 'welcome') {
              const { assignment } = message;
              link.partitions = assignment
                ? PartitionSet.parse(assignment.partitions)
                : PartitionSet.ALL;
            }
            this.emit('agentHeard', life, message, link);
            receiver.message(message);
          },
          closed: (reason) => {
            this.emit('agentUnlinked', life, link);
            receiver.closed(reason);
          },
        };
      }, failed);
  }

  private newName(prefix: string): string {
    return `${prefix}.${++this.names}`;
  }

  private newLedger(): Database {
    const disk = newDisk(LEDGER_SCHEMA);
    writeMeta(disk, 'store_id', this.newName('disk'));
    return disk;
  }

  /** keepalived, as one agent sees it. When the address moves, its links break. */
  private floatingAddress(process: Process): () => ServerLife | undefined {
    let holder: ServerLife | undefined;
    every(process, HEALTH_CHECK_MS, () => {
      const best = this.liveServers.find(
        ({ node, process: { running }, server }) =>
          running && server.cluster.ready && this.network.reaches(process.host, node.host),
      );
      if (best !== holder) this.network.disconnect(process.host);
      holder = best;
    });
    return () => (holder?.process.alive ? holder : undefined);
  }

  private listenerFor(
    life: ServerLife | undefined,
    agent: AgentNode,
    run: string,
  ): Listener<FromAgent, ToAgent> | undefined {
    if (!life) return undefined;
    const open: Opener<FromAgent, ToAgent> = (channel) => {
      let closed = false;
      const receiver = life.server.agents.open(
        { name: agent.host, run },
        {
          send: (message) => {
            if (!closed) this.emit('toAgent', life, agent, message);
            channel.send(message);
          },
          pace: channel.pace,
          close(reason) {
            closed = true;
            channel.close(reason);
          },
        },
      );
      return {
        message: (message) => {
          try {
            receiver.message(message);
          } catch (error) {
            // A connection ends when its receiver throws, which it may do without its database.
            if (!(error instanceof Failure) || !this.database) throw error;
            closed = true;
            channel.close(error.message);
            return receiver.closed(error.message);
          }
          this.emit('fromAgent', life, agent, message);
        },
        closed(reason) {
          closed = true;
          receiver.closed(reason);
        },
      };
    };
    return { process: life.process, schema: fromAgent, open };
  }
}
