import type { Decision, Terms } from '../../rules/decision.js';
import { Calendar } from '../../shared/calendar.js';
import { CounterMap } from '../../shared/collections.js';
import { detached } from '../../shared/text/words.js';
import { TOTAL, type CounterKey } from '../../shared/uid.js';
import type { Reporter } from '../spool/reporter.js';
import { Credits } from './credits.js';
import { LocalCounter } from './local-counter.js';

/** Past this many counters, those without an open transfer leave memory early. */
export const MAX_LOCAL_COUNTERS = 150_000;
const SWEPT_A_TICK = 500;
const SAVED_PREFIX = 'left:';
/** This is shorter than a usage id is kept, so that these go first when checkpoints run out of room. */
const KEEP_SAVED_MS = 12 * 3_600_000;

/** A request draws on this counter of an account, beside those that the rules name. */
export interface Draw extends CounterKey {
  readonly terms: Terms;
}

export const NO_DRAWS: readonly Draw[] = [];

/** Only the table sees these fields. */
class Entry extends LocalCounter {
  pins = 0;
  usedAtSecond = 0;
  creditRecord = 0;
}

export interface CounterOwner {
  /** While the master is out of reach, a new counter starts from what was last saved of it. */
  isLinked(counter: CounterKey): boolean;
  /** This takes bytes that the fast path has spent out of the counter's balance. */
  count(counter: LocalCounter, down: number, up: number, charged: number): void;
  evicted(counter: LocalCounter): void;
}

/**
 * The table holds an agent's counters, and keeps two rules for everyone who uses them. A counter is
 * handed out only after the fast path's credit on it is settled, so its balance is always true. A
 * pinned counter stays in memory, and gets no credit.
 */
export class CounterTable {
  calendar = new Calendar('UTC');
  private readonly entries = new CounterMap<Entry>();
  private readonly credits: Credits<Entry>;
  /** The time of the last tick is exact enough to tell how long a counter has been idle. */
  private second = 0;

  constructor(
    private readonly reporter: Reporter,
    private readonly owner: CounterOwner,
  ) {
    this.credits = new Credits(reporter, (entry, down, up, charged) => {
      entry.usedAtSecond = this.second;
      owner.count(entry, down, up, charged);
    });
  }

  get size(): number {
    return this.entries.size;
  }

  get(unit: string, uid: string): LocalCounter | undefined {
    const entry = this.entries.get(unit, uid);
    return entry && this.handOut(entry);
  }

  all(): Iterable<LocalCounter> {
    this.credits.settleAll();
    return this.entries.values();
  }

  /** This returns the counters that a request draws on. They stay in memory until they are unpinned. */
  pin(
    { units }: Decision,
    uid: string,
    quarter: number,
    draws = NO_DRAWS,
  ): readonly LocalCounter[] {
    const counters: LocalCounter[] = [];
    for (const { unit, user, total } of units) {
      counters.push(this.pinOne(unit, uid, user, quarter));
      if (total.limited) counters.push(this.pinOne(unit, TOTAL, total, quarter));
    }
    for (const draw of draws) counters.push(this.pinOne(draw.unit, draw.uid, draw.terms, quarter));
    return counters;
  }

  pinAll(draws: readonly Draw[], quarter: number): readonly LocalCounter[] {
    return draws.map(({ unit, uid, terms }) => this.pinOne(unit, uid, terms, quarter));
  }

  /** With `giveCredit`, further whole requests may be charged on the fast path. */
  unpin(counters: readonly LocalCounter[], giveCredit = false): void {
    for (const entry of counters as readonly Entry[]) {
      entry.usedAtSecond = this.second;
      if (--entry.pins === 0 && giveCredit) this.credits.give(entry);
    }
  }

  spendCredit(
    decision: Decision,
    uid: string,
    draws: readonly Draw[],
    quarter: number,
    down: number,
    up: number,
  ): boolean {
    return this.credits.spend(decision, uid, draws, quarter, down, up);
  }

  endFastPath(): void {
    this.credits.settleAll();
  }

  /** What is left is saved, so that it bounds the allowance after a restart without the master. */
  save(counter: LocalCounter): void {
    const text = counter.save();
    if (text) this.reporter.setCheckpoint(keyOf(counter), text, KEEP_SAVED_MS);
  }

  /** Once the master is back, what was saved grows stale, because no answer or top-up reaches it. */
  dropSaved(): void {
    this.reporter.dropCheckpoints(SAVED_PREFIX);
  }

  /** Without a master, idle counters are saved and not evicted, as only they know what is left. */
  tick(nowMs: number): void {
    this.setTime(nowMs);
    const isIdle = (entry: Entry): boolean =>
      (this.second - entry.usedAtSecond) * 1000 > entry.idleMs;
    this.entries.sweep(SWEPT_A_TICK, (entry) => {
      const isLinked = this.owner.isLinked(entry);
      if (isLinked && !isIdle(entry)) return;
      // Settling the credit shows whether the fast path has used the counter meanwhile.
      this.credits.settle(entry);
      if (!isLinked) this.save(entry);
      else if (isIdle(entry)) this.evict(entry);
    });
  }

  setTime(nowMs: number): void {
    this.second = Math.floor(nowMs / 1000);
  }

  private handOut(entry: Entry): Entry {
    this.credits.settle(entry);
    entry.usedAtSecond = this.second;
    return entry;
  }

  private pinOne(unit: string, uid: string, terms: Terms, quarter: number): Entry {
    const entry = this.handOut(this.entries.get(unit, uid) ?? this.add(unit, uid, terms, quarter));
    entry.moveTo(quarter, this.calendar);
    entry.setTerms(terms);
    entry.pins++;
    return entry;
  }

  private add(unit: string, uid: string, terms: Terms, quarter: number): Entry {
    if (this.entries.size >= MAX_LOCAL_COUNTERS) this.entries.sweep(4, (one) => this.evict(one));
    const entry = new Entry(unit, detached(uid), terms, quarter);
    this.entries.add(entry);
    try {
      const saved =
        terms.limited && !this.owner.isLinked(entry) && this.reporter.getCheckpoint(keyOf(entry));
      if (saved) entry.restore(saved);
    } catch {
      // A failing disk must not fail the request. The reporter logs it at its next write.
    }
    return entry;
  }

  private evict(entry: Entry): void {
    if (entry.pins > 0 || entry.asking) return;
    this.credits.settle(entry);
    this.entries.delete(entry);
    this.owner.evicted(entry);
  }
}

function keyOf({ unit, uid }: LocalCounter): string {
  return SAVED_PREFIX + JSON.stringify([unit, uid]);
}
