import type { Decision } from '../../rules/decision.js';
import type { Clock } from '../../shared/clock.js';
import { invariant } from '../../shared/invariant.js';
import type { Spent } from '../../shared/wire/agent.js';
import { chargedBytes, NO_ZONE, type Direction, type Zone } from '../../shared/zone.js';
import type { Refusal, Standing, Transfer } from '../gate.js';
import type { LocalCounter } from '../grants/local-counter.js';
import type { Waiter } from '../grants/wait-queue.js';
import type { MasterClient } from './master-client.js';
import { denied, NO_MASTER, NO_ROOM, noZone, quotaSpent, standingsOf } from './refusals.js';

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

/** Follows one request from its admission to its end. Its counters are pinned for that time. */
export class MeteredTransfer implements Transfer, Waiter {
  readonly ok = true;
  onCut: ((refusal: Refusal) => void) | undefined;
  next: MeteredTransfer | undefined;

  private previous: MeteredTransfer | undefined;
  private decision!: Decision;
  private counters = NO_COUNTERS;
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
  admit(decision: Decision, done: (outcome: MeteredTransfer | Refusal) => void): boolean {
    this.admitted = done;
    this.setDecision(decision);
    return this.admitted !== undefined;
  }

  setDecision(decision: Decision): void {
    if (this.ended) return;
    const { master, refuseStatus } = this.context;
    this.decision = decision;
    if (!decision.allowed) return this.refuse(denied(refuseStatus));
    const quarter = master.quarter();
    const counters = master.grants.counters.pin(decision, this.uid, quarter);
    master.grants.counters.unpin(this.counters);
    this.counters = counters;
    if (this.waiting) return this.act(this.nextStep(quarter));
    if (this.zoneIsMissing()) this.refuse(noZone(this.zoneNumber()));
  }

  spend(direction: Direction, bytes: number, whole = false): number {
    if (this.ended || this.zoneIsMissing()) return 0;
    const leastBytes = whole ? bytes : 1;
    const { counters, uid } = this;
    const { master } = this.context;
    const { grants } = master;
    const quarter = master.quarter();
    const isDown = direction === 'down';
    const isCharged = chargedBytes(master.reporter.count, isDown ? 1 : 0, isDown ? 0 : 1) > 0;
    for (const counter of counters) {
      counter.moveTo(quarter, grants.counters.calendar);
      if (isCharged && counter.limited && counter.balance < bytes) {
        bytes = Math.min(bytes, counter.balance + grants.allowanceFor(counter, uid, quarter));
      }
    }
    if (bytes < leastBytes) {
      this.neededBytes = leastBytes;
      return 0;
    }
    let debt = 0;
    for (const counter of counters) {
      const covered = !isCharged || !counter.limited || bytes <= counter.balance;
      invariant(covered || grants.lost, 2, 'bytes would move without a grant');
      const down = isDown ? bytes : 0;
      debt = Math.max(debt, grants.count(counter, down, bytes - down, isCharged ? bytes : 0));
    }
    if (debt > 0) grants.allowance.draw(uid, quarter, debt);
    return bytes;
  }

  wait(direction: Direction, resume: () => void): void {
    if (this.ended) return;
    if (direction === 'down') this.resumeDown = resume;
    else this.resumeUp = resume;
    if (this.blockedOn) return;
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
    const place = this.counters.indexOf(held);
    return place >= 0 && place < this.counters.indexOf(awaited);
  }

  standings(): Standing[] {
    const { grants, time } = this.context.master;
    return standingsOf(this.counters, grants.counters.calendar, time.nowMs());
  }

  finish(): void {
    if (this.ended) return;
    this.ended = true;
    this.unblock();
    this.context.master.grants.counters.unpin(this.counters);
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
    return this.decision.zone;
  }

  private zoneIsMissing(): boolean {
    const number = this.zoneNumber();
    return number !== NO_ZONE && !this.context.zones.has(number);
  }

  /** This decides whether a byte could move now. If only the master can say, it is asked. */
  private nextStep(quarter: number): NextStep {
    const { master, refuseStatus } = this.context;
    this.unblock();
    let spent: Spent | undefined;
    let needsGrant = false;
    for (const counter of this.counters) {
      counter.moveTo(quarter, master.grants.counters.calendar);
      if (counter.spent && counter.spent.until > (spent?.until ?? 0)) spent = counter.spent;
      needsGrant ||= counter.limited && counter.balance < this.neededBytes;
    }
    if (spent) return quotaSpent(spent, master.time.nowMs(), refuseStatus);
    if (this.zoneIsMissing()) return noZone(this.zoneNumber());
    return needsGrant ? this.askForMore(quarter) : 'go';
  }

  private askForMore(quarter: number): NextStep {
    const { grants } = this.context.master;
    for (const counter of this.counters) {
      if (!counter.limited || counter.balance >= this.neededBytes) continue;
      // A known user who merely outran a grant is let in while the next is on its way.
      if (this.admitted && counter.refilling) continue;
      grants.ask(counter, true);
      if (!grants.lost) this.blockedOn ??= counter;
      else if (grants.allowanceFor(counter, this.uid, quarter) === 0) return NO_MASTER;
    }
    this.neededBytes = 1;
    if (!this.blockedOn) return 'go';
    grants.waiting.add(this.blockedOn, this);
    return 'blocked';
  }

  private unblock(): void {
    if (this.blockedOn) this.context.master.grants.waiting.remove(this.blockedOn, this);
    this.blockedOn = undefined;
  }
}
