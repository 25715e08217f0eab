import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Logger } from 'pino';
import type { RuleSet } from '../../rules/rule-set.js';
import { isAccountUnit } from '../../shared/accounts/counters.js';
import { quarterAt } from '../../shared/calendar.js';
import { getOrAdd } from '../../shared/collections.js';
import { TOTAL, type CounterKey } from '../../shared/uid.js';
import type { Report } from '../../shared/wire/fields.js';
import type { Ledger } from '../ledger/ledger.js';
import { traitsOf } from '../policy/rule-traits.js';
import { FIRST_COUNTER } from '../queries/counters.js';
import type { QueryRunner } from '../queries/query-runner.js';
import { levelsOf } from './levels.js';
import { logFault, runRounds } from './rounds.js';
import { notifiedPercent, type AlertStore, type Level } from './tables.js';

/** When this many counters wait to be compared, further ones are left to a sweep. */
const MAX_CHARGED_COUNTERS = 400_000;
const SWEPT_A_ROUND = 1000;
const COMPARED_A_TURN = 50;
const LEVELS_A_JOB = 1000;

/** The charged UIDs are kept by quarter and unit. */
type Charged = Map<number, Map<string, Set<string>>>;

/**
 * The watcher compares counters with their limits, for webhooks and shadow rules, on servers of
 * either role. A report only notes which counters it charged, and the comparing is done later in
 * short turns. A sweep of all counters covers what no report announces: a crash, new rules, a peer's
 * snapshot, a partition that has moved here.
 */
export class LimitWatcher {
  private charged: Charged = new Map();
  private chargedCount = 0;
  /** Levels stay in the order in which they were true, because the last one is stored. */
  private levels: Level[] = [];
  private sweptRules: RuleSet | undefined;
  private sweepFrom: CounterKey | undefined;
  private compared = 0;
  private readonly closing = new AbortController();

  constructor(
    private readonly ledger: Ledger,
    private readonly store: AlertStore,
    private readonly queries: QueryRunner,
    /** There are no thresholds without a webhook. */
    private readonly thresholds: readonly number[] | undefined,
    private readonly dropped: (events: number) => void,
    log: Logger,
  ) {
    ledger.on('report', (report) => this.noteCharged(report));
    // This can't wait, or the next report could hide that the counter was below a threshold.
    ledger.on('adjustment', (one) => {
      const isAmendment = one.type === 'reset' && one.amended;
      if (this.active && !isAmendment && !isAccountUnit(one.unit))
        this.levels.push(...this.levelsOf(one));
    });
    ledger.on('replaced', () => this.sweepAgain());
    ledger.on('gained', () => this.sweepAgain());
    const failed = (error: unknown): void => {
      logFault(log, 'cannot compare usage with limits', error);
      this.sweepAgain();
    };
    void runRounds(this.closing.signal, () => this.round(), failed);
  }

  close(): void {
    this.closing.abort();
  }

  private get active(): boolean {
    return this.thresholds !== undefined || traitsOf(this.ledger.rules).shadow;
  }

  private sweepAgain(): void {
    this.sweptRules = undefined;
  }

  private noteCharged(report: Report): void {
    if (!this.active) return;
    if (this.chargedCount >= MAX_CHARGED_COUNTERS) return this.sweepAgain();
    for (const { quarter, unit, uids } of report.usage) {
      if (isAccountUnit(unit)) continue;
      const units = getOrAdd(this.charged, quarter, () => new Map<string, Set<string>>());
      const users = getOrAdd(units, unit, () => new Set([TOTAL]));
      this.chargedCount -= users.size;
      for (const uid of uids) users.add(uid);
      this.chargedCount += users.size;
    }
  }

  private async round(): Promise<void> {
    await this.compareCharged();
    if (this.active) await this.sweep();
    await this.record();
  }

  private async compareCharged(): Promise<void> {
    const { charged } = this;
    this.charged = new Map();
    this.chargedCount = 0;
    for (const [quarter, units] of charged) {
      for (const [unit, uids] of units) {
        for (const uid of uids) {
          this.levels.push(...this.levelsOf({ unit, uid }, quarter).filter((one) => one.percent));
          if (++this.compared % COMPARED_A_TURN === 0) await this.yieldTurn();
        }
      }
    }
  }

  /** A sweep runs to its end before another starts, or constant reloads would starve the last UIDs. */
  private async sweep(): Promise<void> {
    const { ledger } = this;
    if (!this.sweepFrom) {
      if (this.sweptRules === ledger.rules) return;
      this.sweptRules = ledger.rules;
      this.sweepFrom = FIRST_COUNTER;
      await new Promise<void>((done) => ledger.journal.rollUp(done));
    }
    const { monthNumber } = ledger.windowsOf('*', TOTAL);
    const listing = { monthNumber, from: this.sweepFrom, count: SWEPT_A_ROUND };
    const { rows, next } = await this.queries.run('listCounters', listing);
    this.closing.signal.throwIfAborted();
    const matters = (level: Level): boolean =>
      level.percent > 0 || notifiedPercent(this.store.db, level) > 0;
    for (const name of rows) {
      this.levels.push(...this.levelsOf(name).filter(matters));
      if (++this.compared % COMPARED_A_TURN === 0) await this.yieldTurn();
    }
    this.sweepFrom = next;
  }

  private levelsOf(name: CounterKey, quarter?: number): Level[] {
    // Only a counter's own master knows its latest sums.
    if (!this.ledger.owned.hasCounter(name.unit, name.uid)) return [];
    const atMs = Date.now();
    const when = { quarter: quarter ?? quarterAt(atMs), atMs, thresholds: this.thresholds };
    return levelsOf(this.ledger, name, when);
  }

  private async yieldTurn(): Promise<void> {
    if (this.levels.length >= LEVELS_A_JOB) await this.record();
    await nextTurn(undefined, { signal: this.closing.signal });
  }

  private async record(): Promise<void> {
    const levels = this.levels.filter(({ unit, uid }) => this.ledger.owned.hasCounter(unit, uid));
    this.levels = [];
    if (levels.length === 0) return;
    const dropped = await new Promise<number>((done) =>
      // No event may tell of usage that a crash could still take back.
      this.ledger.journal.whenDurable(() => this.store.write('recordLevels', levels, done)),
    );
    this.dropped(dropped);
  }
}
