import { setImmediate as nextTurn, setTimeout as pause } from 'node:timers/promises';
import type { Logger } from 'pino';
import type { RuleSet } from '../../rules/rule-set.js';
import { quarterAt } from '../../shared/calendar.js';
import { getOrAdd } from '../../shared/collections.js';
import { TOTAL, type CounterKey } from '../../shared/uid.js';
import type { Report } from '../../shared/wire/fields.js';
import type { Ledger } from '../ledger/ledger.js';
import { traitsOf } from '../policy/rule-traits.js';
import { FIRST_COUNTER } from '../queries/counters.js';
import type { QueryRunner } from '../queries/query-runner.js';
import { levelsOf } from './levels.js';
import { notifiedPercent, type AlertStore, type Level } from './tables.js';

const ROUND_MS = 100;
const AFTER_FAULT_MS = 10_000;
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
 * snapshot.
 */
export class LimitWatcher {
  dropped = 0;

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
    private readonly hasWebhook: boolean,
    private readonly log: Logger,
  ) {
    ledger.on('report', (report) => this.noteCharged(report));
    // This can't wait, or the next report could hide that the counter was below a threshold.
    ledger.on('adjustment', (one) => {
      const isAmendment = one.type === 'reset' && one.amended;
      if (this.active && !isAmendment) this.levels.push(...this.levelsOf(one));
    });
    ledger.on('replaced', () => this.sweepAgain());
    void this.run();
  }

  close(): void {
    this.closing.abort();
  }

  private get active(): boolean {
    return this.hasWebhook || traitsOf(this.ledger.rules).shadow;
  }

  private sweepAgain(): void {
    this.sweptRules = undefined;
  }

  private noteCharged(report: Report): void {
    if (!this.active) return;
    if (this.chargedCount >= MAX_CHARGED_COUNTERS) return this.sweepAgain();
    for (const { quarter, unit, uids } of report.usage) {
      const units = getOrAdd(this.charged, quarter, () => new Map<string, Set<string>>());
      const users = getOrAdd(units, unit, () => new Set([TOTAL]));
      this.chargedCount -= users.size;
      for (const uid of uids) users.add(uid);
      this.chargedCount += users.size;
    }
  }

  /** The loop ends only on `close`, and never rejects. */
  private async run(): Promise<void> {
    const { signal } = this.closing;
    while (!signal.aborted) {
      try {
        await pause(ROUND_MS, undefined, { signal });
        await this.compareCharged();
        if (this.active) await this.sweep();
        await this.record();
      } catch (error) {
        if (signal.aborted) return;
        this.log.error({ err: error }, 'cannot compare usage with limits');
        this.sweepAgain();
        await pause(AFTER_FAULT_MS, undefined, { signal }).catch(() => {});
      }
    }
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
    const atMs = Date.now();
    const when = { quarter: quarter ?? quarterAt(atMs), atMs, enforced: this.hasWebhook };
    return levelsOf(this.ledger, name, when);
  }

  private async yieldTurn(): Promise<void> {
    if (this.levels.length >= LEVELS_A_JOB) await this.record();
    await nextTurn(undefined, { signal: this.closing.signal });
  }

  private async record(): Promise<void> {
    const { levels } = this;
    if (levels.length === 0) return;
    this.levels = [];
    const dropped = await new Promise<number>((done) =>
      // No event may tell of usage that a crash could still take back.
      this.ledger.journal.whenDurable(() => this.store.write('recordLevels', levels, done)),
    );
    if (dropped > 0 && this.dropped === 0) {
      this.log.error('the webhook outbox is full, and its oldest events are being dropped');
    }
    this.dropped += dropped;
  }
}
