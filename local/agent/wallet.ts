import type { Decision, Terms } from '../../rules/decision.js';
import { Calendar } from '../../shared/calendar.js';
import type { Clock } from '../../shared/clock.js';
import { CounterMap, inPieces } from '../../shared/collections.js';
import { NO_ROW } from '../../shared/columns/rows.js';
import { detached } from '../../shared/text/words.js';
import { TOTAL } from '../../shared/uid.js';
import type { Answer, Declaration, FromAgent, Recall } from '../../shared/wire/agent.js';
import { MAX_ROWS } from '../../shared/wire/fields.js';
import { chargedBytes, NO_ZONE, type Count } from '../../shared/zone.js';
import { dropLeftovers, noteLeftover, restoreLeftover } from './leftovers.js';
import { clampToQuarter, type MasterTime } from './master-time.js';
import { Purse } from './purse.js';
import type { Reporter } from './reporter.js';
import { Requests } from './requests.js';
import { Tabs } from './tabs.js';
import { WaitingRoom } from './waiting-room.js';

/** Past this many counters, those without an open transfer leave memory early. */
export const MAX_PURSES = 150_000;
const SWEPT_A_TICK = 500;
/** How long "the rest is with an agent that does not answer" is believed before asking again. */
export const HELD_RETRY_MS = 2000;

/** An agent's grants: it spends them, asks for more in time, and gives them back. */
export class Wallet {
  readonly purses = new CounterMap<Purse>();
  readonly requests: Requests;
  readonly waiting: WaitingRoom;
  calendar = new Calendar('UTC');
  private countMode: Count = 'both';
  /** True while the master counts as lost, and the outage allowance applies. */
  lost = false;

  /** Purses refused for now, and when to ask again. */
  private readonly retries = new Map<Purse, number>();
  /** Open only while the master is in reach. */
  private readonly tabs: Tabs;
  /** When the clock was last read, which is soon enough to tell how long a purse lies idle. */
  private second = 0;
  private evictedInEpoch = 0;

  constructor(
    private readonly reporter: Reporter,
    readonly time: MasterTime,
    private readonly clock: Clock,
  ) {
    this.requests = new Requests(reporter, clock);
    this.waiting = new WaitingRoom(clock);
    this.tabs = new Tabs(reporter, time, this.count.bind(this));
    this.readClock();
  }

  /** Owed for new rules. */
  follow(calendar: Calendar, count: Count): void {
    this.tabs.closeAll();
    // A row has one `count`, so later bytes need rows of their own.
    if (count !== this.countMode) for (const purse of this.purses.values()) purse.row = NO_ROW;
    this.calendar = calendar;
    this.countMode = count;
  }

  /** As `Gate.consume`. */
  consume(decision: Decision, uid: string, quarter: number, down: number, up: number): boolean {
    if (!decision.allowed || decision.zone !== NO_ZONE) return false;
    return (
      this.tabs.spend(decision, uid, quarter, down, up) ||
      this.pay(this.pursesFor(decision, uid, quarter), down, up)
    );
  }

  private pay(purses: readonly Purse[], down: number, up: number): boolean {
    const charged = chargedBytes(this.countMode, down, up);
    const covered = purses.every((purse) => purse.covers(charged));
    const inReach = this.requests.open && !this.lost;
    for (const purse of purses) {
      purse.transfers--;
      if (!covered) continue;
      this.count(purse, down, up, charged);
      if (inReach && purse.transfers === 0) this.tabs.open(purse, this.countMode);
    }
    return covered;
  }

  /** The purses that a request draws on. They stay in memory until the caller lowers `transfers`. */
  pursesFor({ units }: Decision, uid: string, quarter: number): Purse[] {
    const purses: Purse[] = [];
    for (const { unit, user, total } of units) {
      purses.push(this.open(unit, uid, user, quarter));
      if (total.limited) purses.push(this.open(unit, TOTAL, total, quarter));
    }
    return purses;
  }

  /** The purse for a counter, in step with its terms and the quarter. */
  private open(unit: string, uid: string, terms: Terms, quarter: number): Purse {
    let purse = this.purses.get(unit, uid);
    if (!purse) {
      if (this.purses.size >= MAX_PURSES) this.purses.sweep(4, (one) => this.evict(one));
      this.purses.add((purse = new Purse(unit, detached(uid), terms, quarter)));
      if (!this.requests.open) restoreLeftover(purse, this.reporter);
    }
    this.tabs.close(purse);
    if (purse.quarter !== quarter) this.turn(purse, quarter);
    if (purse.grantedUnder !== terms.key) {
      purse.lapse();
      purse.zone = 0;
      purse.grantedUnder = terms.key;
    }
    if (purse.terms !== terms) purse.retune(terms, purse.terms);
    purse.usedAtSecond = this.second;
    purse.transfers++;
    return purse;
  }

  turn(purse: Purse, quarter: number): void {
    const { resetDay } = purse.terms;
    const before = this.calendar.windowsAt(purse.quarter, resetDay);
    purse.turn(before, this.calendar.windowsAt(quarter, resetDay));
  }

  /**
   * Counts bytes in the purse's quarter, of which `charged` come out of its grant. Gives how many
   * of those no grant covered.
   */
  count(
    purse: Purse,
    down: number,
    up: number,
    charged: number,
    atMs = this.time.requestMs,
  ): number {
    const { reporter } = this;
    if (purse.spentInEpoch !== reporter.epoch) purse.row = NO_ROW;
    if (!purse.isTotal && down + up > 0) {
      const { batch } = reporter;
      if (purse.row === NO_ROW) {
        purse.row = batch.addRow(purse.unit, this.countMode, purse.uid);
        reporter.grew();
      }
      batch.addToRow(purse.row, down, up, clampToQuarter(atMs, purse.quarter));
    }
    purse.spentInEpoch = reporter.epoch;
    purse.usedAtSecond = this.second;
    if (!purse.left || charged === 0) return 0;
    const debt = purse.take(charged);
    purse.noted = false;
    if (this.lost) noteLeftover(purse, reporter);
    if (debt > 0) purse.debtInEpoch = reporter.epoch;
    if ((debt > 0 || purse.balance <= purse.lowWater) && !purse.spent) this.ask(purse, false);
    return debt;
  }

  /** An ask for 0 bytes only learns what is left. */
  ask(purse: Purse, urgent: boolean, wantedBytes?: number): void {
    if (purse.asking || !this.requests.open) return;
    purse.asking = true;
    const { unit, uid } = purse;
    const bytes = wantedBytes ?? purse.nextAskBytes(this.clock.monotonicMs());
    this.release(purse);
    this.requests.add({ type: 'ask', unit, uid, bytes, urgent }, purse.debtInEpoch, true);
  }

  loseMaster(): void {
    this.tabs.closeAll();
    this.lost = true;
    for (const purse of this.waiting.purses()) this.waiting.wake(purse);
  }

  heard(answer: Answer): void {
    if (answer.type === 'recall') return this.recalled(answer);
    const purse = this.purses.get(answer.unit, answer.uid);
    if (!purse?.asking) throw new Error('an answer that was not asked for');
    this.tabs.close(purse);
    this.lost = false;
    const nowMs = this.readClock();
    const quarter = this.time.quarter();
    if (purse.quarter !== quarter) this.turn(purse, quarter);
    purse.accept(answer, nowMs);
    // The ask may be older than its idle time, after an outage or a freeze.
    purse.usedAtSecond = this.second;
    if (purse.spent?.held) this.retries.set(purse, nowMs + HELD_RETRY_MS);
    // Waiters spend now, before a recall that may be next in the same message.
    this.waiting.wake(purse);
  }

  /** Tells a new link what this agent holds. Every byte spent must have gone out on it first. */
  declare(send: (message: FromAgent) => void): void {
    const holdings: Declaration[] = [];
    const emptied: Purse[] = [];
    const quarter = this.time.quarter();
    dropLeftovers(this.reporter);
    for (const purse of this.purses.values()) {
      if (purse.quarter !== quarter) this.turn(purse, quarter);
      const { unit, uid, balance, until } = purse;
      if (balance > 0) holdings.push({ unit, uid, bytes: balance, until });
      else if (purse.leastLeft === 0) emptied.push(purse);
      purse.unreleased = 0;
      purse.noted = false;
      // A top-up may have gone unheard.
      purse.spent = undefined;
    }
    for (const piece of inPieces(holdings, MAX_ROWS)) {
      send({ type: 'declare', holdings: piece, last: false });
    }
    send({ type: 'declare', holdings: [], last: true });
    this.requests.reopen(send);
    this.lost = false;
    for (const purse of this.waiting.purses()) this.ask(purse, true);
    for (const purse of emptied) this.ask(purse, false, 0);
  }

  unlinked(): void {
    this.tabs.closeAll();
    this.requests.reopen(undefined);
    for (const purse of this.purses.values()) purse.asking = false;
  }

  /** Gives up every grant, as the master is about to. */
  dropGrants(): void {
    this.tabs.closeAll();
    for (const purse of this.purses.values()) if (purse.balance > 0) purse.lapse();
  }

  /** Saves what some purses have left, or all, going on from where the last call stopped. */
  noteLeftovers(count = Infinity): void {
    this.tabs.closeAll();
    const note = (purse: Purse): void => {
      if (!purse.noted) noteLeftover(purse, this.reporter);
    };
    if (count < this.purses.size) this.purses.sweep(count, note);
    else for (const purse of this.purses.values()) note(purse);
  }

  tick(): void {
    const nowMs = this.readClock();
    for (const [purse, atMs] of this.retries) {
      if (atMs > nowMs) break;
      this.retries.delete(purse);
      if (purse.spent?.held) purse.spent = undefined;
    }
    // During an outage a purse stays, as it remembers what its user has left.
    if (!this.requests.open) return this.noteLeftovers(SWEPT_A_TICK);
    this.purses.sweep(SWEPT_A_TICK, (purse) => {
      // It learns of what was spent on its tab only when that closes.
      if (this.isIdle(purse)) this.tabs.close(purse);
      if (this.isIdle(purse)) this.evict(purse);
    });
  }

  private isIdle({ usedAtSecond, terms }: Purse): boolean {
    return (this.second - usedAtSecond) * 1000 > terms.idleMs;
  }

  private recalled(recall: Recall): void {
    const { unit, uid, round } = recall;
    const purse = this.purses.get(unit, uid);
    if (purse) this.tabs.close(purse);
    const awaited = purse && round > 0 && this.waiting.awaitedWith(purse);
    if (awaited) return this.waiting.add(awaited, { wake: () => this.recalled(recall) });
    const spent = purse?.spent;
    purse?.lapse();
    if (round === 0) return this.adjusted(purse, uid === TOTAL);
    const bytes = purse?.unreleased ?? 0;
    if (purse) {
      purse.unreleased = 0;
      purse.spent = spent;
      // A recall means that the master has nothing free.
      if (purse.leastLeft < Infinity) purse.addToLeft(-purse.leastLeft);
    }
    // The answer must follow any release of a purse that has just left memory.
    const epoch = Math.max(purse?.spentInEpoch ?? 0, this.evictedInEpoch);
    this.requests.add({ type: 'release', unit, uid, bytes, round }, epoch, true);
  }

  /** The counter has been topped up or reset, so what this agent knew to be left is out of date. */
  private adjusted(purse: Purse | undefined, isTotal: boolean): void {
    // Bytes from before a reset must not share a row with later ones.
    if (purse || isTotal) this.reporter.saveSoon();
    if (!purse) return;
    purse.row = NO_ROW;
    this.release(purse);
    if (purse.left) this.ask(purse, false, 0);
  }

  private release(purse: Purse): void {
    const { unit, uid, unreleased: bytes } = purse;
    purse.unreleased = 0;
    if (bytes > 0)
      this.requests.add({ type: 'release', unit, uid, bytes }, purse.spentInEpoch, false);
  }

  private evict(purse: Purse): void {
    if (purse.transfers > 0 || purse.asking) return;
    this.tabs.close(purse);
    purse.lapse();
    this.release(purse);
    this.evictedInEpoch = Math.max(this.evictedInEpoch, purse.spentInEpoch);
    this.purses.delete(purse);
  }

  private readClock(): number {
    const nowMs = this.clock.monotonicMs();
    this.second = Math.floor(nowMs / 1000);
    return nowMs;
  }
}
