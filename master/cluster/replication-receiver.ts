import { checkTimezones } from '../../shared/calendar.js';
import { inPieces } from '../../shared/collections.js';
import type { Channel } from '../../shared/link/channel.js';
import { fromStored } from '../../shared/wire/entry.js';
import { MAX_ROWS } from '../../shared/wire/fields.js';
import type {
  FromFollower,
  HoldingsMessage,
  PeerStatus,
  SnapshotPage,
  ToFollower,
  UsageRow,
} from '../../shared/wire/peer.js';
import { chargedBytes, COUNTS } from '../../shared/zone.js';
import { EntrySet } from '../storage/entry-set.js';
import type { CalendarSettings } from '../storage/settings.js';
import type { Staged } from '../storage/snapshot.js';
import type { ServerInstance, ReplicationParts } from './parts.js';

/** Other servers get this long to supply what would make a merge exact. */
const EXACT_MERGE_WAIT_MS = 30_000;

export interface ReceiverOwner extends ReplicationParts {
  readonly self: ServerInstance;
  readonly serving: boolean;
  readonly linkedAbove: number;
  /** This receiver is taking in a snapshot. The journal is not trimmed meanwhile. */
  installing: ReplicationReceiver | undefined;
  receiveStatus(index: number, status: PeerStatus, before: PeerStatus | undefined): void;
  installed(): void;
}

/** A receiver takes in what another server's sender sends, and lasts as long as their link. */
export class ReplicationReceiver {
  status: PeerStatus | undefined;
  /** This server has had all that the other had, at some time on this link. */
  caughtUp = false;

  private runs = new EntrySet();
  private snapshot: Staged | undefined;
  private inexactSinceMs: number | undefined;
  private readonly grown = new Set<string>();
  private closed = false;

  constructor(
    readonly index: number,
    readonly channel: Channel<FromFollower>,
    private readonly owner: ReceiverOwner,
  ) {
    const { run, store } = owner.self;
    this.tellHave(undefined);
    owner.ledger.journal.whenDurable(() => channel.send({ type: 'start', run, store }));
  }

  receive(message: ToFollower): void {
    const { ledger } = this.owner;
    switch (message.type) {
      case 'status': {
        const before = this.status;
        this.status = message;
        if (message.roster) this.owner.roster.merge(message.roster);
        return this.owner.receiveStatus(this.index, message, before);
      }
      case 'report':
      case 'topup':
      case 'reset':
      case 'records':
        return ledger.apply(fromStored(message));
      case 'holdings':
        return this.copyHoldings(message);
      case 'mark':
        this.channel.send({ type: 'heard', mark: message.mark });
        return ledger.journal.whenDurable(() => {
          this.caughtUp ||= message.complete;
          this.channel.send({ type: 'stored', mark: message.mark });
        });
      case 'runs':
        return this.runs.merge(message.runs);
      case 'reconcile':
        if (ledger.journal.applied.covers(this.takeRuns())) return;
        throw new Error('a full reconciliation found entries missing; copying them');
      case 'offer': {
        const { timezone, earlierZones = [], horizon } = message;
        this.runs.merge([], horizon);
        return this.answerOffer(this.takeRuns(), { timezone, earlierZones });
      }
      case 'snapshot':
        return this.stage(message);
    }
  }

  /** This server has a new entry of the run, which the other server need not send. */
  gained(run: string): void {
    this.grown.add(run);
  }

  tick(): void {
    if (this.grown.size > 0) this.tellHave(this.grown);
    this.grown.clear();
  }

  /** This says which entries of these runs, or of all, this server has. */
  tellHave(runs: Iterable<string> | undefined): void {
    const { journal } = this.owner.ledger;
    const list = journal.applied.list(runs);
    const { horizon } = journal.applied;
    journal.whenDurable(() => {
      for (const piece of inPieces(list, MAX_ROWS))
        this.channel.send({ type: 'have', runs: piece, horizon });
    });
  }

  close(): void {
    this.closed = true;
    if (!this.snapshot) return;
    this.snapshot = undefined;
    this.owner.ledger.journal.write('clearStaged', undefined);
    this.owner.installing = undefined;
  }

  private takeRuns(): EntrySet {
    const { runs } = this;
    this.runs = new EntrySet();
    return runs;
  }

  private copyHoldings({ agent, begin, end, items }: HoldingsMessage): void {
    const { holders, ledger, serving } = this.owner;
    if (serving) return;
    const holder = holders.byName.get(agent) ?? holders.seen(agent);
    if (!holder) return;
    if (begin) holders.beginList(holder);
    for (const [unit, uid, bytes, quarter] of items) {
      holders.set(holder, ledger.open(unit, uid), bytes, quarter);
    }
    if (end) holders.endList(holder);
  }

  private answerOffer(included: EntrySet, calendar: CalendarSettings): void {
    const { owner, channel } = this;
    const { journal } = owner.ledger;
    checkTimezones(calendar);
    if (owner.installing) return channel.send({ type: 'verdict', accepted: false });
    owner.installing = this;
    // Once the jobs in hand are done, nothing more is trimmed.
    journal.write('clearStaged', undefined, () => {
      const accepted = !this.closed && this.canMerge(included);
      if (accepted)
        this.snapshot = { runs: included.list(), horizon: included.horizon, ...calendar };
      else owner.installing = undefined;
      channel.send({ type: 'verdict', accepted });
    });
  }

  private canMerge(included: EntrySet): boolean {
    const { ledger, clock, self, log } = this.owner;
    if (included.covers(ledger.stored.runs('trimmed'))) {
      this.inexactSinceMs = undefined;
      return true;
    }
    // Each server has trimmed entries that the other lacks. One merges, and the other copies it.
    // The highest index goes first, as two such merges at once would end in different counters.
    const waitMs = EXACT_MERGE_WAIT_MS * (1 + this.owner.linkedAbove);
    const nowMs = clock.monotonicMs();
    this.inexactSinceMs ??= nowMs;
    if (self.index < this.index || nowMs - this.inexactSinceMs < waitMs) return false;
    log.error(
      `this server and server ${this.index} each counted more apart than replica_backlog keeps; ` +
        'where both counted for one user, the merged counter may be too low',
    );
    return true;
  }

  private stage({ usage, adjustments, records, accountUsage, last }: SnapshotPage): void {
    const { owner, snapshot } = this;
    const { ledger, log } = owner;
    if (!snapshot) throw new Error('a snapshot that was not accepted');
    // A server of 0.2.0 stores no charged bytes, and charges all its usage by its present `count`.
    const count = COUNTS.find((one) => one === this.status?.settings.count) ?? 'both';
    const rows = usage.map(([span, start, uid, unit, down, up, charged]): UsageRow => [
      span,
      start,
      uid,
      unit,
      down,
      up,
      charged ?? chargedBytes(count, down, up),
    ]);
    ledger.journal.write('stage', rows);
    if (accountUsage) ledger.journal.write('stageAccountUsage', accountUsage);
    if (records) ledger.mergeRecords(records);
    // Adjustments are applied as entries, so that agents that were refused hear of them.
    for (const adjustment of adjustments) ledger.apply(fromStored(adjustment));
    if (!last) return;
    this.snapshot = undefined;
    ledger.mergeStaged(snapshot, () => {
      log.info(`copied the counters of server ${this.index}`);
      owner.installing = undefined;
      owner.installed();
    });
  }
}
