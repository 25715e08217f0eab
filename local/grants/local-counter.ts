import type { Terms } from '../../rules/decision.js';
import { PREPAID } from '../../shared/accounts/counters.js';
import { GIB, MIB } from '../../shared/bytes.js';
import {
  perWindow,
  WINDOWS,
  type Calendar,
  type PerWindow,
  type WindowName,
  type Windows,
} from '../../shared/calendar.js';
import { NO_ROW } from '../../shared/columns/rows.js';
import { invariant } from '../../shared/invariant.js';
import { TOTAL } from '../../shared/uid.js';
import type { Declaration, Grant, Spent } from '../../shared/wire/agent.js';
import { NO_ZONE } from '../../shared/zone.js';
import type { Reporter } from '../spool/reporter.js';

const SMALLEST_ASK_BYTES = MIB;
const LARGEST_ASK_BYTES = 4 * GIB;
/** An ask covers this long at the current rate, and is made when half of the last grant is gone. */
const ASK_COVERS_MS = 2000;
const MOST_GROWTH = 16;
const NEVER = -1;

/** JSON has no Infinity, so a window without a limit is saved as null. */
type Saved = [terms: string, quarter: number, ...values: (number | null | Spent)[]];

function refusingLimit(terms: Terms, window: WindowName): number {
  const limit = terms.limits.find((one) => one.window === window && one.effect === 'refuse');
  return limit?.bytes ?? Infinity;
}

/** This is an agent's part of one counter: the grant that it holds, and what it knows to be left. */
export class LocalCounter {
  // The fields that every spend needs come first, so that they are read from memory together.
  private unspent = 0;
  /** These bytes are spent or given up, and the master still has them set aside. */
  private unreleased = 0;
  /** The next grant is asked for when the balance falls to this. */
  private lowWater = NEVER;
  /** The master had this much left beyond the balance. A counter without limits has none. */
  private left: PerWindow<number> | undefined;
  private isSaved = false;
  /** These are the last batch with bytes of this counter, and the counter's row in it. */
  private lastBatch = 0;
  private row = NO_ROW;
  private quarter: number;
  private slowZone = NO_ZONE;
  private refusal: Spent | undefined;
  /** The balance and the refusal hold under the terms with this key, from `from` up to `until`. */
  private grantedUnder: string;
  private from = 0;
  private until = 0;
  private isAsking = false;
  /** This is the last batch with bytes that no grant covered. */
  private lastDebtBatch = 0;
  /** The master has set this much aside for the counter, as far as this agent has heard. */
  private held = 0;
  private askedBytes = SMALLEST_ASK_BYTES;
  private grantedAtMs = 0;
  /** This is the sum of the open estimates. */
  private estimated = 0;
  /** These granted bytes cover estimates. No recall takes them, so no other agent can spend them. */
  private reserved = 0;

  constructor(
    readonly unit: string,
    readonly uid: string,
    private terms: Terms,
    quarter: number,
  ) {
    this.quarter = quarter;
    this.grantedUnder = terms.key;
    this.moveLimits(terms);
  }

  /** The balance is what has been granted and not spent. */
  get balance(): number {
    return this.unspent;
  }

  /** A site's total and an account's have no rows in reports, because the master adds them up. */
  get hasRows(): boolean {
    return this.uid !== TOTAL && this.unit !== PREPAID;
  }

  get limited(): boolean {
    return this.left !== undefined;
  }

  /** A spent `exhausted=` limit slows transfers to this zone. */
  get zone(): number {
    return this.slowZone;
  }

  /** This is the master's answer that nothing is left, for as long as it holds. */
  get spent(): Spent | undefined {
    return this.refusal;
  }

  get asking(): boolean {
    return this.isAsking;
  }

  get idleMs(): number {
    return this.terms.idleMs;
  }

  /** This much of the estimates still needs a grant. While it is above 0, the balance is 0. */
  get uncovered(): number {
    return this.estimated - this.reserved;
  }

  /** This is the least that any refusing limit has left beyond the balance and the estimates. */
  get leastLeft(): number {
    const { left } = this;
    if (!left) return Infinity;
    const least = WINDOWS.reduce((least, window) => Math.min(least, left[window]), Infinity);
    return Math.max(0, least - this.uncovered);
  }

  /** This much can be spent before it is time to ask for more. */
  get spareBytes(): number {
    return this.left ? this.unspent - Math.max(0, this.lowWater) : Infinity;
  }

  /** It is true for a user who has outrun a grant, while the next one is on its way. */
  get refilling(): boolean {
    return this.isAsking && this.lowWater !== NEVER && this.leastLeft > 0;
  }

  /** This much is left of the refusing limit in a window, or `Infinity` without one. */
  leftIn(window: WindowName): number {
    return (this.left?.[window] ?? Infinity) + this.unspent;
  }

  limitIn(window: WindowName): number {
    // A top-up can leave more than the rule gives.
    return Math.max(refusingLimit(this.terms, window), this.leftIn(window));
  }

  windows(calendar: Calendar): Windows {
    return calendar.windowsAt(this.quarter, this.terms.resetDay, this.terms.cycle);
  }

  /** This moves on, or back, to another quarter. A grant ends with its window. */
  moveTo(quarter: number, calendar: Calendar): void {
    if (quarter === this.quarter) return;
    const before = this.windows(calendar);
    this.quarter = quarter;
    const now = this.windows(calendar);
    this.row = NO_ROW;
    if (quarter < this.from || quarter >= this.until) this.forgetGrant();
    for (const window of WINDOWS) {
      const isNew = before[window].start !== now[window].start;
      if (this.left && isNew) this.left[window] = refusingLimit(this.terms, window);
    }
  }

  /** A grant holds only under the terms for which it was made. */
  setTerms(terms: Terms): void {
    if (this.grantedUnder !== terms.key) {
      this.forgetGrant();
      this.grantedUnder = terms.key;
    }
    if (this.terms !== terms) this.moveLimits(terms);
  }

  /** This adds bytes to the open batch. */
  record(reporter: Reporter, down: number, up: number, atMs: number, surcharge: number): void {
    if (this.lastBatch !== reporter.batchNumber) this.row = NO_ROW;
    this.lastBatch = reporter.batchNumber;
    if (!this.hasRows || (down + up === 0 && surcharge === 0)) return;
    if (this.row === NO_ROW) this.row = reporter.addRow(this.unit, this.uid);
    reporter.batch.addToRow(this.row, down, up, atMs, this.quarter, surcharge);
  }

  endRow(): void {
    this.row = NO_ROW;
  }

  /** This takes recorded bytes from the balance, and returns the debt: those that it did not cover. */
  take(bytes: number): number {
    const covered = Math.min(bytes, this.unspent);
    this.unspent -= covered;
    this.unreleased += covered;
    this.isSaved = false;
    if (covered === bytes) return 0;
    this.addToLeft(covered - bytes);
    this.lastDebtBatch = this.lastBatch;
    return bytes - covered;
  }

  /** This changes the sum of the estimates, and moves bytes between the balance and their reserve. */
  addEstimate(bytes: number): void {
    this.estimated += bytes;
    this.reserve(Math.min(this.estimated, this.reserved + this.unspent));
  }

  isIn(quarter: number): boolean {
    return this.quarter === quarter;
  }

  isLow(): boolean {
    return this.unspent <= this.lowWater;
  }

  /** This returns the size of the ask, and the batch that the master must have before it answers. */
  startAsk(nowMs: number, bytes = this.nextAskBytes(nowMs)): { bytes: number; afterBatch: number } {
    this.isAsking = true;
    return { bytes: bytes + this.uncovered, afterBatch: this.lastDebtBatch };
  }

  /** An ask ends with its link, because no other link will answer it. */
  cancelAsk(): void {
    this.isAsking = false;
  }

  accept(answer: Grant | Spent, nowMs: number): void {
    invariant(this.isAsking, 5, 'an answer that was not asked for');
    const terms = answer.terms === this.terms.key ? this.terms.key : answer.terms;
    const sameSpan = answer.from === this.from && answer.until === this.until;
    if (terms !== this.grantedUnder || (answer.type === 'grant' && !sameSpan)) this.reserve(0);
    if (answer.type === 'spent' || terms !== this.grantedUnder || !sameSpan) this.giveUpBalance();
    this.isAsking = this.isSaved = false;
    this.grantedUnder = terms;
    this.from = answer.from;
    this.until = answer.until;
    const { left } = this;
    if (answer.type === 'spent') {
      this.refusal = answer;
      if (left) left[answer.window] = 0;
    } else {
      this.refusal = undefined;
      this.unspent += answer.bytes;
      this.held += answer.bytes;
      this.lowWater = answer.bytes > 0 ? Math.floor(this.unspent / 2) : NEVER;
      this.grantedAtMs = Math.floor(nowMs);
      // Bytes that were granted for a slow zone may lie past the limit, so an empty grant leaves them slow.
      const staysSlow = answer.zone === NO_ZONE && answer.bytes === 0 && this.unspent > 0;
      if (!staysSlow) this.slowZone = answer.zone;
      if (left) WINDOWS.forEach((window, i) => (left[window] = answer.left[i] ?? Infinity));
    }
    if (this.quarter < this.from || this.quarter >= this.until) this.giveUpBalance();
    this.addEstimate(0);
  }

  /** This makes the balance ready for release, and forgets a refusal. */
  giveUpBalance(): void {
    this.addToLeft(this.unspent);
    this.unreleased += this.unspent;
    this.unspent = 0;
    this.lowWater = NEVER;
    this.refusal = undefined;
  }

  /** A recall takes the balance, and shows that the master has nothing free. A refusal still holds. */
  recall(): void {
    const { refusal } = this;
    this.giveUpBalance();
    this.refusal = refusal;
    if (this.leastLeft < Infinity) this.addToLeft(-this.leastLeft);
  }

  /** This returns the bytes to release, and the batch that has to be reported before them. */
  takeRelease(): { bytes: number; afterBatch: number } {
    const bytes = this.unreleased;
    const kept = this.unspent + this.reserved;
    invariant(bytes + kept === this.held, 4, 'a release that does not match the grants');
    this.held -= bytes;
    this.unreleased = 0;
    return { bytes, afterBatch: this.lastBatch };
  }

  /** A declaration replaces all releases. A refusal ends too, as a top-up may have gone unheard. */
  declare(): Declaration {
    this.held = this.unspent + this.reserved;
    this.unreleased = 0;
    this.isSaved = false;
    this.refusal = undefined;
    return { unit: this.unit, uid: this.uid, bytes: this.held, until: this.until };
  }

  /** This returns what is left as text for the disk, or undefined if the disk has it already. */
  save(): string | undefined {
    const { left, refusal } = this;
    if (!left || this.isSaved) return undefined;
    this.isSaved = true;
    const saved: Saved = [
      this.terms.key,
      this.quarter,
      ...WINDOWS.map((one) => left[one] + this.unspent + this.reserved),
    ];
    return JSON.stringify(refusal && !refusal.held ? [...saved, refusal] : saved);
  }

  /** This takes a new counter back to what `save` returned. It must then be moved to the present. */
  restore(text: string): void {
    const [terms, quarter, ...values] = JSON.parse(text) as Saved;
    if (terms !== this.terms.key) return;
    this.quarter = quarter;
    this.left = perWindow((_, i) => (values[i] as number | null) ?? Infinity);
    this.refusal = values[WINDOWS.length] as Spent | undefined;
    if (this.refusal) ({ from: this.from, until: this.until } = this.refusal);
  }

  private reserve(bytes: number): void {
    this.unspent += this.reserved - bytes;
    this.reserved = bytes;
  }

  private forgetGrant(): void {
    this.reserve(0);
    this.giveUpBalance();
    this.slowZone = NO_ZONE;
  }

  /** What is left rises or falls with each limit. */
  private moveLimits(terms: Terms): void {
    const left = perWindow((window) => {
      const old = this.left ? refusingLimit(this.terms, window) : Infinity;
      const used = old === Infinity ? 0 : old - this.left![window];
      return Math.max(0, refusingLimit(terms, window) - used);
    });
    this.left = terms.limited ? left : undefined;
    this.terms = terms;
  }

  private nextAskBytes(nowMs: number): number {
    const used = Math.max(0, 2 * this.lowWater - this.unspent);
    const wanted = (used * ASK_COVERS_MS) / Math.max(1, nowMs - this.grantedAtMs);
    const most = Math.min(LARGEST_ASK_BYTES, this.askedBytes * MOST_GROWTH);
    return (this.askedBytes = Math.ceil(Math.max(SMALLEST_ASK_BYTES, Math.min(wanted, most))));
  }

  private addToLeft(bytes: number): void {
    const { left } = this;
    if (left) for (const window of WINDOWS) left[window] = Math.max(0, left[window] + bytes);
  }
}
