import type { Decision } from '../../rules/decision.js';
import type { Clock } from '../../shared/clock.js';
import type { Spent } from '../../shared/wire/agent.js';
import { chargedBytes, NO_ZONE, type Count, type Direction, type Zone } from '../../shared/zone.js';
import type { Refusal, Standing, Transfer } from '../gate.js';
import type { Allowance } from './allowance.js';
import type { Purse } from './purse.js';
import { addStandings, denied, NO_MASTER, noZone, quotaSpent } from './refusals.js';
import type { Waiter } from './waiting-room.js';
import type { Wallet } from './wallet.js';

/** What all of an agent's transfers share. */
export interface Meter {
  readonly wallet: Wallet;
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

const NO_PURSES: readonly Purse[] = [];

/** One request, from its admission to its end. */
export class MeteredTransfer implements Transfer, Waiter {
  readonly ok = true;
  onCut: ((refusal: Refusal) => void) | undefined;
  next: MeteredTransfer | undefined;

  private previous: MeteredTransfer | undefined;
  private decision!: Decision;
  private purses = NO_PURSES;
  private ended = false;
  /** A smaller balance counts as empty. It is above 1 from a failed whole spend to the next ask. */
  private neededBytes = 1;
  private blockedOn: Purse | undefined;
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
    const purses = this.meter.wallet.pursesFor(decision, this.uid, quarter);
    for (const purse of this.purses) purse.transfers--;
    this.purses = purses;
    if (this.waiting) return this.act(this.judge(quarter));
    if (this.zoneIsMissing()) this.refuse(noZone(this.zoneNumber()));
  }

  spend(direction: Direction, bytes: number, whole = false): number {
    if (this.ended || this.zoneIsMissing()) return 0;
    const leastBytes = whole ? bytes : 1;
    const { meter, purses } = this;
    const { wallet } = meter;
    const quarter = meter.quarter();
    const isDown = direction === 'down';
    const isCharged = chargedBytes(meter.count, isDown ? 1 : 0, isDown ? 0 : 1) > 0;
    for (const purse of purses) {
      if (purse.quarter !== quarter) wallet.turn(purse, quarter);
      if (isCharged && purse.left && purse.balance < bytes) {
        bytes = Math.min(bytes, purse.balance + this.credit(purse, quarter));
      }
    }
    if (bytes < leastBytes) {
      this.neededBytes = leastBytes;
      return 0;
    }
    let debt = 0;
    for (const purse of purses) {
      const down = isDown ? bytes : 0;
      debt = Math.max(debt, wallet.count(purse, down, bytes - down, isCharged ? bytes : 0));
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

  drawsInOrder(held: Purse, awaited: Purse): boolean {
    const place = this.purses.indexOf(held);
    return place >= 0 && place < this.purses.indexOf(awaited);
  }

  standings(): Standing[] {
    const { calendar, time } = this.meter.wallet;
    const standings: Standing[] = [];
    const nowMs = time.nowMs();
    for (const purse of this.purses) addStandings(standings, purse, calendar, nowMs);
    return standings;
  }

  finish(): void {
    if (this.ended) return;
    this.ended = true;
    this.unblock();
    for (const purse of this.purses) purse.transfers--;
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
    for (const purse of this.purses) if (purse.zone !== NO_ZONE) return purse.zone;
    return this.decision.zone;
  }

  private zoneIsMissing(): boolean {
    const number = this.zoneNumber();
    return number !== NO_ZONE && !this.meter.zones.has(number);
  }

  /** What may be spent beyond the balance. */
  private credit(purse: Purse, quarter: number): number {
    if (!this.meter.wallet.lost || purse.spent) return 0;
    return Math.min(this.meter.allowance.left(this.uid, quarter), purse.leastLeft);
  }

  /** Whether a byte could move now. If only the master can say, it is asked. */
  private judge(quarter: number): Verdict {
    const { wallet, refuseStatus } = this.meter;
    this.unblock();
    let spent: Spent | undefined;
    let dry = false;
    for (const purse of this.purses) {
      if (purse.quarter !== quarter) wallet.turn(purse, quarter);
      if (purse.spent && purse.spent.until > (spent?.until ?? 0)) spent = purse.spent;
      dry ||= purse.left !== undefined && purse.balance < this.neededBytes;
    }
    if (spent) return quotaSpent(spent, wallet.time.nowMs(), refuseStatus);
    if (this.zoneIsMissing()) return noZone(this.zoneNumber());
    return dry ? this.askForMore(quarter) : 'go';
  }

  private askForMore(quarter: number): Verdict {
    const { wallet } = this.meter;
    for (const purse of this.purses) {
      if (!purse.left || purse.balance >= this.neededBytes) continue;
      // A known user who merely outran a grant is let in while the next is on its way.
      const refilling = purse.asking && purse.lowWater >= 0 && purse.leastLeft > 0;
      if (this.admitted && refilling) continue;
      wallet.ask(purse, true);
      if (!wallet.lost) this.blockedOn ??= purse;
      else if (this.credit(purse, quarter) === 0) return NO_MASTER;
    }
    this.neededBytes = 1;
    if (!this.blockedOn) return 'go';
    wallet.waiting.add(this.blockedOn, this);
    return 'blocked';
  }

  private unblock(): void {
    if (this.blockedOn) this.meter.wallet.waiting.remove(this.blockedOn, this);
    this.blockedOn = undefined;
  }
}
