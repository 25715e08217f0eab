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
import { dropLeftovers, noteLeftover, restoreLeftover } from './counter-table.js';
import { clampToQuarter, type MasterTime } from '../link/master-time.js';
import { LocalCounter } from './local-counter.js';
import type { Reporter } from '../spool/reporter.js';
import { RequestQueue } from './request-queue.js';
import { Tabs } from './credits.js';
import { WaitQueue } from './wait-queue.js';

/** Past this many counters, those without an open transfer leave memory early. */
export const MAX_LOCAL_COUNTERS = 150_000;
const SWEPT_A_TICK = 500;
/** How long "the rest is with an agent that does not answer" is believed before asking again. */
export const HELD_RETRY_MS = 2000;

/** An agent's grants: it spends them, asks for more in time, and gives them back. */
export class GrantClient {
  readonly counters = new CounterMap<LocalCounter>();
  readonly requests: RequestQueue;
  readonly waiting: WaitQueue;
  calendar = new Calendar('UTC');
  private countMode: Count = 'both';
  /** True while the master counts as lost, and the outage allowance applies. */
  lost = false;

  /** Counters refused for now, and when to ask again. */
  private readonly retries = new Map<LocalCounter, number>();
  /** Open only while the master is in reach. */
  private readonly tabs: Tabs;
  /** When the clock was last read, which is soon enough to tell how long a counter lies idle. */
  private second = 0;
  private evictedInEpoch = 0;

  constructor(
    private readonly reporter: Reporter,
    readonly time: MasterTime,
    private readonly clock: Clock,
  ) {
    this.requests = new RequestQueue(reporter, clock);
    this.waiting = new WaitQueue(clock);
    this.tabs = new Tabs(reporter, time, this.count.bind(this));
    this.readClock();
  }

  /** Owed for new rules. */
  follow(calendar: Calendar, count: Count): void {
    this.tabs.closeAll();
    // A row has one `count`, so later bytes need rows of their own.
    if (count !== this.countMode)
      for (const counter of this.counters.values()) counter.row = NO_ROW;
    this.calendar = calendar;
    this.countMode = count;
  }

  /** As `Gate.consume`. */
  consume(decision: Decision, uid: string, quarter: number, down: number, up: number): boolean {
    if (!decision.allowed || decision.zone !== NO_ZONE) return false;
    return (
      this.tabs.spend(decision, uid, quarter, down, up) ||
      this.pay(this.countersFor(decision, uid, quarter), down, up)
    );
  }

  private pay(counters: readonly LocalCounter[], down: number, up: number): boolean {
    const charged = chargedBytes(this.countMode, down, up);
    const covered = counters.every((counter) => counter.covers(charged));
    const inReach = this.requests.open && !this.lost;
    for (const counter of counters) {
      counter.transfers--;
      if (!covered) continue;
      this.count(counter, down, up, charged);
      if (inReach && counter.transfers === 0) this.tabs.open(counter, this.countMode);
    }
    return covered;
  }

  /** The counters that a request draws on. They stay in memory until the caller lowers `transfers`. */
  countersFor({ units }: Decision, uid: string, quarter: number): LocalCounter[] {
    const counters: LocalCounter[] = [];
    for (const { unit, user, total } of units) {
      counters.push(this.open(unit, uid, user, quarter));
      if (total.limited) counters.push(this.open(unit, TOTAL, total, quarter));
    }
    return counters;
  }

  /** The counter for a counter, in step with its terms and the quarter. */
  private open(unit: string, uid: string, terms: Terms, quarter: number): LocalCounter {
    let counter = this.counters.get(unit, uid);
    if (!counter) {
      if (this.counters.size >= MAX_LOCAL_COUNTERS)
        this.counters.sweep(4, (one) => this.evict(one));
      this.counters.add((counter = new LocalCounter(unit, detached(uid), terms, quarter)));
      if (!this.requests.open) restoreLeftover(counter, this.reporter);
    }
    this.tabs.close(counter);
    if (counter.quarter !== quarter) this.turn(counter, quarter);
    if (counter.grantedUnder !== terms.key) {
      counter.lapse();
      counter.zone = 0;
      counter.grantedUnder = terms.key;
    }
    if (counter.terms !== terms) counter.retune(terms, counter.terms);
    counter.usedAtSecond = this.second;
    counter.transfers++;
    return counter;
  }

  turn(counter: LocalCounter, quarter: number): void {
    const { resetDay } = counter.terms;
    const before = this.calendar.windowsAt(counter.quarter, resetDay);
    counter.turn(before, this.calendar.windowsAt(quarter, resetDay));
  }

  /**
   * Counts bytes in the counter's quarter, of which `charged` come out of its grant. Gives how many
   * of those no grant covered.
   */
  count(
    counter: LocalCounter,
    down: number,
    up: number,
    charged: number,
    atMs = this.time.requestMs,
  ): number {
    const { reporter } = this;
    if (counter.spentInEpoch !== reporter.batchNumber) counter.row = NO_ROW;
    if (!counter.isTotal && down + up > 0) {
      const { batch } = reporter;
      if (counter.row === NO_ROW) {
        counter.row = batch.addRow(counter.unit, this.countMode, counter.uid);
        reporter.grew();
      }
      batch.addToRow(counter.row, down, up, clampToQuarter(atMs, counter.quarter));
    }
    counter.spentInEpoch = reporter.batchNumber;
    counter.usedAtSecond = this.second;
    if (!counter.left || charged === 0) return 0;
    const debt = counter.take(charged);
    counter.noted = false;
    if (this.lost) noteLeftover(counter, reporter);
    if (debt > 0) counter.debtInEpoch = reporter.batchNumber;
    if ((debt > 0 || counter.balance <= counter.lowWater) && !counter.spent)
      this.ask(counter, false);
    return debt;
  }

  /** An ask for 0 bytes only learns what is left. */
  ask(counter: LocalCounter, urgent: boolean, wantedBytes?: number): void {
    if (counter.asking || !this.requests.open) return;
    counter.asking = true;
    const { unit, uid } = counter;
    const bytes = wantedBytes ?? counter.nextAskBytes(this.clock.monotonicMs());
    this.release(counter);
    this.requests.add({ type: 'ask', unit, uid, bytes, urgent }, counter.debtInEpoch, true);
  }

  loseMaster(): void {
    this.tabs.closeAll();
    this.lost = true;
    for (const counter of this.waiting.counters()) this.waiting.wake(counter);
  }

  heard(answer: Answer): void {
    if (answer.type === 'recall') return this.recalled(answer);
    const counter = this.counters.get(answer.unit, answer.uid);
    if (!counter?.asking) throw new Error('an answer that was not asked for');
    this.tabs.close(counter);
    this.lost = false;
    const nowMs = this.readClock();
    const quarter = this.time.quarter();
    if (counter.quarter !== quarter) this.turn(counter, quarter);
    counter.accept(answer, nowMs);
    // The ask may be older than its idle time, after an outage or a freeze.
    counter.usedAtSecond = this.second;
    if (counter.spent?.held) this.retries.set(counter, nowMs + HELD_RETRY_MS);
    // Waiters spend now, before a recall that may be next in the same message.
    this.waiting.wake(counter);
  }

  /** Tells a new link what this agent holds. Every byte spent must have gone out on it first. */
  declare(send: (message: FromAgent) => void): void {
    const holdings: Declaration[] = [];
    const emptied: LocalCounter[] = [];
    const quarter = this.time.quarter();
    dropLeftovers(this.reporter);
    for (const counter of this.counters.values()) {
      if (counter.quarter !== quarter) this.turn(counter, quarter);
      const { unit, uid, balance, until } = counter;
      if (balance > 0) holdings.push({ unit, uid, bytes: balance, until });
      else if (counter.leastLeft === 0) emptied.push(counter);
      counter.unreleased = 0;
      counter.noted = false;
      // A top-up may have gone unheard.
      counter.spent = undefined;
    }
    for (const piece of inPieces(holdings, MAX_ROWS)) {
      send({ type: 'declare', holdings: piece, last: false });
    }
    send({ type: 'declare', holdings: [], last: true });
    this.requests.reopen(send);
    this.lost = false;
    for (const counter of this.waiting.counters()) this.ask(counter, true);
    for (const counter of emptied) this.ask(counter, false, 0);
  }

  unlinked(): void {
    this.tabs.closeAll();
    this.requests.reopen(undefined);
    for (const counter of this.counters.values()) counter.asking = false;
  }

  /** Gives up every grant, as the master is about to. */
  dropGrants(): void {
    this.tabs.closeAll();
    for (const counter of this.counters.values()) if (counter.balance > 0) counter.lapse();
  }

  /** Saves what some counters have left, or all, going on from where the last call stopped. */
  noteLeftovers(count = Infinity): void {
    this.tabs.closeAll();
    const note = (counter: LocalCounter): void => {
      if (!counter.noted) noteLeftover(counter, this.reporter);
    };
    if (count < this.counters.size) this.counters.sweep(count, note);
    else for (const counter of this.counters.values()) note(counter);
  }

  tick(): void {
    const nowMs = this.readClock();
    for (const [counter, atMs] of this.retries) {
      if (atMs > nowMs) break;
      this.retries.delete(counter);
      if (counter.spent?.held) counter.spent = undefined;
    }
    // During an outage a counter stays, as it remembers what its user has left.
    if (!this.requests.open) return this.noteLeftovers(SWEPT_A_TICK);
    this.counters.sweep(SWEPT_A_TICK, (counter) => {
      // It learns of what was spent on its tab only when that closes.
      if (this.isIdle(counter)) this.tabs.close(counter);
      if (this.isIdle(counter)) this.evict(counter);
    });
  }

  private isIdle({ usedAtSecond, terms }: LocalCounter): boolean {
    return (this.second - usedAtSecond) * 1000 > terms.idleMs;
  }

  private recalled(recall: Recall): void {
    const { unit, uid, round } = recall;
    const counter = this.counters.get(unit, uid);
    if (counter) this.tabs.close(counter);
    const awaited = counter && round > 0 && this.waiting.awaitedWith(counter);
    if (awaited) return this.waiting.add(awaited, { wake: () => this.recalled(recall) });
    const spent = counter?.spent;
    counter?.lapse();
    if (round === 0) return this.adjusted(counter, uid === TOTAL);
    const bytes = counter?.unreleased ?? 0;
    if (counter) {
      counter.unreleased = 0;
      counter.spent = spent;
      // A recall means that the master has nothing free.
      if (counter.leastLeft < Infinity) counter.addToLeft(-counter.leastLeft);
    }
    // The answer must follow any release of a counter that has just left memory.
    const batchNumber = Math.max(counter?.spentInEpoch ?? 0, this.evictedInEpoch);
    this.requests.add({ type: 'release', unit, uid, bytes, round }, batchNumber, true);
  }

  /** The counter has been topped up or reset, so what this agent knew to be left is out of date. */
  private adjusted(counter: LocalCounter | undefined, isTotal: boolean): void {
    // Bytes from before a reset must not share a row with later ones.
    if (counter || isTotal) this.reporter.saveSoon();
    if (!counter) return;
    counter.row = NO_ROW;
    this.release(counter);
    if (counter.left) this.ask(counter, false, 0);
  }

  private release(counter: LocalCounter): void {
    const { unit, uid, unreleased: bytes } = counter;
    counter.unreleased = 0;
    if (bytes > 0)
      this.requests.add({ type: 'release', unit, uid, bytes }, counter.spentInEpoch, false);
  }

  private evict(counter: LocalCounter): void {
    if (counter.transfers > 0 || counter.asking) return;
    this.tabs.close(counter);
    counter.lapse();
    this.release(counter);
    this.evictedInEpoch = Math.max(this.evictedInEpoch, counter.spentInEpoch);
    this.counters.delete(counter);
  }

  private readClock(): number {
    const nowMs = this.clock.monotonicMs();
    this.second = Math.floor(nowMs / 1000);
    return nowMs;
  }
}
