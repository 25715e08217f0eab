import { Barrier } from '../../shared/barrier.js';
import type { Server } from '../../shared/config/types.js';
import type { Dial } from '../../shared/link/channel.js';
import type { FromFollower, PeerStatus, ToFollower } from '../../shared/wire/peer.js';
import type { Feed } from './feed.js';
import type { Intake } from './intake.js';
import type { Incarnation, Replicated } from './parts.js';
import { Peer, type PeerOwner } from './peer.js';

const BEAT_MS = 250;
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

/** What replication needs of the election. */
export interface Office {
  readonly serving: boolean;
  /** Servers that must be waited for even when they are out of step. */
  readonly members: ReadonlySet<number> | undefined;
  status(): PeerStatus;
  heardStatus(index: number, status: PeerStatus, before: PeerStatus | undefined): void;
}

/** Keeps every other server supplied with this one's entries and, on a master, its holdings. */
export class Replication implements PeerOwner {
  readonly ledger: Replicated['ledger'];
  readonly holders: Replicated['holders'];
  readonly roster: Replicated['roster'];
  readonly clock: Replicated['clock'];
  readonly log: Replicated['log'];
  readonly peers: readonly Peer[];
  readonly retryMs: number;
  version = 0;
  installing: Intake | undefined;

  private readonly stored = new Barrier();
  private readonly known = new Barrier();
  private beatAtMs = 0;
  private headAtBeat = 0;
  private reconciledAtMs: number;

  constructor(
    readonly self: Incarnation,
    parts: Replicated,
    private readonly settings: ReplicationSettings,
    private readonly office: Office,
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
    return this.office.serving;
  }

  get linkedAbove(): number {
    return this.peers.filter(({ server, intake }) => intake && server.index > this.self.index)
      .length;
  }

  whenSafe(done: () => void): void {
    const { journal } = this.ledger;
    const { head } = journal;
    for (const feed of this.feeds()) feed.push(head);
    journal.whenDurable(() => {
      this.stored.add(head, done);
      this.progressed();
    });
  }

  whenKnown(done: () => void): void {
    for (const feed of this.feeds()) feed.push(this.ledger.journal.head);
    this.known.add(this.version, done);
    this.progressed();
  }

  progressed(): void {
    const { members } = this.office;
    let [position, version] = [Infinity, Infinity];
    for (const { server, feed } of this.peers) {
      if (!feed?.awaited && !members?.has(server.index)) continue;
      position = Math.min(position, feed?.confirmed ?? -1);
      version = Math.min(version, feed?.knownVersion ?? -1);
    }
    this.stored.reach(position);
    this.known.reach(version);
  }

  feedOpened(feed: Feed): void {
    feed.channel.send(this.office.status());
    if (this.serving) feed.pushLists(this.holders.byName.values());
  }

  heardStatus(index: number, status: PeerStatus, before: PeerStatus | undefined): void {
    this.office.heardStatus(index, status, before);
  }

  installed(): void {
    for (const { feed, intake } of this.peers) {
      feed?.recheck();
      intake?.tellHave(undefined);
    }
  }

  announce(): void {
    const feeds = this.feeds();
    if (feeds.length === 0) return;
    const status = Object.freeze(this.office.status());
    const [nowMs, { changes }] = [this.clock.monotonicMs(), this.roster];
    let withRoster: PeerStatus | undefined;
    for (const feed of feeds) {
      const { atMs, changes: known } = feed.rosterSent;
      const isDue = feed.inStep && (known !== changes || nowMs - atMs >= ROSTER_EVERY_MS);
      if (isDue) feed.rosterSent = { atMs: nowMs, changes };
      feed.channel.send(
        isDue ? (withRoster ??= Object.freeze({ ...status, roster: this.roster.all() })) : status,
      );
    }
  }

  /** Gives the followers this server's holdings in place of theirs, or stops doing so. */
  restartHoldings(): void {
    this.version++;
    for (const feed of this.feeds())
      feed.pushLists(this.serving ? this.holders.byName.values() : []);
  }

  tick(): void {
    const nowMs = this.clock.monotonicMs();
    for (const { feed, intake } of this.peers) {
      feed?.tick();
      intake?.tick();
    }
    if (nowMs - this.beatAtMs < BEAT_MS) return;
    this.beatAtMs = nowMs;
    this.announce();
    // What came from another server is passed on a beat late, when the others mostly have it.
    for (const feed of this.feeds()) feed.push(this.headAtBeat);
    this.headAtBeat = this.ledger.journal.head;
    if (nowMs - this.reconciledAtMs < this.settings.reconcileEveryMs) return;
    this.reconciledAtMs = nowMs;
    for (const feed of this.feeds()) feed.reconcile();
  }

  private feeds(): Feed[] {
    return this.peers.flatMap(({ feed }) => feed ?? []);
  }

  private watch(): void {
    const { ledger, holders, peers } = this;
    ledger.journal.retention = () => {
      if (this.installing) return null;
      const confirmed = Math.min(...peers.map((peer) => peer.confirmed));
      return { confirmed, maxBytes: this.settings.backlogBytes };
    };
    ledger.on('entry', ({ run }) => {
      for (const { intake } of peers) intake?.gained(run);
    });
    holders.on('holding', (holder, held) => {
      if (!this.serving) return;
      this.version++;
      for (const { feed } of peers) feed?.pushHolding(holder, held);
    });
  }
}
