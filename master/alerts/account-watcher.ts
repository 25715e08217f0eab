import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Logger } from 'pino';
import { ACCOUNT, accountIdOf, counterId, isAccountUnit } from '../../shared/accounts/counters.js';
import { getOrAdd } from '../../shared/collections.js';
import type { WebhookConfig } from '../../shared/config/types.js';
import type { Report } from '../../shared/wire/fields.js';
import { ownStanding } from '../ledger/account-standing.js';
import type { AccountChanges } from '../ledger/accounts.js';
import type { Ledger } from '../ledger/ledger.js';
import type { Interval } from '../queries/account-watch.js';
import type { QueryRunner } from '../queries/query-runner.js';
import {
  bytesToNextThreshold,
  eventsOf,
  EXPIRED_NOTICE_MS,
  spentUntilMs,
  type Notified,
  type Reading,
} from './account-levels.js';
import { storedLevelOf, type AccountLevel } from './account-tables.js';
import { logFault, runRounds } from './rounds.js';
import type { AlertStore } from './tables.js';

/** A round compares accounts for this long, in turns that each hold up a grant for this long. */
const WORK_MS = { round: 25, turn: 1 };
/** When this many accounts wait to be compared, further ones are left to a sweep. */
const MAX_DUE_ACCOUNTS = 50_000;
/** When this many accounts have a margin, the half that was compared first is forgotten. */
const MAX_MARGINS = 250_000;
/** A change of more accounts than this, such as an import, is left to a sweep. */
const MAX_CHANGED_AT_ONCE = 50;
const SWEPT_A_ROUND = 5000;
const EXPIRIES_EVERY_MS = 500;

/**
 * The watcher compares accounts with their limits and end dates, for webhooks and for the list's
 * filter by state, on servers of either role. Most reports cost it one subtraction from the account's
 * margin. A sweep covers what nothing announces: a crash, a changed plan, a peer's snapshot.
 */
export class AccountWatcher {
  private readonly due = new Set<string>();
  /** These accounts were found by a sweep, and wait until no other is due. */
  private readonly swept = new Set<string>();
  /** An account can be charged less than its margin without reaching a threshold. */
  private readonly margins = new Map<string, number>();
  /** These were taken at a top-up, as the next report could hide that a threshold was left. */
  private readonly readings = new Map<string, Reading[]>();
  private readonly thresholds: readonly number[];
  private sweepWanted = true;
  private sweepFrom: number | undefined;
  private expiriesThroughMs = Date.now();
  private readonly closing = new AbortController();

  constructor(
    private readonly ledger: Ledger,
    private readonly store: AlertStore,
    private readonly queries: QueryRunner,
    private readonly webhook: WebhookConfig | undefined,
    private readonly dropped: (events: number) => void,
    log: Logger,
  ) {
    this.thresholds = [...(webhook?.thresholds ?? []), 100];
    ledger.on('report', (report) => this.noteCharged(report));
    ledger.on('accounts', (changes) => this.noteChanged(changes));
    ledger.on(
      'adjustment',
      ({ unit, uid }) => isAccountUnit(unit) && this.noteAdjusted(accountIdOf(uid)),
    );
    ledger.on('replaced', () => this.sweepAgain());
    ledger.on('gained', () => this.sweepAgain());
    const failed = (error: unknown): void => {
      logFault(log, 'cannot compare accounts with their limits', error);
      this.sweepAgain();
    };
    void runRounds(this.closing.signal, () => this.round(), failed);
  }

  close(): void {
    this.closing.abort();
  }

  private sweepAgain(): void {
    this.sweepWanted = true;
    this.margins.clear();
  }

  /** Among many masters, only an account's own master knows its latest sums. */
  private owns(id: string): boolean {
    return this.ledger.owned.hasCounter(ACCOUNT, counterId(id, ''));
  }

  private makeDue(id: string): void {
    if (!this.owns(id)) return;
    this.margins.delete(id);
    if (this.due.size < MAX_DUE_ACCOUNTS) this.due.add(id);
    else if (!this.due.has(id)) this.sweepWanted = true;
  }

  private noteCharged({ usage }: Report): void {
    for (const { unit, uids, charged } of usage) {
      if (unit !== ACCOUNT) continue;
      uids.forEach((counter, i) => {
        const id = accountIdOf(counter);
        const margin = (this.margins.get(id) ?? 0) - (charged?.[i] ?? 0);
        if (margin > 0) this.margins.set(id, margin);
        else this.makeDue(id);
      });
    }
  }

  private noteChanged({ all, ids, plans }: AccountChanges): void {
    if (all || plans.length > 0 || ids.length > MAX_CHANGED_AT_ONCE) return this.sweepAgain();
    for (const id of ids) this.makeDue(id);
  }

  private noteAdjusted(id: string): void {
    this.makeDue(id);
    const reading = this.webhook && this.due.has(id) && this.read(id);
    if (reading) getOrAdd(this.readings, id, () => []).push(reading);
  }

  private async round(): Promise<void> {
    if (!this.ledger.accounts.inUse) return;
    await this.noteExpiries();
    if (this.swept.size < SWEPT_A_ROUND) await this.sweep();
    const levels = (await this.compareSome()).filter(({ id }) => this.owns(id));
    if (levels.length === 0) return;
    // The next round reads what this one stores. No event may tell of what a crash could take back.
    const dropped = await new Promise<number>((done) =>
      this.ledger.journal.whenDurable(() => this.store.write('recordAccountLevels', levels, done)),
    );
    this.dropped(dropped);
  }

  private async noteExpiries(): Promise<void> {
    const [lastMs, nowMs] = [this.expiriesThroughMs, Date.now()];
    if (!this.webhook || Math.abs(nowMs - lastMs) < EXPIRIES_EVERY_MS) return;
    const noticesMs = [...this.webhook.expiryNoticesMs, 0];
    const intervals = noticesMs.map((ms): Interval => [lastMs + ms, nowMs + ms]);
    // An account that is not in the tables yet would be missed.
    await new Promise<void>((done) => this.ledger.journal.whenDurable(done));
    const ids = await this.queries.run('listExpiring', { intervals, count: SWEPT_A_ROUND });
    this.expiriesThroughMs = nowMs;
    if (ids.length >= SWEPT_A_ROUND) this.sweepWanted = true;
    else for (const id of ids) this.makeDue(id);
  }

  /** A sweep runs to its end before another starts, or constant changes would starve the last rows. */
  private async sweep(): Promise<void> {
    if (this.sweepFrom === undefined) {
      if (!this.sweepWanted) return;
      this.sweepWanted = false;
      this.sweepFrom = 0;
      await new Promise<void>((done) => this.ledger.journal.rollUp(done));
    }
    const nowMs = Date.now();
    const { ids, next } = await this.queries.run('sweepAccounts', {
      afterRow: this.sweepFrom,
      rows: SWEPT_A_ROUND,
      percent: this.thresholds[0]!,
      expiring: this.webhook
        ? [nowMs - EXPIRED_NOTICE_MS, nowMs + (this.webhook.expiryNoticesMs[0] ?? 0)]
        : [0, 0],
    });
    for (const id of ids) if (this.owns(id)) this.swept.add(id);
    this.sweepFrom = next;
  }

  /** Each account is compared at most once, as what is found is stored only afterwards. */
  private async compareSome(): Promise<AccountLevel[]> {
    const { signal } = this.closing;
    signal.throwIfAborted();
    const levels: AccountLevel[] = [];
    const compared = new Set<string>();
    let [turns, turnStartMs] = [0, performance.now()];
    for (const queue of [this.due, this.swept]) {
      for (const id of queue) {
        if (compared.has(id)) continue;
        compared.add(id);
        queue.delete(id);
        const level = this.compare(id);
        if (level) levels.push(level);
        if (performance.now() - turnStartMs < WORK_MS.turn) continue;
        if (++turns * WORK_MS.turn >= WORK_MS.round) return levels;
        await nextTurn(undefined, { signal });
        turnStartMs = performance.now();
      }
    }
    return levels;
  }

  /** The result is undefined where the tables are right already. */
  private compare(id: string): AccountLevel | undefined {
    const { webhook, store } = this;
    const earlier = this.readings.get(id) ?? [];
    this.readings.delete(id);
    const reading = this.read(id);
    if (!reading) return undefined;
    if (this.margins.size >= MAX_MARGINS) this.dropOlderMargins();
    this.margins.set(id, bytesToNextThreshold(reading, this.thresholds));

    const stored = storedLevelOf(store.db, id);
    const told = JSON.parse(stored.notified ?? '{}') as Notified;
    const events = webhook
      ? [...earlier, reading].flatMap((one) => eventsOf(one, told, webhook))
      : [];
    const notified = Object.keys(told).length > 0 ? JSON.stringify(told) : null;
    const ownSpentUntilMs = spentUntilMs(reading);
    const { pool } = reading.account;
    const poolMs = pool ? storedLevelOf(store.db, pool).ownSpentUntilMs : 0;
    const isStored =
      stored.notified === notified &&
      stored.ownSpentUntilMs === ownSpentUntilMs &&
      stored.spentUntilMs === Math.max(ownSpentUntilMs, poolMs);
    return isStored && events.length === 0 ? undefined : { id, ownSpentUntilMs, notified, events };
  }

  /** Of many masters, only the account's own has its latest usage, so the others leave it alone. */
  private read(id: string): Reading | undefined {
    if (!this.owns(id)) return undefined;
    const [account, atMs] = [this.ledger.accounts.byId(id), Date.now()];
    return account && { account, standing: ownStanding(this.ledger, account, atMs), atMs };
  }

  private dropOlderMargins(): void {
    for (const id of this.margins.keys()) {
      if (this.margins.size <= MAX_MARGINS / 2) return;
      this.margins.delete(id);
    }
  }
}
