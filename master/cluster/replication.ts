import { Barrier } from '../../shared/barrier.js';
import type { Server } from '../../shared/config/types.js';
import type { Dial } from '../../shared/link/channel.js';
import type { FromFollower, PeerStatus, SharedEvent, ToFollower } from '../../shared/wire/peer.js';
import type { ReplicationSender } from './replication-sender.js';
import type { ReplicationReceiver } from './replication-receiver.js';
import type { ServerInstance, ReplicationParts } from './parts.js';
import { Peer, type PeerOwner } from './peer.js';

const HEARTBEAT_MS = 250;
const ROSTER_EVERY_MS = 2000;

export interface PeerLink {
  readonly server: Server;
  readonly dial: Dial<FromFollower, ToFollower>;
}

export interface ReplicationSettings {
  readonly peers: readonly PeerLink[];
  readonly retryMs: number;
  readonly reconcileEveryMs: number;
  readonly backlogBytes: number;
}

export interface ElectionState {
  readonly serving: boolean;
  /** These servers must be waited for even when they are out of step. */
  readonly members: ReadonlySet<number> | undefined;
  status(): PeerStatus;
  receiveStatus(index: number, status: PeerStatus, before: PeerStatus | undefined): void;
}

/** Webhook events travel in the status, where a server of 0.2.0 ignores them. */
export interface EventExchange {
  newsFor(link: object): SharedEvent[];
  receive(events: readonly SharedEvent[]): void;
}

/** Replication sends every other server this one's entries and, on a master, its holdings. */
export class Replication implements PeerOwner {
  readonly ledger: ReplicationParts['ledger'];
  readonly holders: ReplicationParts['holders'];
  readonly roster: ReplicationParts['roster'];
  readonly clock: ReplicationParts['clock'];
  readonly log: ReplicationParts['log'];
  readonly peers: readonly Peer[];
  readonly retryMs: number;
  version = 0;
  installing: ReplicationReceiver | undefined;
  events: EventExchange | undefined;

  private readonly stored = new Barrier();
  private readonly known = new Barrier();
  private heartbeatAtMs = 0;
  private headAtHeartbeat = 0;
  private reconciledAtMs: number;

  constructor(
    readonly self: ServerInstance,
    parts: ReplicationParts,
    private readonly settings: ReplicationSettings,
    private readonly election: ElectionState,
  ) {
    ({
      ledger: this.ledger,
      holders: this.holders,
      roster: this.roster,
      clock: this.clock,
      log: this.log,
    } = parts);
    this.retryMs = settings.retryMs;
    this.reconciledAtMs = this.clock.monotonicMs();
    this.peers = settings.peers.map(({ server, dial }) => new Peer(server, dial, this));
    if (this.peers.length > 0) this.watch();
  }

  get serving(): boolean {
    return this.election.serving;
  }

  get linkedAbove(): number {
    return this.peers.filter(({ server, receiver }) => receiver && server.index > this.self.index)
      .length;
  }

  whenSafe(done: () => void): void {
    const { journal } = this.ledger;
    const { head } = journal;
    for (const sender of this.senders()) sender.push(head);
    journal.whenDurable(() => {
      this.stored.add(head, done);
      this.progressed();
    });
  }

  whenKnown(done: () => void): void {
    for (const sender of this.senders()) sender.push(this.ledger.journal.head);
    this.known.add(this.version, done);
    this.progressed();
  }

  progressed(): void {
    const { members } = this.election;
    let [position, version] = [Infinity, Infinity];
    for (const { server, sender } of this.peers) {
      if (!sender?.awaited && !members?.has(server.index)) continue;
      position = Math.min(position, sender?.confirmed ?? -1);
      version = Math.min(version, sender?.knownVersion ?? -1);
    }
    this.stored.reach(position);
    this.known.reach(version);
  }

  senderOpened(sender: ReplicationSender): void {
    sender.channel.send(this.election.status());
    if (this.serving) sender.pushLists(this.holders.byName.values());
  }

  receiveStatus(index: number, status: PeerStatus, before: PeerStatus | undefined): void {
    this.election.receiveStatus(index, status, before);
    if (status.events) this.events?.receive(status.events);
  }

  installed(): void {
    for (const { sender, receiver } of this.peers) {
      sender?.recheck();
      receiver?.tellHave(undefined);
    }
  }

  announce(): void {
    const senders = this.senders();
    if (senders.length === 0) return;
    const status = Object.freeze(this.election.status());
    const [nowMs, { changes }] = [this.clock.monotonicMs(), this.roster];
    let withRoster: PeerStatus | undefined;
    for (const sender of senders) {
      const { atMs, changes: known } = sender.rosterSent;
      const isDue = sender.inStep && (known !== changes || nowMs - atMs >= ROSTER_EVERY_MS);
      if (isDue) sender.rosterSent = { atMs: nowMs, changes };
      const message = isDue
        ? (withRoster ??= Object.freeze({ ...status, roster: this.roster.all() }))
        : status;
      const events = this.events?.newsFor(sender);
      sender.channel.send(events?.length ? { ...message, events } : message);
    }
  }

  /** This gives the followers this server's holdings in place of theirs, or stops doing so. */
  restartHoldings(): void {
    this.version++;
    for (const sender of this.senders())
      sender.pushLists(this.serving ? this.holders.byName.values() : []);
  }

  tick(): void {
    const nowMs = this.clock.monotonicMs();
    for (const { sender, receiver } of this.peers) {
      sender?.tick();
      receiver?.tick();
    }
    if (nowMs - this.heartbeatAtMs < HEARTBEAT_MS) return;
    this.heartbeatAtMs = nowMs;
    this.announce();
    // What came from another server is passed on a heartbeat late, when the others mostly have it.
    for (const sender of this.senders()) sender.push(this.headAtHeartbeat);
    this.headAtHeartbeat = this.ledger.journal.head;
    if (nowMs - this.reconciledAtMs < this.settings.reconcileEveryMs) return;
    this.reconciledAtMs = nowMs;
    for (const sender of this.senders()) sender.reconcile();
  }

  private senders(): ReplicationSender[] {
    return this.peers.flatMap(({ sender }) => sender ?? []);
  }

  private watch(): void {
    const { ledger, holders, peers } = this;
    ledger.journal.retention = () => {
      if (this.installing) return null;
      const confirmed = Math.min(...peers.map((peer) => peer.confirmed));
      return { confirmed, maxBytes: this.settings.backlogBytes };
    };
    ledger.on('entry', ({ run }) => {
      for (const { receiver } of peers) receiver?.gained(run);
    });
    holders.on('holding', (holder, held) => {
      if (!this.serving) return;
      this.version++;
      for (const { sender } of peers) sender?.pushHolding(holder, held);
    });
  }
}
