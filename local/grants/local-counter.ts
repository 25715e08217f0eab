import type { Terms } from '../../rules/decision.js';
import { GIB, MIB } from '../../shared/bytes.js';
import { WINDOWS, type PerWindow, type WindowName, type Windows } from '../../shared/calendar.js';
import { NO_ROW } from '../../shared/columns/rows.js';
import { TOTAL } from '../../shared/uid.js';
import type { Grant, Spent } from '../../shared/wire/agent.js';
import { NO_ZONE } from '../../shared/zone.js';
import { NO_RECORD } from './credit-table.js';

const SMALLEST_ASK_BYTES = MIB;
const LARGEST_ASK_BYTES = 4 * GIB;
/** An ask is for this long at the current rate, and is made when half of the last is gone. */
const ASK_COVERS_MS = 2000;
const MOST_GROWTH = 16;

export function refusingLimit(terms: Terms, window: WindowName): number {
  const limit = terms.limits.find((one) => one.window === window && one.effect === 'refuse');
  return limit?.bytes ?? Infinity;
}

/** What an agent knows of one counter: a user in a unit, or a unit's total. */
export class LocalCounter {
  // What every spend needs comes first, to be read from memory together.
  /** Granted and unspent. */
  balance = 0;
  /** Granted, and spent or given up. The master still has it set aside. */
  unreleased = 0;
  /** The balance at which to ask ahead, or -1 not to. */
  lowWater = -1;
  /** Beyond the balance, as last known. Only a counter with limits has it. */
  left: PerWindow<number> | undefined;
  /** True while the disk knows what is left. */
  noted = false;
  readonly isTotal: boolean;
  /** The last batch with bytes of this counter, and its place there. */
  spentInEpoch = 0;
  row = NO_ROW;
  usedAtSecond = 0;

  /** The quarter that this counter is up to date with. */
  quarter: number;
  transfers = 0;
  /** While it has a tab, some of the balance may be spent already. */
  tab = NO_RECORD;
  zone = 0;
  /** The master's word that nothing is left. */
  spent: Spent | undefined;
  terms: Terms;
  /** The key of the terms behind `balance` and `spent`. */
  grantedUnder: string;

  readonly unit: string;
  readonly uid: string;
  /** The quarters in which its balance is good. */
  from = 0;
  until = 0;
  asking = false;
  /** The last batch with bytes that no grant covered. */
  debtInEpoch = 0;
  private askedBytes = SMALLEST_ASK_BYTES;
  private grantedAtMs = 0;

  constructor(unit: string, uid: string, terms: Terms, quarter: number) {
    this.unit = unit;
    this.uid = uid;
    this.isTotal = uid === TOTAL;
    this.terms = terms;
    this.quarter = quarter;
    this.grantedUnder = terms.key;
    this.retune(terms, undefined);
  }

  /** The least that any refusing limit has left. */
  get leastLeft(): number {
    const { left } = this;
    return left ? Math.min(left.month, left.day, left.quarter) : Infinity;
  }

  /** True if it lets a request in at full speed, and can pay all of it. */
  covers(bytes: number): boolean {
    if (this.zone !== NO_ZONE) return false;
    return !this.left || (this.balance > 0 && this.balance >= bytes);
  }

  /** Takes bytes from the balance, and gives the number that it did not cover. */
  take(bytes: number): number {
    const covered = Math.min(bytes, this.balance);
    this.balance -= covered;
    this.unreleased += covered;
    if (covered < bytes) this.addToLeft(covered - bytes);
    return bytes - covered;
  }

  /** Gives up the balance, and forgets what the master said. */
  lapse(): void {
    this.addToLeft(this.balance);
    this.unreleased += this.balance;
    this.balance = 0;
    this.lowWater = -1;
    this.spent = undefined;
  }

  /** Takes on other terms. What is left moves with each limit. */
  retune(terms: Terms, before: Terms | undefined): void {
    const left = { month: Infinity, day: Infinity, quarter: Infinity };
    for (const window of WINDOWS) {
      const old = before && this.left ? refusingLimit(before, window) : Infinity;
      const used = old === Infinity ? 0 : old - this.left![window];
      left[window] = Math.max(0, refusingLimit(terms, window) - used);
    }
    this.left = terms.limited ? left : undefined;
    this.terms = terms;
  }

  /** Moves on, or back, to another quarter. */
  turn(before: Windows, now: Windows): void {
    this.quarter = now.quarter.start;
    this.row = NO_ROW;
    if (this.quarter < this.from || this.quarter >= this.until) {
      this.lapse();
      this.zone = 0;
    }
    for (const window of WINDOWS) {
      if (this.left && before[window].start !== now[window].start) {
        this.left[window] = refusingLimit(this.terms, window);
      }
    }
  }

  /** How much to ask for: enough for a while at the rate since the last grant. */
  nextAskBytes(nowMs: number): number {
    const used = Math.max(0, 2 * this.lowWater - this.balance);
    const wanted = (used * ASK_COVERS_MS) / Math.max(1, nowMs - this.grantedAtMs);
    const most = Math.min(LARGEST_ASK_BYTES, this.askedBytes * MOST_GROWTH);
    this.askedBytes = Math.ceil(Math.max(SMALLEST_ASK_BYTES, Math.min(wanted, most)));
    return this.askedBytes;
  }

  accept(answer: Grant | Spent, nowMs: number): void {
    const terms = answer.terms === this.terms.key ? this.terms.key : answer.terms;
    const sameLife = answer.from === this.from && answer.until === this.until;
    if (answer.type === 'spent' || terms !== this.grantedUnder || !sameLife) this.lapse();
    this.asking = this.noted = false;
    this.grantedUnder = terms;
    this.from = answer.from;
    this.until = answer.until;
    if (answer.type === 'spent') {
      this.spent = answer;
      if (this.left) this.left[answer.window] = 0;
    } else {
      this.spent = undefined;
      this.balance += answer.bytes;
      this.lowWater = answer.bytes > 0 ? Math.floor(this.balance / 2) : -1;
      this.grantedAtMs = Math.floor(nowMs);
      // Bytes that were granted for a slow zone may lie past the limit, so an empty grant leaves them slow.
      if (answer.zone !== NO_ZONE || answer.bytes > 0 || this.balance === 0)
        this.zone = answer.zone;
      const { left } = this;
      if (left) WINDOWS.forEach((window, i) => (left[window] = answer.left[i] ?? Infinity));
    }
    if (this.quarter < this.from || this.quarter >= this.until) this.lapse();
  }

  addToLeft(bytes: number): void {
    const { left } = this;
    if (left) for (const window of WINDOWS) left[window] = Math.max(0, left[window] + bytes);
  }
}
