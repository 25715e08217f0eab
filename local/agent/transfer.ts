import type { Decision } from '../../rules/decision.js';
import type { Clock } from '../../shared/clock.js';
import { invariant } from '../../shared/invariant.js';
import type { Spent } from '../../shared/wire/agent.js';
import { chargedBytes, NO_ZONE, type Direction, type Zone } from '../../shared/zone.js';
import type { Refusal, Standing, Transfer } from '../gate.js';
import type { LocalCounter } from '../grants/local-counter.js';
import type { Waiter } from '../grants/wait-queue.js';
import { AccountUse } from './account-use.js';
import { Credit } from './credit.js';
import type { MasterClient } from './master-client.js';
import {
  denied,
  NO_MASTER,
  NO_ROOM,
  noAccount,
  noZone,
  quotaSpent,
  standingsOf,
} from './refusals.js';

export interface TransferContext {
  readonly master: MasterClient;
  readonly clock: Clock;
  readonly refuseStatus: number | undefined;
  readonly zones: ReadonlyMap<number, Zone>;
  /** The open transfers form a linked list from here, so that new rules can reach them. */
  first: MeteredTransfer | undefined;
  openTransfers: number;
}

type NextStep = 'go' | 'blocked' | Refusal;

const NO_COUNTERS: readonly LocalCounter[] = [];

/**
 * Follows one request from its admission to its end. While credit covers it, it reads no counter. From
 * the first need of more, its counters are pinned.
 */
export class MeteredTransfer implements Transfer, Waiter {
  readonly ok = true;
  onCut: ((refusal: Refusal) => void) | undefined;
  account: string | undefined;
  next: MeteredTransfer | undefined;

  private previous: MeteredTransfer | undefined;
  private decision!: Decision;
  private counters = NO_COUNTERS;
  /** There is none while the master has no accounts. */
  private use: AccountUse | undefined;
  /** It is set while the transfer waits to hear whose its UID is. */
  private onAnswer: (() => void) | undefined;
  private credit: Credit | undefined;
  /** Credit would only cost time where each request reads its counters anyway. */
  private leavesCredit = false;
  private ended = false;
  /** A smaller balance counts as empty. It is above 1 from a failed whole spend to the next ask. */
  private neededBytes = 1;
  private blockedOn: LocalCounter | undefined;
  private admitted: ((outcome: MeteredTransfer | Refusal) => void) | undefined;
  private resumeDown: (() => void) | undefined;
  private resumeUp: (() => void) | undefined;

  constructor(
    private readonly context: TransferContext,
    readonly uid: string,
    readonly dst: string,
  ) {
    this.next = context.first;
    if (this.next) this.next.previous = this;
    context.first = this;
    context.openTransfers++;
  }

  get units(): string[] {
    return this.decision.units.map(({ unit }) => unit);
  }

  get zone(): Zone | undefined {
    const number = this.zoneNumber();
    return number === NO_ZONE ? undefined : this.context.zones.get(number);
  }

  /** This returns true while `done` has not run yet. */
  admit(
    decision: Decision,
    mayUseCredit: boolean,
    done: (outcome: MeteredTransfer | Refusal) => void,
  ): boolean {
    if (mayUseCredit && this.startOnCredit(decision)) {
      done(this);
      return false;
    }
    this.admitted = done;
    this.setDecision(decision);
    return this.admitted !== undefined;
  }

  setDecision(decision: Decision): void {
    if (this.ended) return;
    const { master, refuseStatus } = this.context;
    this.decision = decision;
    this.endCredit();
    if (!decision.allowed) return this.refuse(denied(refuseStatus));
    const quarter = master.quarter();
    const counters = master.grants.counters.pin(decision, this.uid, quarter);
    master.grants.counters.unpin(this.counters);
    this.counters = counters;
    const refusal = this.useAccount(quarter);
    if (refusal) return this.refuse(refusal);
    if (this.waiting) return this.act(this.nextStep(quarter));
    if (this.zoneIsMissing()) this.refuse(noZone(this.zoneNumber()));
  }

  /** This takes on a change to the user's account, if there is one. */
  followAccount(): void {
    const { master } = this.context;
    master.quarter();
    const member = master.accounts.of(this.uid);
    const { use } = this;
    if (
      this.credit ||
      member !== use?.member ||
      use?.outdated ||
      use?.id !== this.account ||
      use?.refusal(undefined)
    )
      this.setDecision(this.decision);
  }

  spend(direction: Direction, bytes: number, whole = false): number {
    const { uid } = this;
    const { master } = this.context;
    const isDown = direction === 'down';
    if (this.credit) {
      const down = isDown ? bytes : 0;
      if (this.credit.spend(master, this.decision, uid, down, bytes - down)) return bytes;
      this.pinSoftly();
      // The caller must first see a zone that has come meanwhile, and may be cut only after `wait`.
      if (this.zoneNumber() !== NO_ZONE || this.use?.refusal(undefined)) return 0;
    }
    if (this.ended || this.zoneIsMissing()) return 0;
    const leastBytes = whole ? bytes : 1;
    const { counters } = this;
    const { grants } = master;
    const quarter = master.quarter();
    const isCharged = chargedBytes(master.reporter.count, isDown ? 1 : 0, isDown ? 0 : 1) > 0;
    for (const counter of counters) {
      counter.moveTo(quarter, grants.counters.calendar);
      if (isCharged && counter.limited && counter.balance < bytes) {
        bytes = Math.min(bytes, counter.balance + grants.allowanceFor(counter, uid, quarter));
      }
    }
    const { use } = this;
    if (use && isCharged) bytes = use.mostOf(bytes, quarter);
    if (bytes < leastBytes) {
      this.neededBytes = leastBytes;
      return 0;
    }
    const down = isDown ? bytes : 0;
    let debt = use ? use.count(down, bytes - down, isCharged ? bytes : 0, quarter) : 0;
    for (const counter of counters) {
      const covered = !isCharged || !counter.limited || bytes <= counter.balance;
      invariant(covered || grants.lost, 2, 'bytes would move without a grant');
      debt = Math.max(debt, grants.count(counter, down, bytes - down, isCharged ? bytes : 0));
    }
    if (debt > 0) grants.allowance.draw(uid, quarter, debt);
    return bytes;
  }

  wait(direction: Direction, resume: () => void): void {
    if (this.ended) return;
    if (this.credit) this.pinSoftly();
    if (direction === 'down') this.resumeDown = resume;
    else this.resumeUp = resume;
    if (this.blockedOn || this.onAnswer) return;
    if (this.nextStep(this.context.master.quarter()) !== 'blocked')
      this.context.clock.soon(() => this.wake());
  }

  wake(): void {
    if (!this.ended && this.waiting) this.act(this.nextStep(this.context.master.quarter()));
  }

  timeOut(): void {
    this.refuse(NO_ROOM);
  }

  drawsInOrder(held: LocalCounter, awaited: LocalCounter): boolean {
    const counters = this.limiting();
    const place = counters.indexOf(held);
    return place >= 0 && place < counters.indexOf(awaited);
  }

  standings(): Standing[] {
    this.leavesCredit = false;
    if (this.counters === NO_COUNTERS) {
      this.pinSoftly();
      if (this.ended) this.unpin();
    }
    const { grants, time } = this.context.master;
    return standingsOf(this.limiting(), this.account, grants.counters.calendar, time.nowMs());
  }

  finish(): void {
    if (this.ended) return;
    this.ended = true;
    this.unblock();
    if (this.credit) this.endCredit();
    else this.unpin();
    const { context, previous, next } = this;
    if (previous) previous.next = next;
    else context.first = next;
    if (next) next.previous = previous;
    this.next = this.previous = undefined;
    context.openTransfers--;
  }

  refuse(refusal: Refusal): void {
    if (this.ended) return;
    const tell = this.admitted ?? this.onCut;
    this.admitted = undefined;
    this.finish();
    tell?.(refusal);
  }

  private get waiting(): boolean {
    return (this.admitted ?? this.resumeDown ?? this.resumeUp) !== undefined;
  }

  /** The order is the same on every agent: the rules' counters, the account's, and then its pool's. */
  private limiting(): readonly LocalCounter[] {
    const ofAccount = this.use?.limiting;
    return ofAccount?.length ? [...this.counters, ...ofAccount] : this.counters;
  }

  private startOnCredit(decision: Decision): boolean {
    const { master } = this.context;
    const quarter = master.quarter();
    const member = master.accounts.of(this.uid);
    this.leavesCredit = master.suitsCredit(decision, member);
    if (!this.leavesCredit) return false;
    this.credit = Credit.start(master, decision, this.uid, member, quarter);
    if (!this.credit) return false;
    this.decision = decision;
    this.account = member?.account?.id;
    return true;
  }

  private endCredit(): void {
    this.credit?.end();
    this.credit = undefined;
  }

  /** This ends the credit, and never refuses. */
  private pinSoftly(): void {
    const { master } = this.context;
    const quarter = master.quarter();
    this.endCredit();
    this.counters = master.grants.counters.pin(this.decision, this.uid, quarter);
    const member = master.accounts.of(this.uid);
    this.use = member && new AccountUse(master, member, this.decision, quarter);
  }

  private unpin(): void {
    const { grants } = this.context.master;
    grants.unpin(this.counters, this.leavesCredit);
    this.use?.release(this.leavesCredit);
  }

  private useAccount(quarter: number): Refusal | undefined {
    const { master, refuseStatus } = this.context;
    const member = master.accounts.of(this.uid);
    const before = this.use;
    const hadAccount = this.account !== undefined;
    if (!member && !before && !hadAccount) return undefined;
    this.unblock();
    const use = (this.use = member && new AccountUse(master, member, this.decision, quarter));
    before?.release();
    this.account = use?.id;
    // A new request is not refused on an answer that is about to be replaced.
    if (this.admitted) return undefined;
    return hadAccount && !use?.id ? noAccount(refuseStatus) : use?.refusal(refuseStatus);
  }

  /** This returns undefined where the account's state leaves the decision to the counters. */
  private accountStep(use: AccountUse, quarter: number): NextStep | undefined {
    const waits = use.awaitsAnswer(this.admitted !== undefined, quarter);
    if (waits === false) return use.refusal(this.context.refuseStatus);
    if (waits !== true) return waits;
    this.onAnswer = () => this.setDecision(this.decision);
    this.context.master.accounts.wait(use.member, this.onAnswer);
    return 'blocked';
  }

  private act(step: NextStep): void {
    if (step === 'blocked') return;
    if (step !== 'go') return this.refuse(step);
    const { admitted, resumeDown, resumeUp } = this;
    this.admitted = this.resumeDown = this.resumeUp = undefined;
    admitted?.(this);
    resumeDown?.();
    if (!this.ended) resumeUp?.();
  }

  private zoneNumber(): number {
    for (const counter of this.counters) if (counter.zone !== NO_ZONE) return counter.zone;
    const { use } = this;
    if (!use) return this.decision.zone;
    for (const counter of use.limiting) if (counter.zone !== NO_ZONE) return counter.zone;
    return use.member.account?.zone || this.decision.zone;
  }

  private zoneIsMissing(): boolean {
    const number = this.zoneNumber();
    return number !== NO_ZONE && !this.context.zones.has(number);
  }

  /** This decides whether a byte could move now. If only the master can say, it is asked. */
  private nextStep(quarter: number): NextStep {
    const { master, refuseStatus } = this.context;
    this.unblock();
    const step = this.use && this.accountStep(this.use, quarter);
    if (step) return step;
    const counters = this.limiting();
    let spent: Spent | undefined;
    for (const counter of counters) {
      counter.moveTo(quarter, master.grants.counters.calendar);
      if (counter.spent && counter.spent.until > (spent?.until ?? 0)) spent = counter.spent;
    }
    if (spent) return quotaSpent(spent, this.account, master.time.nowMs(), refuseStatus);
    if (this.zoneIsMissing()) return noZone(this.zoneNumber());
    return this.askForMore(counters, quarter);
  }

  private askForMore(counters: readonly LocalCounter[], quarter: number): NextStep {
    const { grants } = this.context.master;
    const { neededBytes } = this;
    const neededOfAccount = this.use?.balanceNeeded(neededBytes, quarter) ?? 0;
    for (let place = 0; place < counters.length; place++) {
      const counter = counters[place]!;
      const needed = place < this.counters.length ? neededBytes : neededOfAccount;
      if (!counter.limited || counter.balance >= needed) continue;
      // A known user who merely outran a grant is let in while the next is on its way.
      if (this.admitted && counter.refilling) continue;
      this.neededBytes = 1;
      grants.ask(counter, true);
      if (!grants.isLost(counter)) this.blockedOn ??= counter;
      else if (grants.allowanceFor(counter, this.uid, quarter) < this.costOfByte(place))
        return NO_MASTER;
    }
    if (!this.blockedOn) return 'go';
    grants.waiting.add(this.blockedOn, this);
    return 'blocked';
  }

  private costOfByte(place: number): number {
    return place < this.counters.length ? 1 : Math.max(1, this.use!.costOf(1));
  }

  private unblock(): void {
    if (this.onAnswer) this.context.master.accounts.stopWaiting(this.use!.member, this.onAnswer);
    this.onAnswer = undefined;
    if (this.blockedOn) this.context.master.grants.waiting.remove(this.blockedOn, this);
    this.blockedOn = undefined;
  }
}
