import { EventEmitter } from 'node:events';
import type { Logger } from 'pino';
import type { Clock } from '../../shared/clock.js';
import type { Endpoint } from '../../shared/net/address.js';
import { FIRST_PARTITION, PARTITIONS, PartitionSet } from '../../shared/partitions.js';
import type { Hello } from '../../shared/wire/agent.js';
import { PARTITIONS_FEATURE, type Assignment, type MasterList } from '../../shared/wire/masters.js';
import type { Agents } from '../agents/agents.js';
import type { Leadership, Placement } from '../agents/leadership.js';
import type { Holders } from '../grants/holders.js';
import type { Ledger } from '../ledger/ledger.js';
import { freePartitions, type Heartbeat, type Membership } from '../storage/masters-table.js';
import { Calls } from './calls.js';
import { PartitionLease, type Heartbeats, type LeaseOwner } from './lease.js';

/** A master waits this long for the agents that it has lately seen to declare their grants. */
const TAKEOVER_WAIT_MS = 1500;
const RECENT_MS = 10_000;
/**
 * A lease that is back within this time only delays answers. Later, agents are told that it has gone.
 * That must not be soon, as they then declare all their grants again, which adds to any load.
 */
const CLOSE_AFTER_LAPSE_MS = 5000;
const PLACE_WAIT_MS = 2500;
/** A longer gap between two ticks is time in which this process stood still. */
const LONGEST_GAP_MS = 250;

export interface PartitionSettings {
  /** Agents reach this master here. */
  readonly address: Endpoint;
  readonly heartbeats: Heartbeats;
  /** These settings lie outside the policy, and must be the same at all masters too. */
  readonly compared?: MasterInfo['settings'];
}

/** Each master tells the others this about itself. */
export interface MasterInfo {
  readonly address: Endpoint;
  /** All masters should have the same settings. */
  readonly settings: Record<string, string | undefined>;
  readonly agents: number;
}

export interface KnownMaster extends MasterInfo {
  readonly id: string;
  readonly partitions: PartitionSet;
  /** It has gone silent, and its partitions are about to be free. */
  readonly fenced: boolean;
}

interface OwnerParts {
  readonly run: string;
  readonly ledger: Ledger;
  readonly holders: Holders;
  readonly agents: Agents;
  readonly clock: Clock;
  readonly log: Logger;
  readonly settings: () => MasterInfo['settings'];
  /** This puts into the journal whatever counts already, and is only in memory. */
  readonly flush: () => void;
}

interface OwnerEvents {
  /** Another master has taken over. This server is of no more use, and a new one must be started. */
  fenced: [];
  /** This master's partitions have changed, and all its links have ended. */
  moved: [];
  /** Another master has gone, perhaps before it could tell of its last changes. */
  masterGone: [];
  /** This master's first heartbeat has got through. */
  joined: [];
  /** These masters have joined after this one. */
  mastersCame: [ids: string[]];
}

/** The owner takes this master's even share of the partitions, and hands on what is beyond it. */
export class PartitionOwner extends EventEmitter<OwnerEvents> implements Leadership, LeaseOwner {
  readonly role = 'master';
  readonly calls: Calls;
  masters: readonly KnownMaster[] = [];

  private readonly lease: PartitionLease;
  private list: MasterList = { version: -1, masters: [] };
  private epoch = 0;
  private tickedAtMs = -Infinity;
  /** Agents could last not link at this time, because the lease had lapsed or the process stood still. */
  private closedAtMs = -Infinity;
  private next: Pick<Heartbeat, 'joins' | 'wants' | 'releases'> = { joins: true };
  /** These are no longer served, and are released once the journal is rolled up. */
  private leaving = PartitionSet.NONE;
  private readonly recovering = new Set<string>();
  private recovered: string[] = [];
  private readonly unsent: (() => void)[] = [];

  constructor(
    private readonly settings: PartitionSettings,
    private readonly parts: OwnerParts,
  ) {
    super();
    parts.ledger.setOwned(PartitionSet.NONE);
    this.calls = new Calls(parts.run, parts.log, () => this.lease.hurry());
    this.lease = new PartitionLease(settings.heartbeats, this, parts.clock);
  }

  get id(): string {
    return this.parts.run;
  }

  get ready(): boolean {
    return this.lease.held;
  }

  get mayGrant(): boolean {
    return this.lease.held;
  }

  get busy(): boolean {
    return this.calls.busy || this.recovered.length + Object.keys(this.next).length > 0;
  }

  /** One master does what must be done only once, such as sending webhooks. */
  get isFirst(): boolean {
    return this.mayGrant && this.parts.ledger.owned.has(FIRST_PARTITION);
  }

  get assignment(): Assignment {
    return { partitions: this.parts.ledger.owned.text, epoch: this.epoch, list: this.list };
  }

  get others(): KnownMaster[] {
    return this.masters.filter(({ id, fenced }) => id !== this.parts.run && !fenced);
  }

  ownSettings(): MasterInfo['settings'] {
    return { ...this.parts.settings(), ...this.settings.compared };
  }

  place({ features, master }: Hello, waitedMs: number): Placement {
    if (!features?.includes(PARTITIONS_FEATURE)) {
      return {
        type: 'refuse',
        reason: 'this agent is too old for masters on PostgreSQL; upgrade it',
        isLasting: true,
      };
    }
    if (!this.mayGrant) {
      const reason = 'this master cannot reach its database';
      return waitedMs < PLACE_WAIT_MS ? 'wait' : { type: 'refuse', reason };
    }
    return master === this.parts.run ? 'accept' : { type: 'masters', ...this.list };
  }

  whenSafe(done: () => void): void {
    this.parts.ledger.journal.whenDurable(done);
  }

  /** An answer that was made just before the lease lapsed waits until it is back. */
  whenKnown(done: () => void): void {
    this.unsent.push(done);
    if (this.mayGrant) for (const send of this.unsent.splice(0)) send();
  }

  tick(): void {
    const { agents, clock, log } = this.parts;
    const nowMs = clock.monotonicMs();
    if (!this.mayGrant || nowMs - this.tickedAtMs > LONGEST_GAP_MS) {
      this.closedAtMs = nowMs;
      agents.prolongWait(TAKEOVER_WAIT_MS);
    }
    this.tickedAtMs = nowMs;
    if (agents.sessions.size === 0 || this.lease.lapsedForMs() < CLOSE_AFTER_LAPSE_MS) return;
    log.warn('this master cannot renew its lease in the database, and grants nothing');
    agents.closeAll('this master cannot reach its database');
  }

  /** The partitions are free at once if the database answers, and otherwise when others notice. */
  stop(done: () => void = () => {}): void {
    const { ledger, run: id } = this.parts;
    const wasHeld = this.lease.held;
    this.lease.stop();
    if (!wasHeld) return done();
    ledger.journal.rollUp(() =>
      this.settings.heartbeats.beat({ id, info: '{}', leaves: true }, () => done()),
    );
  }

  nextHeartbeat(): Heartbeat {
    const { run: id, agents } = this.parts;
    const { next, recovered } = this;
    const info = {
      address: this.settings.address,
      settings: this.ownSettings(),
      agents: agents.sessions.size,
    };
    this.next = {};
    this.recovered = [];
    return {
      id,
      info: JSON.stringify(info satisfies MasterInfo),
      ...next,
      recovered,
      ...this.calls.takeOutput(),
    };
  }

  heard(membership: Membership, sent: Heartbeat): void {
    const { run, agents, log } = this.parts;
    if (!membership.alive) {
      log.warn('another master has taken over the partitions of this one');
      agents.closeAll('another master has taken over');
      return void this.emit('fenced');
    }
    if (sent.releases) this.leaving = PartitionSet.NONE;
    this.noteMasters(membership, sent.joins);
    const self = membership.masters.find(({ id }) => id === run)!;
    this.take(PartitionSet.parse(self.partitions).without(this.leaving), self.epoch);
    for (const { id, fenced } of membership.masters) if (fenced) this.recover(id);
    this.balance(membership);
    if (this.unsent.length > 0) this.whenKnown(() => {});
    this.calls.receive(membership.inbox, new Set(this.others.map(({ id }) => id)));
  }

  private noteMasters({ version, masters }: Membership, isFirst = false): void {
    const before = this.others;
    const known = new Map(this.masters.map(({ partitions }) => [partitions.text, partitions]));
    this.masters = masters.map(({ id, info, partitions, fenced }) => ({
      ...(JSON.parse(info) as MasterInfo),
      id,
      partitions: known.get(partitions) ?? PartitionSet.parse(partitions),
      fenced: fenced !== 0,
    }));
    const live = this.masters.filter(({ fenced }) => !fenced);
    if (before.some(({ id }) => !live.some((one) => one.id === id))) this.emit('masterGone');
    const came = this.others.filter(({ id }) => !before.some((one) => one.id === id));
    if (isFirst) this.emit('joined');
    else if (came.length > 0)
      this.emit(
        'mastersCame',
        came.map(({ id }) => id),
      );
    const listed = live.map(({ id, address }) => ({ id, ...address }));
    const isSame = JSON.stringify(listed) === JSON.stringify(this.list.masters);
    this.list = { version, masters: listed };
    if (!isSame) this.parts.agents.sendAll({ type: 'masters', ...this.list });
  }

  /** New partitions wait for declarations, as they would at a new master. The others go on. */
  private take(owned: PartitionSet, epoch: number): void {
    const { ledger, holders, agents, clock, log } = this.parts;
    if (owned.text === ledger.owned.text) return;
    try {
      ledger.catchUp();
    } catch {
      // The next heartbeat tries again, and the store has logged the cause.
      return;
    }
    const gained = owned.without(ledger.owned);
    this.epoch = epoch;
    this.serve(owned);
    const sinceMs = clock.monotonicMs() - RECENT_MS;
    // That an agent has not been seen says nothing while it could not link.
    const recent = [...holders.byName.values()].filter(
      ({ seenAtMs }) => Math.max(seenAtMs, this.closedAtMs) > sinceMs,
    );
    agents.expect(
      recent.map(({ name }) => name),
      TAKEOVER_WAIT_MS,
      gained,
    );
    log.info({ partitions: owned.size }, `this master has taken ${gained.size} more partitions`);
  }

  private serve(owned: PartitionSet): void {
    const { ledger, holders, agents } = this.parts;
    agents.closeAll('the partitions of this master have changed');
    ledger.setOwned(owned);
    holders.keepOnly(owned);
    agents.grants.dropRounds();
    this.emit('moved');
  }

  private recover(id: string): void {
    if (this.recovering.has(id) || this.recovered.includes(id)) return;
    this.recovering.add(id);
    this.parts.log.warn({ master: id }, 'a master has gone silent; moving its partitions');
    this.parts.ledger.journal.write('rollUpJournal', id, () => {
      this.recovering.delete(id);
      this.recovered.push(id);
      this.lease.hurry();
    });
  }

  /** Those that have most keep the odd partitions, so that as few as possible move. */
  private balance({ masters }: Membership): void {
    const { run, ledger, log, flush } = this.parts;
    const { owned } = ledger;
    if (this.leaving.size > 0) return;
    const live = this.masters.filter(({ fenced }) => !fenced);
    const ranked = live.toSorted((a, b) => b.partitions.size - a.partitions.size);
    const isOdd = ranked.findIndex(({ id }) => id === run) < PARTITIONS % live.length;
    const share = Math.floor(PARTITIONS / live.length) + Number(isOdd);
    if (owned.size < share && freePartitions(masters).size > 0)
      this.next = { ...this.next, wants: share };
    if (owned.size <= share) return;
    const leaving = (this.leaving = PartitionSet.of(owned.numbers.slice(share)));
    log.info({ partitions: share }, `this master hands on ${leaving.size} partitions`);
    this.serve(owned.without(leaving));
    flush();
    ledger.journal.rollUp(() => {
      this.next = { ...this.next, releases: leaving.text };
      this.lease.hurry();
    });
  }
}
