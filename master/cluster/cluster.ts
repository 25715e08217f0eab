import { checkTimezones } from '../../shared/calendar.js';
import type { Server } from '../../shared/config/types.js';
import type { Channel, Receiver } from '../../shared/link/channel.js';
import { ACCOUNTS_FEATURE } from '../../shared/wire/accounts.js';
import type { Hello } from '../../shared/wire/agent.js';
import type { FromFollower, PeerStatus, ToFollower } from '../../shared/wire/peer.js';
import type { Agents } from '../agents/agents.js';
import type { Leadership, Placement, Role } from '../agents/leadership.js';
import { shortDigest, type Policy } from '../policy/policy.js';
import { Lease, type LeaseStore } from './lease.js';
import type { ServerInstance, ReplicationParts } from './parts.js';
import type { Peer } from './peer.js';
import { Replication, type ElectionState, type ReplicationSettings } from './replication.js';
import { claimDelayMs, wantedMembers } from './succession.js';

/** A server that starts waits this long for a peer to answer, and then for it to dial back. */
const JOIN_WAIT_MS = 2000;
const DIAL_BACK_WAIT_MS = 10_000;
/** A process that has stood still this long has been given up by the others. */
const STALL_MS = 2500;
/** A new master waits this long for the old one's agents to declare their grants. */
const TAKEOVER_WAIT_MS = 1500;
const RECENT_MS = 10_000;
/** No agent has this name, so the wait for it runs its full time. */
const ANYONE = '';
/** An agent may notice a dead master before this server does, by up to this long. */
const LOSS_NOTICE_MS = 1000;
/** An agent is kept waiting this long for a master to emerge, and then tries elsewhere. */
const PLACE_WAIT_MS = 2500;

export interface ClusterSettings extends ReplicationSettings {
  readonly index: number;
  readonly adminPort: number;
  /** With a lease store, etcd elects the master. */
  readonly leaseStore?: LeaseStore;
}

export interface ClusterParts extends ReplicationParts {
  readonly self: ServerInstance;
  readonly agents: Agents;
  readonly policy: () => Policy;
}

type Settings = PeerStatus['settings'];

/** The cluster decides whether this server has caught up, and whether it is the master. */
export class Cluster implements Leadership, ElectionState {
  readonly replication: Replication;
  readonly lease: Lease | undefined;
  ready: boolean;
  /** A server is serving while it has agents or, with etcd, the lease. */
  serving = false;

  /** Until this server has been or followed a master, its stored list of agents may be old or empty. */
  private knowsHolders = false;
  private joinedAtMs: number;
  private tickedAtMs: number;
  private readonly differing = new Map<number, string>();

  constructor(
    private readonly settings: ClusterSettings,
    private readonly parts: ClusterParts,
  ) {
    const { self, clock, log, agents } = parts;
    this.replication = new Replication(self, parts, settings, this);
    const { peers } = this;
    this.ready = peers.length === 0;
    this.joinedAtMs = this.tickedAtMs = clock.monotonicMs();
    this.lease =
      settings.leaseStore &&
      new Lease(settings.leaseStore, {
        self,
        clock,
        log,
        claimDelayMs: (members) => (this.ready ? claimDelayMs(self, members, peers) : Infinity),
        wantedMembers: (members) => wantedMembers(self, members, peers, this.serving),
        leaseChanged: () => this.review(),
      });
    agents.on('change', () => this.review());
    parts.holders.on('names', () => this.replication.announce());
    for (const peer of peers) peer.connect();
  }

  get peers(): readonly Peer[] {
    return this.replication.peers;
  }

  /** With no agents anywhere, the lowest index that is ready counts as the master. */
  get role(): Role {
    if (this.lease) return this.mayGrant ? 'master' : 'replica';
    return this.serving || (this.ready && !this.masterPeer()) ? 'master' : 'replica';
  }

  get master(): (Server & { adminPort: number }) | undefined {
    const peer = this.role === 'replica' ? this.masterPeer() : undefined;
    return peer && { ...peer.server, adminPort: peer.status!.adminPort };
  }

  get mayGrant(): boolean {
    return !this.lease || (this.serving && this.lease.held);
  }

  get members(): ReadonlySet<number> | undefined {
    return this.serving ? this.lease?.members : undefined;
  }

  open(index: number, channel: Channel<FromFollower>): Receiver<ToFollower> {
    const peer = this.peers.find(({ server }) => server.index === index);
    if (peer) return peer.accept(channel);
    const reason = `index ${index} is not another server in the replica list of this one`;
    this.parts.log.warn(`refused a server: ${reason}`);
    channel.close(reason);
    return { message() {}, closed() {} };
  }

  place(hello: Hello, waitedMs: number): Placement {
    const { index } = this.settings;
    if (this.serving && this.mayGrant) return 'accept';
    const master = this.peers.find(({ status }) => status?.serving)?.server;
    // An agent with one address follows a floating IP, and so chooses the master.
    const unseats = !hello.listed && master !== undefined && index < master.index;
    if (!this.lease && this.ready && (!master || unseats)) return 'accept';
    if (!master || !hello.listed) {
      if (waitedMs < PLACE_WAIT_MS) return 'wait';
      const why = master ? `server ${master.index} is the master` : 'there is no master yet';
      return { type: 'refuse', reason: this.ready ? why : 'it is still copying the counters' };
    }
    const indexes = [index, ...this.peers.map(({ server }) => server.index)];
    const place = indexes.filter((other) => other < master.index).length;
    if (hello.lost === place && waitedMs < LOSS_NOTICE_MS) return 'wait';
    return { type: 'redirect', place, host: master.host, port: master.port };
  }

  whenSafe(done: () => void): void {
    this.replication.whenSafe(done);
  }

  whenKnown(done: () => void): void {
    if (!this.lease) return done();
    // The lease can lapse during the wait. The next tick then closes the links that it was for.
    this.replication.whenKnown(() => this.mayGrant && done());
  }

  status(): PeerStatus {
    const { self, holders, agents } = this.parts;
    const names = this.serving ? [...holders.byName.keys()] : [];
    return {
      type: 'status',
      run: self.run,
      serving: this.serving,
      ready: this.ready,
      adminPort: this.settings.adminPort,
      settings: this.ownSettings(),
      agents: names.map((name) => ({ name, linked: agents.sessions.has(name) })),
      earlierZones: this.parts.ledger.calendar.earlierZones,
      features: [ACCOUNTS_FEATURE],
    };
  }

  differences(status: PeerStatus | undefined): string[] {
    const own = this.ownSettings();
    const names = Object.keys(own) as (keyof Settings)[];
    return status ? names.filter((name) => status.settings[name] !== own[name]) : [];
  }

  receiveStatus(index: number, status: PeerStatus, before: PeerStatus | undefined): void {
    const { agents, log } = this.parts;
    this.compare(index, status);
    this.copyEarlierZones(status);
    if (this.serving && status.serving && !this.lease && index < this.settings.index) {
      log.warn(`server ${index} has agents too, and the lower index; handing ours over`);
      agents.closeAll(`server ${index} is the master`);
    }
    const linked = status.agents.filter((agent) => agent.linked).map(({ name }) => name);
    if (!this.serving) return status.serving ? this.copyHolderNames(status, before) : undefined;
    if (status.serving && !before?.serving) agents.expect(linked, TAKEOVER_WAIT_MS);
    // While both served, neither took the other's holdings, and the replicas took those of both.
    if (!status.serving && before?.serving) this.replication.restartHoldings();
  }

  tick(): void {
    const { clock, agents, log } = this.parts;
    const nowMs = clock.monotonicMs();
    if (nowMs - this.tickedAtMs > STALL_MS && this.peers.length > 0) {
      log.warn('this process stood still; copying the counters before it takes agents again');
      this.ready = false;
      this.joinedAtMs = nowMs;
      agents.closeAll('the server stood still');
      for (const peer of this.peers) peer.disconnect('the server stood still');
      for (const peer of this.peers) peer.connect();
    }
    this.tickedAtMs = nowMs;
    // A copy that has begun shows that there are counters to wait for, even if its link breaks.
    if (!this.ready && this.copying) this.joinedAtMs = nowMs;
    if (!this.ready && this.hasCaughtUp(nowMs - this.joinedAtMs)) {
      this.ready = true;
      log.info('ready to take agents');
    }
    this.replication.tick();
    this.lease?.tick();
  }

  stop(): void {
    this.lease?.stop();
    for (const peer of this.peers) peer.disconnect('the server is stopping');
  }

  private masterPeer(): Peer | undefined {
    const serving = this.peers.find(({ status }) => status?.serving);
    if (serving || this.lease) return serving;
    return this.peers.find(
      ({ server, status }) => status?.ready && server.index < this.settings.index,
    );
  }

  private get copying(): boolean {
    const { peers, installing } = this.replication;
    return installing !== undefined || peers.some(({ receiver }) => receiver && !receiver.caughtUp);
  }

  private hasCaughtUp(waitedMs: number): boolean {
    if (this.peers.some(({ receiver, status }) => receiver?.caughtUp && status?.serving))
      return true;
    return this.peers.every(({ receiver, sender }) =>
      receiver ? receiver.caughtUp : waitedMs > (sender ? DIAL_BACK_WAIT_MS : JOIN_WAIT_MS),
    );
  }

  /** This must run after each change in the linked agents or the lease. */
  private review(): void {
    const { agents, log } = this.parts;
    const serving = this.lease ? this.lease.held : agents.sessions.size > 0;
    if (serving !== this.serving) {
      this.serving = serving;
      if (this.peers.length > 0) {
        log.info(serving ? 'this server is the master' : 'this server is a replica');
        if (serving) this.awaitDeclarations();
      }
      if (!serving && this.lease) agents.closeAll('the server has lost its lease');
      this.replication.announce();
      this.replication.restartHoldings();
    }
    this.replication.progressed();
  }

  private awaitDeclarations(): void {
    const { agents, holders, clock } = this.parts;
    const sinceMs = clock.monotonicMs() - RECENT_MS;
    const recent = [...holders.byName.values()].filter(({ seenAtMs }) => seenAtMs > sinceMs);
    agents.expect(this.knowsHolders ? recent.map(({ name }) => name) : [ANYONE], TAKEOVER_WAIT_MS);
    this.knowsHolders = true;
  }

  /** An agent that the master has never heard of may still hold what this server knows of. */
  private copyHolderNames({ agents }: PeerStatus, before: PeerStatus | undefined): void {
    const { holders } = this.parts;
    this.knowsHolders = true;
    const names = new Set(agents.map(({ name }) => name));
    for (const holder of holders.byName.values()) {
      if (names.has(holder.name)) continue;
      const hasLeft = before?.agents.some(({ name }) => name === holder.name);
      if (hasLeft || holder.holdingCount === 0) holders.forget(holder);
    }
    for (const { name, linked } of agents)
      if (linked || !holders.byName.has(name)) holders.seen(name);
  }

  /** Servers may have changed their time zone in different months, or been added since. */
  private copyEarlierZones({ serving, settings: { timezone }, earlierZones }: PeerStatus): void {
    const { ledger } = this.parts;
    const { calendar } = ledger;
    if (!earlierZones || timezone !== calendar.timezone) return;
    const isNew = ledger.startedEmpty && calendar.earlierZones.length === 0;
    if (!isNew && (this.serving || !serving)) return;
    if (JSON.stringify(earlierZones) === JSON.stringify(calendar.earlierZones)) return;
    checkTimezones({ timezone, earlierZones });
    ledger.adoptEarlierZones(earlierZones);
  }

  ownSettings(): Settings {
    const { rulesDigest, zones, timezone, count, wildcardScope, accountsRequired } =
      this.parts.policy();
    const election = this.lease ? 'etcd' : 'index';
    return {
      rules: rulesDigest,
      zones: shortDigest(JSON.stringify(zones)),
      timezone,
      count,
      election,
      accounts_required: accountsRequired ? 'on' : undefined,
      wildcard_scope: wildcardScope === 'host' ? wildcardScope : undefined,
    };
  }

  private compare(index: number, status: PeerStatus): void {
    const { log } = this.parts;
    const differing = this.differences(status).join(', ');
    if (differing === (this.differing.get(index) ?? '')) return;
    this.differing.set(index, differing);
    if (!differing) return log.info(`server ${index} has the same settings again`);
    const both = { ours: this.ownSettings(), theirs: status.settings };
    log.error(
      both,
      `server ${index} differs in ${differing}; a failover would change what users get`,
    );
  }
}
