import type { Decision } from '../../rules/decision.js';
import type { Clock } from '../../shared/clock.js';
import type { Spent } from '../../shared/wire/agent.js';
import { chargedBytes, NO_ZONE, type Count, type Direction, type Zone } from '../../shared/zone.js';
import type { Refusal, Standing, Transfer } from '../gate.js';
import type { Allowance } from '../grants/allowance.js';
import type { LocalCounter } from '../grants/local-counter.js';
import { addStandings, denied, NO_MASTER, NO_ROOM, noZone, quotaSpent } from './refusals.js';
import type { Waiter } from '../grants/wait-queue.js';
import type { GrantClient } from '../grants/grant-client.js';

/** What all of an agent's transfers share. */
export interface Meter {
  readonly wallet: GrantClient;
  readonly allowance: Allowance;
  readonly clock: Clock;
  readonly refuseStatus: number | undefined;
  readonly count: Count;
  readonly zones: ReadonlyMap<number, Zone>;
  /** The first of a linked list of the open transfers, which a reload has to reach. */
  first: MeteredTransfer | undefined;
  openTransfers: number;
  /** The master's current quarter. */
  quarter(): number;
}

type Verdict = 'go' | 'blocked' | Refusal;

const NO_COUNTERS: readonly LocalCounter[] = [];

/** One request, from its admission to its end. */
export class MeteredTransfer implements Transfer, Waiter {
  readonly ok = true;
  onCut: ((refusal: Refusal) => void) | undefined;
  next: MeteredTransfer | undefined;

  private previous: MeteredTransfer | undefined;
  private decision!: Decision;
  private counters = NO_COUNTERS;
  private ended = false;
  private blockedOn: LocalCounter | undefined;
  private admitted: ((outcome: MeteredTransfer | Refusal) => void) | undefined;
  private resumeDown: (() => void) | undefined;
  private resumeUp: (() => void) | undefined;

  constructor(
    private readonly meter: Meter,
    readonly uid: string,
    readonly dst: string,
  ) {
    this.next = meter.first;
    if (this.next) this.next.previous = this;
    meter.first = this;
    meter.openTransfers++;
  }

  get units(): string[] {
    return this.decision.units.map(({ unit }) => unit);
  }

  get zone(): Zone | undefined {
    const number = this.zoneNumber();
    return number === NO_ZONE ? undefined : this.meter.zones.get(number);
  }

  /** True while `done` has not run yet. */
  admit(decision: Decision, done: (outcome: MeteredTransfer | Refusal) => void): boolean {
    this.admitted = done;
    this.follow(decision);
    return this.admitted !== undefined;
  }

  /** Takes on what the rules say now. */
  follow(decision: Decision): void {
    if (this.ended) return;
    this.decision = decision;
    if (!decision.allowed) return this.refuse(denied(this.meter.refuseStatus));
    const quarter = this.meter.quarter();
    const counters = this.meter.wallet.countersFor(decision, this.uid, quarter);
    for (const counter of this.counters) counter.transfers--;
    this.counters = counters;
    if (this.waiting) return this.act(this.judge(quarter));
    if (this.zoneIsMissing()) this.refuse(noZone(this.zoneNumber()));
  }

  spend(direction: Direction, bytes: number): number {
    if (this.ended || this.zoneIsMissing()) return 0;
    const { meter, counters } = this;
    const { wallet } = meter;
    const quarter = meter.quarter();
    const isDown = direction === 'down';
    const isCharged = chargedBytes(meter.count, isDown ? 1 : 0, isDown ? 0 : 1) > 0;
    for (const counter of counters) {
      if (counter.quarter !== quarter) wallet.turn(counter, quarter);
      if (isCharged && counter.left && counter.balance < bytes) {
        bytes = Math.min(bytes, counter.balance + this.credit(counter, quarter));
      }
    }
    if (bytes <= 0) return 0;
    let debt = 0;
    for (const counter of counters) {
      const down = isDown ? bytes : 0;
      debt = Math.max(debt, wallet.count(counter, down, bytes - down, isCharged ? bytes : 0));
    }
    if (debt > 0) meter.allowance.draw(this.uid, quarter, debt);
    return bytes;
  }

  wait(direction: Direction, resume: () => void): void {
    if (this.ended) return;
    if (direction === 'down') this.resumeDown = resume;
    else this.resumeUp = resume;
    if (this.blockedOn) return;
    if (this.judge(this.meter.quarter()) !== 'blocked') this.meter.clock.soon(() => this.wake());
  }

  wake(): void {
    if (!this.ended && this.waiting) this.act(this.judge(this.meter.quarter()));
  }

  timeOut(): void {
    this.refuse(NO_ROOM);
  }

  drawsInOrder(held: LocalCounter, awaited: LocalCounter): boolean {
    const place = this.counters.indexOf(held);
    return place >= 0 && place < this.counters.indexOf(awaited);
  }

  standings(): Standing[] {
    const { calendar, time } = this.meter.wallet;
    const standings: Standing[] = [];
    const nowMs = time.nowMs();
    for (const counter of this.counters) addStandings(standings, counter, calendar, nowMs);
    return standings;
  }

  finish(): void {
    if (this.ended) return;
    this.ended = true;
    this.unblock();
    for (const counter of this.counters) counter.transfers--;
    const { meter, previous, next } = this;
    if (previous) previous.next = next;
    else meter.first = next;
    if (next) next.previous = previous;
    this.next = this.previous = undefined;
    meter.openTransfers--;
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

  private act(verdict: Verdict): void {
    if (verdict === 'blocked') return;
    if (verdict !== 'go') return this.refuse(verdict);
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
    return number !== NO_ZONE && !this.meter.zones.has(number);
  }

  /** What may be spent beyond the balance. */
  private credit(counter: LocalCounter, quarter: number): number {
    if (!this.meter.wallet.lost || counter.spent) return 0;
    return Math.min(this.meter.allowance.left(this.uid, quarter), counter.leastLeft);
  }

  /** Whether a byte could move now. If only the master can say, it is asked. */
  private judge(quarter: number): Verdict {
    const { wallet, refuseStatus } = this.meter;
    this.unblock();
    let spent: Spent | undefined;
    let dry = false;
    for (const counter of this.counters) {
      if (counter.quarter !== quarter) wallet.turn(counter, quarter);
      if (counter.spent && counter.spent.until > (spent?.until ?? 0)) spent = counter.spent;
      dry ||= counter.left !== undefined && counter.balance === 0;
    }
    if (spent) return quotaSpent(spent, wallet.time.nowMs(), refuseStatus);
    if (this.zoneIsMissing()) return noZone(this.zoneNumber());
    return dry ? this.askForMore(quarter) : 'go';
  }

  private askForMore(quarter: number): Verdict {
    const { wallet } = this.meter;
    for (const counter of this.counters) {
      if (!counter.left || counter.balance > 0) continue;
      // A known user who merely outran a grant is let in while the next is on its way.
      const refilling = counter.asking && counter.lowWater >= 0 && counter.leastLeft > 0;
      if (this.admitted && refilling) continue;
      wallet.ask(counter, true);
      if (!wallet.lost) this.blockedOn ??= counter;
      else if (this.credit(counter, quarter) === 0) return NO_MASTER;
    }
    if (!this.blockedOn) return 'go';
    wallet.waiting.add(this.blockedOn, this);
    return 'blocked';
  }

  private unblock(): void {
    if (this.blockedOn) this.meter.wallet.waiting.remove(this.blockedOn, this);
    this.blockedOn = undefined;
  }
}
