import type { Limit } from '../../rules/decision.js';
import { ACCOUNT, PREPAID } from '../../shared/accounts/counters.js';
import { KIB } from '../../shared/bytes.js';
import { quarterAt } from '../../shared/calendar.js';
import type { Clock } from '../../shared/clock.js';
import { CounterMap } from '../../shared/collections.js';
import { invariant } from '../../shared/invariant.js';
import type { Answer, Ask, Declaration, Release } from '../../shared/wire/agent.js';
import type { CachedCounter, CurrentCounter } from '../ledger/counter-cache.js';
import type { Ledger } from '../ledger/ledger.js';
import { MAX_HOLDINGS_AN_AGENT, type Holders } from './holders.js';
import type { Holder, Holdings } from './holdings.js';
import { ceilingOf, leftOf, grantSpanOf, headroomOf, type Headroom } from './headroom.js';

/** Grants halve towards the limit, but not below this, or its last bytes would take many trips. */
const SMALLEST_SHARE_BYTES = 256 * KIB;
/** This is well inside the default `master_timeout`, so that a recall is not taken for an outage. */
const RECALL_WAIT_MS = 2000;
const RECHECKED_A_TICK = 500;
const TOO_MANY = `more than ${MAX_HOLDINGS_AN_AGENT} grants for one agent`;

/** Answers to one agent must arrive in the order in which they were told. */
export interface AgentLinks {
  /** It is false while the master may not know of all that is used or held. */
  readonly granting: boolean;
  /** This returns false when the agent is not linked, or has not declared its grants yet. */
  tell(holder: Holder, answer: Answer): boolean;
  tellAll(answer: Answer): void;
  dismiss(holder: Holder, reason: string): void;
}

/** Urgent asks for a counter with nothing free wait in a round, until its holders answer a recall. */
interface RecallRound {
  readonly unit: string;
  readonly uid: string;
  readonly round: number;
  readonly asks: Map<Holder, number>;
  readonly unanswered: Set<Holder>;
  readonly endsAtMs: number;
  /** An agent that is not asking held some of the counter, and may want it again. */
  readonly shared: boolean;
}

/** No grant exceeds limit − used − held, and "nothing left" is said only after a recall. */
export class Grants {
  readonly totals = { grants: 0, recalls: 0, refusals: 0 };
  private readonly recallRounds = new CounterMap<RecallRound>();
  /** The counters in these rows may have granted more than they have left, and wait for a check. */
  private readonly rechecks = new Set<number>();
  private readonly unread = new Set<number>();
  private readonly holdings: Holdings;
  private round = 0;

  constructor(
    private readonly ledger: Ledger,
    private readonly holders: Holders,
    private readonly links: AgentLinks,
    private readonly clock: Clock,
  ) {
    this.holdings = holders.holdings;
    // A counter that must be read again waits for the tick, as a burst of reports may keep it so.
    ledger.on('charged', (counter) => {
      if (counter.windows) this.charged(counter);
      else if (this.holdings.has(counter.row)) this.unread.add(counter.row);
    });
    ledger.on('replaced', () => this.recheckAll());
    ledger.on('accounts', ({ counters, plans }) => {
      if (plans.length > 0) return this.recheckAll();
      for (const id of counters) {
        for (const unit of [ACCOUNT, PREPAID]) {
          const row = ledger.counters.get(unit, id)?.row;
          if (row !== undefined && this.holdings.has(row)) this.rechecks.add(row);
        }
      }
    });
    ledger.on('adjustment', (entry) => {
      // An amendment only cancels the report before it, so agents have nothing new to learn.
      if (entry.type === 'reset' && entry.amended) return;
      links.tellAll({ type: 'recall', unit: entry.unit, uid: entry.uid, round: 0 });
    });
  }

  ask(holder: Holder, { unit, uid, bytes, urgent }: Ask): void {
    const recallRound = this.recallRounds.get(unit, uid);
    if (urgent && recallRound) return void recallRound.asks.set(holder, bytes);
    const counter = this.current(unit, uid);
    if (urgent) return this.serve(counter, new Map([[holder, bytes]]), false);
    const headroom = headroomOf(this.holdings, counter);
    if (headroom.blocking) this.refuse(holder, counter, headroom.blocking, false);
    else this.grant(holder, counter, headroom, recallRound ? 0 : bytes);
  }

  release(holder: Holder, { unit, uid, bytes, round }: Release): void {
    const counter = this.ledger.counters.get(unit, uid);
    const holding = counter && this.holdings.find(holder, counter.row);
    if (holding) this.holders.set(holder, counter, holding.bytes - bytes, holding.quarter);
    const recallRound = this.recallRounds.get(unit, uid);
    if (!recallRound) return;
    if (round === recallRound.round) recallRound.unanswered.delete(holder);
    this.review(recallRound);
  }

  declare(holder: Holder, { unit, uid, bytes, until = 0 }: Declaration): void {
    // Until the declaration ends, the holdings that it replaces are counted too.
    if (holder.holdingCount >= 2 * MAX_HOLDINGS_AN_AGENT) throw new Error(TOO_MANY);
    const counter = this.ledger.open(unit, uid);
    this.holders.set(holder, counter, bytes, Math.max(until - 1, quarterAt(this.clock.wallMs())));
    // The grant may come from before a reload, or from a master that knew of less usage.
    this.rechecks.add(counter.row);
  }

  /** An agent with a new link asks again by itself, but has not heard of open recalls. */
  relinked(holder: Holder): void {
    for (const { unit, uid, round, unanswered } of this.recallRounds.values()) {
      if (unanswered.has(holder)) this.links.tell(holder, { type: 'recall', unit, uid, round });
    }
  }

  unlinked(holder: Holder): void {
    for (const { asks } of this.recallRounds.values()) asks.delete(holder);
  }

  /** This is for when all links have ended, so that no ask waits in any round. */
  dropRounds(): void {
    for (const recallRound of [...this.recallRounds.values()])
      this.recallRounds.delete(recallRound);
  }

  tick(): void {
    const nowMs = this.clock.monotonicMs();
    for (const recallRound of [...this.recallRounds.values()]) {
      for (const holder of recallRound.unanswered) {
        const left = !this.holders.byName.has(holder.name);
        if (left || nowMs >= recallRound.endsAtMs) recallRound.unanswered.delete(holder);
      }
      this.review(recallRound);
    }
    this.visitSome(this.unread, (counter) => this.charged(counter));
    this.visitSome(this.rechecks, (counter) => {
      const headroom = headroomOf(this.holdings, this.ledger.refresh(counter));
      if (headroom.blocking || headroom.free < 0) this.recall(counter);
    });
  }

  private recheckAll(): void {
    for (const row of this.holdings.heldCounterRows()) this.rechecks.add(row);
  }

  /** A row stays in the set if its counter cannot be read. */
  private visitSome(rows: Set<number>, visit: (counter: CachedCounter) => void): void {
    const counters: CachedCounter[] = [];
    let left = RECHECKED_A_TICK;
    for (const row of rows) {
      if (left-- === 0) break;
      if (this.holdings.has(row)) counters.push(this.ledger.counters.at(row));
      else rows.delete(row);
    }
    if (counters.length === 0) return;
    this.ledger.reading(
      () => counters,
      () => {
        for (const counter of counters) {
          visit(counter);
          rows.delete(counter.row);
        }
      },
    );
  }

  private current(unit: string, uid: string): CurrentCounter {
    return this.ledger.refresh(this.ledger.open(unit, uid));
  }

  /** Bytes from a proxy's log can pass a limit while other agents still hold grants. */
  private charged(counter: CachedCounter): void {
    if (!this.holdings.has(counter.row) || this.recallRounds.get(counter.unit, counter.uid)) return;
    const { blocking, zone } = headroomOf(this.holdings, this.ledger.refresh(counter));
    if (!blocking && (zone === 0 || zone === this.holdings.zones.get(counter.row))) return;
    this.noteZone(counter, zone);
    this.recall(counter);
  }

  private serve(counter: CurrentCounter, asks: Map<Holder, number>, shared: boolean): void {
    for (const [holder, bytes] of asks) {
      const headroom = headroomOf(this.holdings, counter);
      if (headroom.blocking) this.refuse(holder, counter, headroom.blocking, false);
      else if (headroom.free > 0) {
        // A transfer under two limits needs both at once. Were each handed over whole, two agents
        // could swap them back and forth for ever.
        const most = Math.ceil(headroom.free / (asks.size + (shared ? 1 : 0)));
        this.grant(holder, counter, headroom, Math.min(bytes, most));
      } else return this.startRound(counter, asks);
      asks.delete(holder);
    }
  }

  private startRound(counter: CurrentCounter, asks: Map<Holder, number>): void {
    const unanswered = this.recall(counter);
    if (unanswered.size === 0) return this.giveUp(counter, asks);
    const { unit, uid } = counter;
    const endsAtMs = this.clock.monotonicMs() + RECALL_WAIT_MS;
    const shared = [...unanswered].some((holder) => !asks.has(holder));
    this.recallRounds.add({ unit, uid, round: this.round, asks, unanswered, endsAtMs, shared });
  }

  private review(recallRound: RecallRound): void {
    if (!this.links.granting) return;
    const counter = this.current(recallRound.unit, recallRound.uid);
    const headroom = headroomOf(this.holdings, counter);
    const decided = headroom.blocking !== undefined || headroom.free > 0;
    if (!decided && recallRound.unanswered.size > 0) return;
    this.recallRounds.delete(recallRound);
    if (decided) this.serve(counter, recallRound.asks, recallRound.shared);
    else this.giveUp(counter, recallRound.asks);
  }

  /** What is left is with agents that do not answer, and they may have spent it. */
  private giveUp(counter: CurrentCounter, asks: Map<Holder, number>): void {
    for (const [holder, bytes] of asks) {
      const headroom = headroomOf(this.holdings, counter, true);
      if (headroom.blocking) this.refuse(holder, counter, headroom.blocking, true);
      else this.grant(holder, counter, headroom, bytes);
    }
  }

  /** An agent may answer if it was told, or if its link broke only a moment ago. */
  private recall({ unit, uid, row }: CachedCounter): Set<Holder> {
    const round = ++this.round;
    const told = new Set<Holder>();
    for (let holding = this.holdings.firstOf(row); holding; holding = holding.next) {
      const { holder } = holding;
      const recent = this.clock.monotonicMs() - holder.seenAtMs < RECALL_WAIT_MS;
      const linked = this.links.tell(holder, { type: 'recall', unit, uid, round });
      if (linked || recent) told.add(holder);
    }
    this.totals.recalls += told.size;
    return told;
  }

  private grant(
    holder: Holder,
    counter: CurrentCounter,
    { zone, free }: Headroom,
    wanted: number,
  ): void {
    const bytes = Math.min(wanted, this.largestGrant(counter, free));
    invariant(bytes === 0 || bytes <= free, 1, 'a grant of more than is free');
    const { unit, uid, terms } = counter;
    const { start: from, end: until } = grantSpanOf(counter);
    if (bytes > 0) {
      const held = this.holdings.find(holder, counter.row);
      if (!held && holder.holdingCount >= MAX_HOLDINGS_AN_AGENT)
        return this.links.dismiss(holder, TOO_MANY);
      // If the windows change, an agent may spend the grant in a later one before it hears.
      const quarter = Math.max(until - 1, held?.quarter ?? 0);
      this.holders.set(holder, counter, (held?.bytes ?? 0) + bytes, quarter);
      this.totals.grants++;
    }
    this.noteZone(counter, zone);
    const left = leftOf(this.holdings, counter);
    const answer = { unit, uid, terms: terms.key, bytes, from, until, left, zone };
    this.links.tell(holder, { type: 'grant', ...answer });
  }

  private refuse(holder: Holder, counter: CurrentCounter, limit: Limit, held: boolean): void {
    const { unit, uid, terms, windows } = counter;
    const { start: from, end: until } = windows[limit.window];
    const limitBytes = ceilingOf(counter, limit);
    const answer = { unit, uid, terms: terms.key, window: limit.window, limitBytes, from, until };
    this.links.tell(holder, { type: 'spent', ...answer, held });
    this.totals.refusals++;
  }

  /** A grant leaves room for the other holders, and shrinks as the limit nears. */
  private largestGrant({ row }: CachedCounter, free: number): number {
    let holders = 0;
    for (let holding = this.holdings.firstOf(row); holding; holding = holding.next) holders++;
    const share = Math.max(SMALLEST_SHARE_BYTES, Math.floor(free / (2 * Math.max(1, holders))));
    return Math.max(0, Math.min(free, share));
  }

  private noteZone({ row }: CachedCounter, zone: number): void {
    if (zone !== 0 && this.holdings.has(row)) this.holdings.zones.set(row, zone);
    else this.holdings.zones.delete(row);
  }
}
