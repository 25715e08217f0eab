import { KIB, MIB } from '../../shared/bytes.js';
import { coalesced } from '../../shared/clock.js';
import { inPieces, sum } from '../../shared/collections.js';
import type { Channel } from '../../shared/link/channel.js';
import type { StoredEntry } from '../../shared/wire/entry.js';
import { MAX_ROWS } from '../../shared/wire/fields.js';
import type { FromFollower, ToFollower } from '../../shared/wire/peer.js';
import type { Held } from '../grants/holders.js';
import type { Holder } from '../grants/holdings.js';
import { EntrySet } from '../storage/entry-set.js';
import type { Reads } from '../storage/store.js';
import { HoldingsQueue } from './holdings-queue.js';
import type { ServerInstance, ReplicationParts } from './parts.js';

/** When this much is sent and not stored, the sender waits, and the journal keeps the rest. */
const WINDOW_BYTES = 8 * MIB;
/** One turn of the event loop sends at most this much beyond its first message. */
const TURN_BYTES = 128 * KIB;
const TURN_ENTRIES = 32;
/** A row and a mark count for this much against the window. */
const ROW_BYTES = 64;
const MARK_BYTES = 256;
/** A follower that is further behind than this falls out of step, and nothing waits for it. */
const STEP_MS = 2000;
const OFFER_AGAIN_MS = 1000;

export interface SenderOwner extends ReplicationParts {
  /** The version rises with each change to the holdings. */
  readonly version: number;
  /** Something that waits for followers may be able to go on. */
  progressed(): void;
}

interface Mark {
  readonly id: number;
  readonly position: number;
  readonly bytes: number;
  readonly sentAtMs: number;
  /** Only a complete mark has the version of the holdings. */
  readonly version: number | undefined;
}

interface Snapshot {
  readonly read: Reads;
  readonly included: EntrySet;
  pages?: ReturnType<Reads['snapshotPages']>;
}

/** A sender gives this server's entries and holdings to a follower, and lasts as long as their link. */
export class ReplicationSender {
  follower: ServerInstance | undefined;
  /** The follower has every entry up to this position on disk. */
  confirmed = 0;
  /** The follower has heard of the holdings up to this version. */
  knownVersion = -1;
  /** While this is true, acknowledgements wait for the follower. */
  awaited = false;
  /** The follower was last sent the roster at this time, and after this many changes to it. */
  rosterSent = { atMs: -Infinity, changes: -1 };

  private readonly has = new EntrySet();
  private holdings: HoldingsQueue;
  private cursor = 0;
  private target: number;
  private readonly marks: Mark[] = [];
  private lastMark = 0;
  private markDue = true;
  private windowBytes = 0;
  private freshAtMs = 0;
  /** Nothing up to this position and version has waited for the follower. */
  private joined = { position: 0, version: 0 };
  /** A gap means that the follower lacks entries that have left the journal. */
  private gap: 'none' | 'unchecked' | 'found' = 'unchecked';
  private snapshot: Snapshot | undefined;
  private reconcileDue = false;
  private closed = false;
  private readonly sendSoon: () => void;

  constructor(
    readonly index: number,
    readonly channel: Channel<ToFollower>,
    private readonly owner: SenderOwner,
  ) {
    this.holdings = new HoldingsQueue(owner.holders);
    this.target = owner.ledger.journal.head;
    this.sendSoon = coalesced(owner.clock, () => this.sendMore());
  }

  /** A follower in step has all that was acknowledged or granted, and is waited for from now on. */
  get inStep(): boolean {
    const { position, version } = this.joined;
    return this.awaited && this.confirmed >= position && this.knownVersion >= version;
  }

  get sendingSnapshot(): boolean {
    return this.gap === 'found';
  }

  push(position: number): void {
    this.target = Math.max(this.target, position);
    this.markDue = true;
    this.sendSoon();
  }

  pushHolding(holder: Holder, held: Held): void {
    this.holdings.addChange(holder, held);
    this.sendSoon();
  }

  /** This starts the holdings afresh: all of these agents', and no others. */
  pushLists(holders: Iterable<Holder>): void {
    this.holdings = new HoldingsQueue(this.owner.holders);
    for (const holder of holders) this.holdings.addList(holder);
    this.joined.version = this.owner.version;
    this.push(this.target);
  }

  /** This server has gained entries that were never in its journal. */
  recheck(): void {
    if (this.gap === 'none') this.gap = 'unchecked';
    this.sendSoon();
  }

  reconcile(): void {
    this.reconcileDue = true;
    this.push(this.owner.ledger.journal.head);
  }

  receive(message: FromFollower): void {
    switch (message.type) {
      case 'have':
        return this.has.merge(message.runs, message.horizon);
      case 'start':
        this.follower = { index: this.index, store: message.store, run: message.run };
        break;
      case 'heard':
        this.knownVersion = this.markOf(message.mark).version ?? this.knownVersion;
        return this.owner.progressed();
      case 'stored':
        this.stored(this.markOf(message.mark));
        break;
      case 'verdict':
        this.answered(message.accepted);
    }
    this.sendSoon();
  }

  tick(): void {
    if (this.awaited && this.owner.clock.monotonicMs() - this.freshAtMs > STEP_MS) {
      this.fallOutOfStep('it is too slow');
    }
  }

  close(): void {
    this.closed = true;
    this.snapshot?.read.close();
    this.snapshot = undefined;
  }

  private markOf(id: number): Mark {
    const mark = this.marks[id - (this.marks[0]?.id ?? 0)];
    if (!mark) throw new Error('a reply to a mark that is not open');
    return mark;
  }

  private stored(mark: Mark): void {
    const { clock, ledger, log } = this.owner;
    if (mark !== this.marks.shift()) throw new Error('a reply to a mark out of turn');
    this.windowBytes -= mark.bytes;
    this.confirmed = mark.position;
    if (mark.version !== undefined && this.gap !== 'found') {
      this.freshAtMs = mark.sentAtMs;
      if (!this.awaited && clock.monotonicMs() - mark.sentAtMs < STEP_MS / 2) {
        this.awaited = true;
        this.joined = { position: ledger.journal.head, version: this.owner.version };
        this.push(ledger.journal.head);
        log.info(`server ${this.index} is in step`);
      }
    }
    this.owner.progressed();
  }

  private fallOutOfStep(reason: string): void {
    if (!this.awaited) return;
    this.awaited = false;
    this.owner.log.warn(`server ${this.index} is out of step: ${reason}`);
    this.owner.progressed();
  }

  private sendMore(): void {
    if (this.closed || !this.follower || this.windowBytes >= WINDOW_BYTES) return;
    if (this.gap === 'unchecked') this.checkGap();
    if (this.gap === 'found') return this.sendSnapshotPage();
    const { journal, merging } = this.owner.ledger;
    // A holding shrinks after the report of its bytes, and must reach the follower in that order.
    if (!this.holdings.empty) this.target = journal.head;
    const start = this.cursor;
    let bytes = this.sendEntries();
    if (this.cursor === journal.head) {
      for (const message of this.holdings.take()) {
        this.channel.send(message);
        bytes += (message.items.length + 1) * ROW_BYTES;
      }
      if (this.reconcileDue && !merging) this.sendRuns(journal.applied, { type: 'reconcile' });
      this.reconcileDue &&= merging;
    }
    const complete = this.gap === 'none' && this.cursor >= this.target && this.holdings.empty;
    if (bytes > 0 || this.cursor > start || (complete && this.markDue)) this.mark(bytes, complete);
    if (!complete) this.sendSoon();
  }

  private sendEntries(): number {
    const { journal } = this.owner.ledger;
    if (this.cursor >= this.target) return 0;
    const rows = journal.read(this.cursor, Math.min(TURN_ENTRIES, this.target - this.cursor));
    const before = (rows[0]?.position ?? journal.head + 1) - 1;
    if (before > this.cursor) {
      this.checkGap();
      if (this.gap === 'found') return 0;
      this.cursor = before;
    }
    let bytes = 0;
    for (const { position, run, seq, body } of rows) {
      if (bytes >= TURN_BYTES) break;
      this.cursor = position;
      if (this.has.has(run, seq)) continue;
      this.has.add(run, seq);
      this.channel.send(JSON.parse(body) as StoredEntry);
      bytes += body.length;
    }
    return bytes;
  }

  private mark(bytes: number, complete: boolean): void {
    const { clock, version } = this.owner;
    const mark = {
      id: ++this.lastMark,
      position: this.cursor,
      bytes: bytes + MARK_BYTES,
      sentAtMs: clock.monotonicMs(),
      version: complete ? version : undefined,
    };
    this.marks.push(mark);
    this.windowBytes += mark.bytes;
    this.markDue = !complete;
    this.channel.send({ type: 'mark', mark: mark.id, complete });
  }

  private sendRuns(set: EntrySet, then: ToFollower): void {
    for (const runs of inPieces(set.list(), MAX_ROWS)) this.channel.send({ type: 'runs', runs });
    this.channel.send(then);
  }

  private checkGap(): void {
    const { journal } = this.owner.ledger;
    this.gap = this.has.covers(journal.store.read.runs('trimmed')) ? 'none' : 'found';
    if (this.gap === 'none') return;
    this.fallOutOfStep('it needs a snapshot');
    journal.rollUp(() => {
      if (this.closed) return;
      const read = journal.store.freeze();
      const included = read.runs('folded');
      const { timezone, earlierZones } = read.calendar();
      this.snapshot = { read, included };
      this.sendRuns(included, { type: 'offer', timezone, earlierZones, horizon: included.horizon });
    });
  }

  private answered(accepted: boolean): void {
    const { snapshot } = this;
    if (!snapshot || snapshot.pages) throw new Error('a verdict on no offer');
    if (accepted) {
      this.owner.log.info(`sending server ${this.index} a snapshot`);
      snapshot.pages = snapshot.read.snapshotPages();
      return;
    }
    snapshot.read.close();
    this.snapshot = undefined;
    this.owner.clock.after(OFFER_AGAIN_MS, () => {
      this.gap = 'unchecked';
      this.sendSoon();
    });
  }

  private sendSnapshotPage(): void {
    const { snapshot } = this;
    if (!snapshot?.pages) return;
    const { done = false, value } = snapshot.pages.next();
    const page = done ? { usage: [], adjustments: [] } : value;
    this.channel.send({ type: 'snapshot', ...page, last: done });
    if (done) {
      this.has.merge(snapshot.included.list(), snapshot.included.horizon);
      this.cursor = Math.max(this.cursor, snapshot.read.rolledUpPosition());
      snapshot.read.close();
      this.snapshot = undefined;
      this.gap = 'unchecked';
    }
    // Rows are costly to store, so a snapshot fills the window sooner than its size would.
    const rows = sum(Object.values<unknown[]>(page).map(({ length }) => length));
    this.mark(4 * ROW_BYTES * rows, false);
    this.sendSoon();
  }
}
