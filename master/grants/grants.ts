import type { Limit } from '../../rules/decision.js';
import { KIB } from '../../shared/bytes.js';
import { quarterAt } from '../../shared/calendar.js';
import type { Clock } from '../../shared/clock.js';
import { CounterMap } from '../../shared/collections.js';
import type { Answer, Ask, Declaration, Release } from '../../shared/wire/agent.js';
import type { Account, CurrentAccount } from '../ledger/account.js';
import type { Ledger } from '../ledger/ledger.js';
import { MAX_HOLDINGS_AN_AGENT, type Holder, type Holders } from './holders.js';
import { ceilingOf, leftOf, lifeOf, roomOf, type Room } from './room.js';

/** Grants halve towards the limit, but not below this, or its last bytes would take many trips. */
const SMALLEST_SHARE_BYTES = 256 * KIB;
/** Well inside the default `master_timeout`, so that a recall is not mistaken for an outage. */
const RECALL_WAIT_MS = 2000;
const AUDITED_A_TICK = 500;
const TOO_MANY = `more than ${MAX_HOLDINGS_AN_AGENT} grants for one agent`;

/** The agents that can be reached. Answers to one agent arrive in order. */
export interface Audience {
  /** False while the master may not know of all that is used or held. */
  readonly granting: boolean;
  /** False when the agent is not linked, or has not declared its grants yet. */
  tell(holder: Holder, answer: Answer): boolean;
  tellAll(answer: Answer): void;
  /** Ends the agent's link, and no other. */
  dismiss(holder: Holder, reason: string): void;
}

/** Urgent asks for a counter with nothing free, waiting for a recall. */
interface Contest {
  readonly unit: string;
  readonly uid: string;
  readonly round: number;
  readonly asks: Map<Holder, number>;
  readonly unanswered: Set<Holder>;
  readonly endsAtMs: number;
  /** Someone who is not asking had some of it, and may want it again. */
  readonly shared: boolean;
}

/** Hands out bytes: never more than limit − used − granted, and "nothing left" only after a recall. */
export class Grants {
  readonly totals = { grants: 0, recalls: 0, refusals: 0 };
  private readonly contests = new CounterMap<Contest>();
  /** The rows of accounts to check for having granted more than they have. */
  private readonly audits = new Set<number>();
  private round = 0;

  constructor(
    private readonly ledger: Ledger,
    private readonly holders: Holders,
    private readonly audience: Audience,
    private readonly clock: Clock,
  ) {
    ledger.on('charged', (account) => this.charged(account));
    ledger.on('replaced', () => {
      for (const row of ledger.accounts.holdings.heldAccountRows()) this.audits.add(row);
    });
    ledger.on('entry', (entry) => {
      // An amendment only cancels the report before it, so agents have nothing new to learn.
      if (entry.type === 'report' || (entry.type === 'reset' && entry.amended)) return;
      audience.tellAll({ type: 'recall', unit: entry.unit, uid: entry.uid, round: 0 });
    });
  }

  ask(holder: Holder, { unit, uid, bytes, urgent }: Ask): void {
    const contest = this.contests.get(unit, uid);
    if (urgent && contest) return void contest.asks.set(holder, bytes);
    const account = this.current(unit, uid);
    if (urgent) return this.serve(account, new Map([[holder, bytes]]), false);
    const room = roomOf(account);
    if (room.blocking) this.refuse(holder, account, room.blocking, false);
    else this.grant(holder, account, room, contest ? 0 : Math.min(bytes, shareOf(account, room)));
  }

  release(holder: Holder, { unit, uid, bytes, round }: Release): void {
    const account = this.ledger.accounts.get(unit, uid);
    const holding = account && holder.holdingOf(account);
    if (holding) this.holders.set(holder, account, holding.bytes - bytes, holding.quarter);
    const contest = this.contests.get(unit, uid);
    if (!contest) return;
    if (round === contest.round) contest.unanswered.delete(holder);
    this.review(contest);
  }

  declare(holder: Holder, { unit, uid, bytes, until = 0 }: Declaration): void {
    // Until the declaration ends, the holdings that it replaces are counted too.
    if (holder.holdingCount >= 2 * MAX_HOLDINGS_AN_AGENT) throw new Error(TOO_MANY);
    const account = this.ledger.open(unit, uid);
    this.holders.set(holder, account, bytes, Math.max(until - 1, quarterAt(this.clock.wallMs())));
    // It may come from before a reload, or from a master that knew of less usage.
    this.audits.add(account.row);
  }

  /** The agent has a new link. It asks again by itself, but has not heard of open recalls. */
  relinked(holder: Holder): void {
    for (const { unit, uid, round, unanswered } of this.contests.values()) {
      if (unanswered.has(holder)) this.audience.tell(holder, { type: 'recall', unit, uid, round });
    }
  }

  unlinked(holder: Holder): void {
    for (const { asks } of this.contests.values()) asks.delete(holder);
  }

  tick(): void {
    const nowMs = this.clock.monotonicMs();
    for (const contest of [...this.contests.values()]) {
      for (const holder of contest.unanswered) {
        const left = !this.holders.byName.has(holder.name);
        if (left || nowMs >= contest.endsAtMs) contest.unanswered.delete(holder);
      }
      this.review(contest);
    }
    let left = AUDITED_A_TICK;
    const { accounts } = this.ledger;
    for (const row of this.audits) {
      if (left-- === 0) break;
      this.audits.delete(row);
      if (!accounts.holdings.has(row)) continue;
      const account = this.ledger.refresh(accounts.at(row));
      const room = roomOf(account);
      if (room.blocking || room.free < 0) this.recall(account);
    }
  }

  private current(unit: string, uid: string): CurrentAccount {
    return this.ledger.refresh(this.ledger.open(unit, uid));
  }

  /** Bytes counted afterwards can pass a limit while other agents still hold grants. */
  private charged(account: Account): void {
    if (!account.holdings || this.contests.get(account.unit, account.uid)) return;
    const { blocking, zone } = roomOf(this.ledger.refresh(account));
    if (!blocking && (zone === 0 || zone === account.zone)) return;
    account.zone = zone;
    this.recall(account);
  }

  /** Answers urgent asks while there is room, and starts a recall for the rest. */
  private serve(account: CurrentAccount, asks: Map<Holder, number>, shared: boolean): void {
    for (const [holder, bytes] of asks) {
      const room = roomOf(account);
      if (room.blocking) this.refuse(holder, account, room.blocking, false);
      else if (room.free > 0) {
        // A transfer under two limits needs both at once. Were each handed over whole, two agents
        // could swap them back and forth for ever.
        const most = Math.ceil(room.free / (asks.size + (shared ? 1 : 0)));
        this.grant(holder, account, room, Math.min(bytes, most, shareOf(account, room)));
      } else return this.contest(account, asks);
      asks.delete(holder);
    }
  }

  private contest(account: CurrentAccount, asks: Map<Holder, number>): void {
    const unanswered = this.recall(account);
    if (unanswered.size === 0) return this.giveUp(account, asks);
    const { unit, uid } = account;
    const endsAtMs = this.clock.monotonicMs() + RECALL_WAIT_MS;
    const shared = [...unanswered].some((holder) => !asks.has(holder));
    this.contests.add({ unit, uid, round: this.round, asks, unanswered, endsAtMs, shared });
  }

  private review(contest: Contest): void {
    if (!this.audience.granting) return;
    const account = this.current(contest.unit, contest.uid);
    const room = roomOf(account);
    const decided = room.blocking !== undefined || room.free > 0;
    if (!decided && contest.unanswered.size > 0) return;
    this.contests.delete(contest);
    if (decided) this.serve(account, contest.asks, contest.shared);
    else this.giveUp(account, contest.asks);
  }

  /** What is left is with agents that do not answer, and they may have spent it. */
  private giveUp(account: CurrentAccount, asks: Map<Holder, number>): void {
    for (const [holder, bytes] of asks) {
      const room = roomOf(account, true);
      if (room.blocking) this.refuse(holder, account, room.blocking, true);
      else this.grant(holder, account, room, Math.min(bytes, shareOf(account, room)));
    }
  }

  /** Gives the agents that may answer: those that were told, and those only just unlinked. */
  private recall({ unit, uid, holdings }: Account): Set<Holder> {
    const round = ++this.round;
    const told = new Set<Holder>();
    for (let holding = holdings; holding; holding = holding.next) {
      const { holder } = holding;
      const recent = this.clock.monotonicMs() - holder.seenAtMs < RECALL_WAIT_MS;
      const linked = this.audience.tell(holder, { type: 'recall', unit, uid, round });
      if (linked || recent) told.add(holder);
    }
    this.totals.recalls += told.size;
    return told;
  }

  private grant(holder: Holder, account: CurrentAccount, { zone }: Room, bytes: number): void {
    const { unit, uid, terms } = account;
    const { start: from, end: until } = lifeOf(account);
    if (bytes > 0) {
      const held = holder.holdingOf(account);
      if (!held && holder.holdingCount >= MAX_HOLDINGS_AN_AGENT)
        return this.audience.dismiss(holder, TOO_MANY);
      // If the windows change meanwhile, an agent that has not heard may spend it in a later one.
      const quarter = Math.max(until - 1, held?.quarter ?? 0);
      this.holders.set(holder, account, (held?.bytes ?? 0) + bytes, quarter);
      this.totals.grants++;
    }
    account.zone = zone;
    const left = leftOf(account);
    const answer = { unit, uid, terms: terms.key, bytes, from, until, left, zone };
    this.audience.tell(holder, { type: 'grant', ...answer });
  }

  private refuse(holder: Holder, account: CurrentAccount, limit: Limit, held: boolean): void {
    const { unit, uid, terms, windows } = account;
    const { start: from, end: until } = windows[limit.window];
    const limitBytes = ceilingOf(account, limit);
    const answer = { unit, uid, terms: terms.key, window: limit.window, limitBytes, from, until };
    this.audience.tell(holder, { type: 'spent', ...answer, held });
    this.totals.refusals++;
  }
}

/** The most for one grant: it leaves room for the other holders, and shrinks as the limit nears. */
function shareOf(account: Account, { free }: Room): number {
  let holders = 0;
  for (let holding = account.holdings; holding; holding = holding.next) holders++;
  const share = Math.max(SMALLEST_SHARE_BYTES, Math.floor(free / (2 * Math.max(1, holders))));
  return Math.max(0, Math.min(free, share));
}
