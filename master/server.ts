import type { Logger } from 'pino';
import type { RecordChange } from '../shared/accounts/records.js';
import { Failure } from '../shared/failure.js';
import { runAtOnce, runInTurns, type Steps } from '../shared/steps.js';
import { ACCOUNTS_FEATURE } from '../shared/wire/accounts.js';
import { every, type Cancel, type Clock } from '../shared/clock.js';
import { Agents } from './agents/agents.js';
import { Roster } from './agents/roster.js';
import { Cluster, type ClusterSettings } from './cluster/cluster.js';
import { Holders, MAX_AGENTS_OF_MANY_MASTERS } from './grants/holders.js';
import { Adjuster, type AdjustmentRequest } from './ledger/adjuster.js';
import { Journal } from './ledger/journal.js';
import { Ledger } from './ledger/ledger.js';
import { OtherMasters } from './partitions/other-masters.js';
import { PartitionOwner, type PartitionSettings } from './partitions/partition-owner.js';
import type { Policy } from './policy/policy.js';
import type { Store } from './storage/store.js';

const TICK_MS = 50;
const MAX_CHANGES_AT_ONCE = 500;
/** This is longer than an agent's slowest retry, and shorter than the default `master_timeout`. */
const DECLARE_WAIT_MS = 2500;

export interface ServerParts {
  /** This names the entries of this process, so it must never be used again. */
  readonly run: string;
  readonly store: Store;
  readonly policy: Policy;
  readonly cluster: ClusterSettings;
  /** With this, the server is one of many masters on a shared store, and has no replicas. */
  readonly partitions?: PartitionSettings;
  readonly clock: Clock;
  readonly log: Logger;
}

export type { AdjustmentRequest };

/** A server is a master or a replica. It has no sockets, files or timers of its own. */
export class Server {
  readonly ledger: Ledger;
  readonly holders: Holders;
  readonly roster: Roster;
  readonly agents: Agents;
  readonly cluster: Cluster;
  readonly partitions: PartitionOwner | undefined;
  readonly others: OtherMasters | undefined;
  policy: Policy;

  private readonly adjuster: Adjuster;
  /** It is true while the stored names of the agents are out of date, or are being written. */
  private names = { changed: false, saving: false };
  private readonly stopTicking: Cancel;
  private readonly clock: Clock;
  private readonly log: Logger;
  private bulkChange: Steps<void> | undefined;

  // The parts are not kept, as that would hold the first rules in memory for ever.
  constructor({ run, store, policy, cluster, partitions, clock, log }: ServerParts) {
    this.policy = policy;
    this.clock = clock;
    this.log = log;
    const journal = new Journal(store, clock, partitions ? 'shared' : 'own');
    const ledger = (this.ledger = new Ledger(journal, policy.rules, clock));
    const maxAgents = partitions && MAX_AGENTS_OF_MANY_MASTERS;
    const roster = (this.roster = new Roster(journal, clock, log, maxAgents && 2 * maxAgents));
    const holders = (this.holders = new Holders(ledger.counters, clock, maxAgents));
    const shared = { ledger, holders, roster, clock, log, policy: (): Policy => this.policy };
    this.agents = new Agents({
      ...shared,
      sharesLedger: !!partitions,
      leadership: () => this.partitions ?? this.cluster,
    });
    const self = { index: cluster.index, run, store: store.read.meta('store_id') as string };
    this.cluster = new Cluster(cluster, { ...shared, self, agents: this.agents });
    this.adjuster = new Adjuster(run, ledger, clock);
    this.partitions =
      partitions &&
      new PartitionOwner(partitions, {
        ...shared,
        run,
        agents: this.agents,
        settings: () => this.cluster.ownSettings(),
        flush: () => this.adjuster.writeAmendments(),
      });
    this.others = this.partitions && new OtherMasters(this.partitions, ledger, this.adjuster);
    // A snapshot's resets arrive before the reports that they include.
    ledger.on(
      'report',
      (one) => this.cluster.replication.installing ?? this.adjuster.forgiveLate(one),
    );
    ledger.on('report', (one) => this.cluster.serving && this.adjuster.startTerms(one));

    // Grants are not stored. Only the names of their holders are, and those agents declare them.
    const names = (store.read.meta('agents') as string[] | undefined) ?? [];
    for (const name of names) holders.seen(name);
    if (!partitions) this.agents.expect(names, DECLARE_WAIT_MS);
    holders.on('names', () => {
      this.names.changed = true;
      this.saveNames();
    });
    this.stopTicking = every(clock, TICK_MS, () => this.tick());
  }

  /** It is true while the server could take agents, for which one of many masters needs its lease. */
  get ready(): boolean {
    return (this.partitions ?? this.cluster).ready;
  }

  /** The time zone and `count` must be those that the server started with. */
  setPolicy(policy: Policy): void {
    this.policy = policy;
    this.ledger.rules = policy.rules;
    this.agents.pushPolicy();
  }

  /** `done` runs once the adjustment would outlive this server. Only many masters give an error. */
  adjust(request: AdjustmentRequest, done: (error?: Failure) => void): void {
    if (this.others) return this.others.adjust(request, done);
    this.adjuster.make(request);
    this.cluster.whenSafe(done);
  }

  /**
   * The changes are in force when this returns, and `done` runs once they would outlive this server.
   * The caller must have checked them. As many as an import has are in force only at `done`.
   */
  change(changes: readonly RecordChange[], done: () => void): void {
    const old = this.cluster.replication.peers.find(
      ({ status }) => status && !status.features?.includes(ACCOUNTS_FEATURE),
    );
    if (old) {
      throw new Failure(
        `server ${old.server.index} runs a release without accounts; upgrade it first`,
      );
    }
    const erases = changes.some(({ values }) => 'erasedAtMs' in values);
    const { others, ledger } = this;
    const finish = others ? (): void => others.whenTold(done) : done;
    const erase = (): void => ledger.eraser.start(finish);
    const whenSafe = (): void =>
      this.cluster.whenSafe(!erases ? finish : others ? () => others.rollUp(erase) : erase);
    if (changes.length <= MAX_CHANGES_AT_ONCE) {
      this.adjuster.change(changes);
      return whenSafe();
    }
    const steps = (this.bulkChange = this.adjuster.changeInBulk(changes));
    const failed = (error: unknown): void =>
      this.log.error({ err: error }, 'cannot read the accounts that an import changes');
    runInTurns(this.clock, steps, whenSafe, failed);
  }

  /** The agent must not be linked. Its grants are freed, and its reports are not waited for. */
  retire(name: string, done: () => void): void {
    const holder = this.holders.byName.get(name);
    if (holder) this.holders.forget(holder);
    this.roster.stopWaitingFor(name);
    this.roster.save();
    this.cluster.replication.announce();
    this.cluster.whenSafe(done);
  }

  /** One of many masters calls `done` once it has handed on its partitions. That may be never. */
  stop(done: () => void = () => {}): void {
    this.stopTicking();
    if (this.bulkChange) runAtOnce(this.bulkChange);
    this.adjuster.writeAmendments();
    this.agents.closeAll('the server is stopping');
    this.agents.shares.stop();
    this.roster.save();
    this.cluster.replication.announce();
    this.cluster.stop();
    if (this.partitions) this.partitions.stop(done);
    else done();
  }

  private saveNames(): void {
    if (!this.names.changed || (this.names.saving && this.partitions)) return;
    this.names = { changed: false, saving: true };
    const value = [...this.holders.byName.keys()];
    this.ledger.journal.write('setMeta', { key: 'agents', value }, () => {
      this.names.saving = false;
      this.saveNames();
    });
  }

  private tick(): void {
    this.partitions?.tick();
    this.cluster.tick();
    for (const part of [this.agents, this.holders, this.roster, this.adjuster, this.ledger]) {
      try {
        part.tick();
      } catch (error) {
        // A shared database may be away for a while, and the next tick reads again.
        if (!this.partitions || !(error instanceof Failure)) throw error;
      }
    }
  }
}
