import type { Decision } from '../../rules/decision.js';
import type { Calendar } from '../../shared/calendar.js';
import type { Clock } from '../../shared/clock.js';
import { inPieces } from '../../shared/collections.js';
import { invariant } from '../../shared/invariant.js';
import { TOTAL, type CounterKey } from '../../shared/uid.js';
import type { Answer, Declaration, Recall } from '../../shared/wire/agent.js';
import { MAX_ROWS } from '../../shared/wire/fields.js';
import { chargedBytes, NO_ZONE, type Count } from '../../shared/zone.js';
import type { MasterLink } from '../link/master-links.js';
import type { Reporter } from '../spool/reporter.js';
import { Allowance } from './allowance.js';
import { CounterTable, type CounterOwner, type Draw } from './counter-table.js';
import type { LocalCounter } from './local-counter.js';
import { Routes, type Route } from './routes.js';
import { WaitQueue } from './wait-queue.js';

/** The answer that the rest of a quota is with a silent agent is believed for this long. */
export const HELD_RETRY_MS = 2000;

/** This is an agent's side of the grant protocol: it asks, spends, releases and declares. */
export class GrantClient implements CounterOwner {
  readonly counters: CounterTable;
  readonly routes: Routes;
  readonly waiting: WaitQueue;
  readonly allowance: Allowance;

  /** A counter that is refused for now may be asked for again at this time. */
  private readonly retries = new Map<LocalCounter, number>();
  /** No evicted counter has bytes in a later batch than this. */
  private lastEvictedBatch = 0;

  constructor(
    private readonly reporter: Reporter,
    private readonly clock: Clock,
    settings: { readonly masterTimeoutMs: number; readonly outageAllowanceBytes: number },
  ) {
    this.routes = new Routes(reporter, clock, settings.masterTimeoutMs);
    this.waiting = new WaitQueue(clock);
    this.allowance = new Allowance(settings.outageAllowanceBytes);
    this.counters = new CounterTable(reporter, this);
    this.counters.setTime(clock.monotonicMs());
  }

  /** It is true while the master of any counter counts as lost. */
  get lost(): boolean {
    return this.routes.anyLost;
  }

  /** It is true once this agent has declared all its grants, on links that are still open. */
  get linked(): boolean {
    return this.routes.allDeclared;
  }

  /** The outage allowance applies to a counter whose master counts as lost. */
  isLost(counter: CounterKey): boolean {
    return this.routes.anyLost && this.routes.of(counter).lost;
  }

  isLinked(counter: CounterKey): boolean {
    return this.routes.of(counter).requests !== undefined;
  }

  /** A row has one `count`, so the bytes that move under a new one need rows of their own. */
  setPolicy(calendar: Calendar, count: Count): void {
    for (const counter of this.counters.all()) if (count !== this.reporter.count) counter.endRow();
    this.counters.calendar = calendar;
    this.reporter.count = count;
  }

  consume(
    decision: Decision,
    uid: string,
    draws: readonly Draw[],
    quarter: number,
    down: number,
    up: number,
  ): boolean {
    if (this.counters.spendCredit(decision, uid, draws, quarter, down, up)) return true;
    const counters = this.counters.pin(decision, uid, quarter, draws);
    const charged = chargedBytes(this.reporter.count, down, up);
    const covered = counters.every(
      ({ zone, limited, balance }) =>
        zone === NO_ZONE && (!limited || balance >= Math.max(1, charged)),
    );
    if (covered) for (const counter of counters) this.count(counter, down, up, charged);
    this.unpin(counters, covered);
    return covered;
  }

  /** With `giveCredit`, further requests may be charged on the fast path, where the counters allow it. */
  unpin(counters: readonly LocalCounter[], giveCredit: boolean): void {
    const suits = (one: LocalCounter): boolean =>
      one.zone === NO_ZONE && this.isLinked(one) && !this.isLost(one);
    this.counters.unpin(counters, giveCredit && counters.every(suits));
  }

  /** A user may spend this much beyond a counter's balance. It is 0 unless the master is lost. */
  allowanceFor(counter: LocalCounter, uid: string, quarter: number): number {
    if (!this.isLost(counter) || counter.spent) return 0;
    return Math.min(this.allowance.left(uid, quarter), counter.leastLeft);
  }

  /** This records bytes, and takes `charged` of them from the balance. It returns the debt. */
  count(
    counter: LocalCounter,
    down: number,
    up: number,
    charged: number,
    atMs = this.reporter.time.requestMs,
    surcharge = 0,
  ): number {
    invariant(Number.isInteger(down + up), 7, 'a number of bytes is not whole');
    counter.record(this.reporter, down, up, atMs, surcharge);
    if (!counter.limited || charged === 0) return 0;
    const debt = counter.take(charged);
    if (this.isLost(counter)) this.counters.save(counter);
    if ((debt > 0 || counter.isLow()) && !counter.spent) this.ask(counter, false);
    return debt;
  }

  /** An ask for 0 bytes only learns what is left. */
  ask(counter: LocalCounter, urgent: boolean, wantedBytes?: number): void {
    const requests = !counter.asking && this.routes.of(counter).requests;
    if (!requests) return;
    const { unit, uid } = counter;
    const { bytes, afterBatch } = counter.startAsk(this.clock.monotonicMs(), wantedBytes);
    this.release(counter);
    requests.add({ type: 'ask', unit, uid, bytes, urgent }, afterBatch, true);
  }

  receive(answer: Answer): void {
    if (answer.type === 'recall') return this.recall(answer);
    const nowMs = this.clock.monotonicMs();
    // After a freeze the ask may be older than the idle time, and its grant must not be evicted.
    this.counters.setTime(nowMs);
    const counter = this.counters.get(answer.unit, answer.uid);
    invariant(counter, 5, 'an answer that was not asked for');
    counter.moveTo(this.reporter.time.quarter(), this.counters.calendar);
    counter.accept(answer, nowMs);
    this.routes.setLost(this.routes.of(counter), false);
    if (counter.spent?.held) this.retries.set(counter, nowMs + HELD_RETRY_MS);
    // Waiting transfers spend now, because a recall may come next in the same message.
    this.waiting.wake(counter);
  }

  /** A declaration lists what this agent holds, and replaces all that the master has set aside. */
  declare(link: MasterLink): void {
    const { reporter, counters } = this;
    const { send } = link;
    invariant(
      reporter.isCaughtUp(link) && reporter.batch.rows === 0,
      3,
      'a declaration overtakes a report',
    );
    const holdings: Declaration[] = [];
    const emptied: LocalCounter[] = [];
    const quarter = reporter.time.quarter();
    for (const counter of this.countersOn(link)) {
      counter.moveTo(quarter, counters.calendar);
      const holding = counter.declare();
      if (holding.bytes > 0) holdings.push(holding);
      else if (counter.leastLeft === 0) emptied.push(counter);
    }
    for (const piece of inPieces(holdings, MAX_ROWS)) {
      send({ type: 'declare', holdings: piece, last: false });
    }
    send({ type: 'declare', holdings: [], last: true });
    this.routes.declared(link);
    if (this.linked) counters.dropSaved();
    for (const counter of this.waiting.counters()) this.ask(counter, true);
    for (const counter of emptied) this.ask(counter, false, 0);
  }

  unlinked(link: MasterLink): void {
    this.routes.remove(link);
    for (const counter of this.countersOn(link)) counter.cancelAsk();
  }

  /** The master has answered, though not about a grant. */
  heard(link: MasterLink): void {
    for (const route of this.routes.on(link)) if (route.requests) this.routes.setLost(route, false);
  }

  loseMaster(routes: readonly Route[]): void {
    // From now on each spend must be saved, which the fast path does not do.
    this.counters.endFastPath();
    for (const route of routes) this.routes.setLost(route, true);
    for (const counter of this.waiting.counters()) this.waiting.wake(counter);
  }

  /** This gives up every grant on these routes, because their master is about to free them. */
  dropGrants(routes: readonly Route[]): void {
    for (const counter of this.counters.all()) {
      if (counter.balance > 0 && routes.includes(this.routes.of(counter))) counter.giveUpBalance();
    }
  }

  evicted(counter: LocalCounter): void {
    counter.giveUpBalance();
    this.lastEvictedBatch = Math.max(this.lastEvictedBatch, this.release(counter));
  }

  tick(): void {
    const nowMs = this.clock.monotonicMs();
    for (const [counter, atMs] of this.retries) {
      if (atMs > nowMs) break;
      this.retries.delete(counter);
      if (counter.spent?.held) counter.giveUpBalance();
    }
    this.counters.tick(nowMs);
  }

  private *countersOn({ partitions }: MasterLink): Generator<LocalCounter> {
    for (const one of this.counters.all()) if (partitions.hasCounter(one.unit, one.uid)) yield one;
  }

  private recall(recall: Recall): void {
    const { unit, uid, round } = recall;
    const counter = this.counters.get(unit, uid);
    if (round === 0) return this.adjusted(counter, uid === TOTAL);
    const awaited = counter && this.waiting.awaitedWith(counter);
    if (awaited) return this.waiting.add(awaited, { wake: () => this.recall(recall) });
    counter?.recall();
    const { bytes = 0, afterBatch = 0 } = counter?.takeRelease() ?? {};
    // The answer says that nothing is held, so it must follow the release of an evicted counter too.
    this.routes
      .of(recall)
      .requests?.add(
        { type: 'release', unit, uid, bytes, round },
        Math.max(afterBatch, this.lastEvictedBatch),
        true,
      );
  }

  /** The counter has been topped up or reset, so what this agent knew to be left is out of date. */
  private adjusted(counter: LocalCounter | undefined, isTotal: boolean): void {
    // Bytes from before a reset must not share a row with later ones.
    if (counter || isTotal) this.reporter.saveSoon();
    if (!counter) return;
    counter.endRow();
    counter.giveUpBalance();
    this.release(counter);
    if (counter.limited) this.ask(counter, false, 0);
  }

  /** The result is the batch that the release waits for. */
  private release(counter: LocalCounter): number {
    const { unit, uid } = counter;
    const { bytes, afterBatch } = counter.takeRelease();
    if (bytes > 0)
      this.routes
        .of(counter)
        .requests?.add({ type: 'release', unit, uid, bytes }, afterBatch, false);
    return afterBatch;
  }
}
