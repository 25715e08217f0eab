import { EventEmitter } from 'node:events';
import type { Terms } from '../../rules/decision.js';
import type { RuleSet } from '../../rules/rule-set.js';
import { ACCOUNT, isAccountUnit, PREPAID } from '../../shared/accounts/counters.js';
import {
  quarterAt,
  type Calendar,
  type EarlierZones,
  type Span,
  type Windows,
} from '../../shared/calendar.js';
import type { Clock } from '../../shared/clock.js';
import { CounterMap } from '../../shared/collections.js';
import { Failure } from '../../shared/failure.js';
import { PartitionSet } from '../../shared/partitions.js';
import { TOTAL, type CounterKey } from '../../shared/uid.js';
import { applyEntry, type Adjustment, type Entry, type Reset } from '../../shared/wire/entry.js';
import type { Report, UsageColumns } from '../../shared/wire/fields.js';
import type { LedgerRecord } from '../../shared/wire/records.js';
import { totalOf } from '../../shared/report-parts.js';
import { chargedBytes } from '../../shared/zone.js';
import { countAt, type CountHistory } from '../storage/settings.js';
import type { Staged } from '../storage/snapshot.js';
import type { Reads } from '../storage/store.js';
import { Accounts, carriedInto, type AccountChanges, type TermLimits } from './accounts.js';
import { Eraser } from './eraser.js';
import { CounterCache, type CachedCounter, type CurrentCounter } from './counter-cache.js';
import { sumsOf, NO_EXTRA, type CounterSums } from './sums.js';
import type { Journal } from './journal.js';
import { UsedNames } from './used-names.js';

interface LedgerEvents {
  /** A new entry has been applied. Then `report`, `adjustment` or `accounts` follows. */
  entry: [Entry];
  report: [Report];
  adjustment: [Adjustment];
  accounts: [AccountChanges];
  /** These changes are in the tables. */
  accountsStored: [AccountChanges];
  /** A report has touched a counter that is in memory. */
  charged: [CachedCounter];
  /** The usage of an erased account has been removed from the tables. */
  erased: [];
  /** Any counter may have changed. */
  replaced: [];
  /** This master has taken partitions from another. */
  gained: [];
}

/** The ledger reads counters from the journal and the tables, and caches those that are in use. */
export class Ledger extends EventEmitter<LedgerEvents> {
  readonly calendar: Calendar;
  readonly counters: CounterCache;
  readonly stored: Reads;
  readonly accounts: Accounts;
  readonly eraser: Eraser;
  /** These amended resets count already, and are not in the journal yet. */
  readonly amendments = new CounterMap<CounterKey & { resets: Reset[] }>();
  /** It is true while a report that has arrived may be only in a snapshot that is being merged. */
  incomplete = false;
  /** It is true while some entries count as applied, and are in neither the journal nor the tables. */
  merging = false;
  /** Reports and asks come only for these partitions. Other counters are read as the tables have them. */
  owned = PartitionSet.ALL;
  /** No adjustment of an owned counter is later than this, which spares most reports a read. */
  adjustedAtMs: number;
  readonly startedEmpty: boolean;
  private readonly counts: CountHistory;
  private movingCalendar = false;
  private readonly usedNames = new UsedNames();
  /** No later quarter has usage. It is ahead of the clock only when some clock is, or was, wrong. */
  private newestQuarter: number;
  /** A counter may have been read while it had usage in later quarters, up to this one. */
  private unseenThrough = 0;

  constructor(
    readonly journal: Journal,
    public rules: RuleSet,
    private readonly clock: Clock,
  ) {
    super();
    const stored = (this.stored = journal.store.read);
    this.calendar = stored.calendar();
    this.counts = stored.counts();
    this.accounts = new Accounts(stored);
    this.eraser = new Eraser(journal, clock, () => {
      this.readAllAgain();
      this.emit('erased');
    });
    this.counters = new CounterCache(this.calendar);
    this.newestQuarter = stored.newestQuarter();
    this.adjustedAtMs = stored.newestAdjustmentMs();
    this.startedEmpty = this.newestQuarter === 0;
    this.loadStoredNames();
  }

  /** An entry counts once, however often it is applied. */
  apply(entry: Entry): void {
    // `count` goes into the journal with the bytes, so that every server charges the same.
    if (entry.type === 'report') {
      for (const usage of entry.usage) usage.count ??= countAt(this.counts, usage.quarter);
    }
    if (!this.journal.add(entry)) return void (this.incomplete ||= this.merging);
    applyEntry(entry, {
      report: (report) => {
        // Listeners may read a counter afresh, so they are told only once the whole report is in.
        const touched: CachedCounter[] = [];
        for (const usage of report.usage) this.charge(usage, touched);
        this.emit('entry', entry);
        this.emit('report', report);
        this.stored.counters.together(() =>
          touched.forEach((counter) => this.emit('charged', counter)),
        );
      },
      adjustment: (adjustment) => {
        this.adjustedAtMs = Math.max(this.adjustedAtMs, adjustment.atMs);
        this.usedNames.add(adjustment.unit, adjustment.uid);
        this.counters.get(adjustment.unit, adjustment.uid)?.forgetSums();
        this.emit('entry', entry);
        this.emit('adjustment', adjustment);
      },
      records: ({ records }) => {
        this.emit('entry', entry);
        this.applyRecords(records);
      },
    });
  }

  /** These records come from a snapshot, and so are in no entry. */
  mergeRecords(records: LedgerRecord[]): void {
    this.journal.write('saveRecords', records);
    this.applyRecords(records);
  }

  /** Other masters write to the tables too, so the filter of used names is of no more use. */
  setOwned(owned: PartitionSet): void {
    const kept = this.owned;
    this.owned = owned;
    this.usedNames.invalidate();
    for (const counter of this.counters.values()) {
      if (!kept.hasCounter(counter.unit, counter.uid)) counter.forgetSums();
    }
    if (owned.without(kept).size > 0) this.emit('gained');
  }

  /** This reads what other masters have written for the partitions that this one is about to take. */
  catchUp(): void {
    this.journal.reloadApplied();
    this.newestQuarter = Math.max(this.newestQuarter, this.stored.newestQuarter());
    this.adjustedAtMs = Math.max(this.adjustedAtMs, this.stored.newestAdjustmentMs());
  }

  /** This runs `work`, in which these counters are about to be read, perhaps with others. */
  reading(keys: () => readonly CounterKey[], work: () => void): void {
    const reader = this.stored.counters;
    reader.together(() => {
      if (reader.readsInBatches) {
        const unread = keys().filter(
          ({ unit, uid }) => !isAccountUnit(unit) && !this.counters.get(unit, uid)?.windows,
        );
        try {
          reader.preload(
            unread.map(({ unit, uid }) => ({ unit, uid, windows: this.windowsOf(unit, uid) })),
          );
        } catch (error) {
          // Each read in `work` fails by itself, where its caller knows what to do about it.
          if (!(error instanceof Failure)) throw error;
        }
      }
      work();
    });
  }

  /** These records have changed in the tables, through another master or an import. */
  changedElsewhere(changes: AccountChanges): void {
    this.accounts.forget(changes);
    if (changes.all) this.readAllAgain();
    this.accountsChanged(changes);
    this.emit('accountsStored', changes);
  }

  nowMs(): number {
    return this.clock.wallMs();
  }

  termsOf(unit: string, uid: string): Terms {
    if (!isAccountUnit(unit)) return this.rules.termsOf(unit, uid);
    return this.accounts.limitsOf(uid)[unit === ACCOUNT ? 'renewing' : 'prepaid'];
  }

  /** This brings a counter into memory, without reading the database. */
  open(unit: string, uid: string): CachedCounter {
    const { idleMs } = this.termsOf(unit, uid);
    return this.counters.open(unit, uid, this.clock.monotonicMs() + idleMs);
  }

  refresh(counter: CachedCounter): CurrentCounter {
    const { unit, uid } = counter;
    const { resetDay, cycle } = (counter.terms = this.termsOf(unit, uid));
    const quarter = quarterAt(this.clock.wallMs());
    const known = this.advance(counter, quarter);
    if (
      known?.quarter.start !== quarter ||
      (cycle ? known.cycle !== cycle : known.cycle || known.resetDay !== resetDay)
    ) {
      const windows = this.calendar.windowsAt(quarter, resetDay, cycle);
      counter.setSums(windows, this.read(unit, uid, windows));
      if (this.newestQuarter > quarter) this.unseenThrough = this.newestQuarter;
    }
    return counter as CurrentCounter;
  }

  windowsOf(unit: string, uid: string): Windows {
    const { resetDay, cycle } = this.termsOf(unit, uid);
    return this.calendar.windowsAt(quarterAt(this.clock.wallMs()), resetDay, cycle);
  }

  /** The result includes every entry so far, and the counter is not brought into the cache. */
  read(unit: string, uid: string, windows: Windows): CounterSums {
    if (isAccountUnit(unit))
      return this.readAccount(unit, uid, windows, this.accounts.limitsOf(uid));
    if (!this.usedNames.mayHave(unit, uid, windows.month.start)) {
      const none = { month: 0, day: 0, quarter: 0 };
      return { charged: none, used: none, extra: NO_EXTRA, revisedAtMs: 0 };
    }
    const [month, day, quarter, rolledUp, adjusted] = this.stored.counters.read(unit, uid, windows);
    const pending = (span: Span): number => this.pendingBytes(unit, uid, span, rolledUp);
    // Most counters have nothing that waits for a rollup, and the month's sum shows that.
    const waiting = pending(windows.month);
    const charged = {
      month: month + waiting,
      day: day + (waiting && pending(windows.day)),
      quarter: quarter + (waiting && pending(windows.quarter)),
    };
    const adjustments = this.adjustmentsOf(unit, uid, windows.month.start, adjusted === 1);
    return sumsOf(charged, adjustments, windows, (reset) =>
      this.chargedSince(reset, windows.resetDay),
    );
  }

  /** Nothing resets an account's counter, as a renewal gives it a new one. */
  readAccount(unit: string, counter: string, windows: Windows, term: TermLimits): CounterSums {
    const [month, day, quarter, rolledUp] = this.stored.counters.readAccount(counter, windows);
    const pending = (span: Span): number => this.pendingBytes(ACCOUNT, counter, span, rolledUp);
    const carried = carriedInto(unit, windows.month, term);
    const charged = {
      month: month + pending(windows.month) + carried.bytes,
      day: day + pending(windows.day),
      quarter: quarter + pending(windows.quarter),
    };
    const topups = this.adjustmentsOf(unit, counter, windows.month.start);
    const sums = sumsOf(charged, topups, windows, () => ({ sameDay: Infinity, laterDays: 0 }));
    if (carried.extra === 0) return sums;
    return { ...sums, extra: { ...sums.extra, month: sums.extra.month + carried.extra } };
  }

  /** The result may include adjustments from before `fromQuarter`, and may list some twice. */
  adjustmentsOf(unit: string, uid: string, fromQuarter: number, anyStored = true): Adjustment[] {
    const found = anyStored ? this.stored.adjustments(unit, uid, fromQuarter) : [];
    for (const rollup of this.journal.pending) found.push(...rollup.adjustmentsOf(unit, uid));
    found.push(...(this.amendments.get(unit, uid)?.resets ?? []));
    return found;
  }

  findAdjustment(id: string): Adjustment | undefined {
    const { pending } = this.journal;
    return (
      this.stored.adjustment(id) ??
      pending.flatMap((rollup) => [...rollup.adjustments()]).find((one) => one.id === id)
    );
  }

  /** This takes on another server's record of earlier time zones, so that both give the same history. */
  adoptEarlierZones(earlierZones: EarlierZones): void {
    const { calendar } = this;
    if (this.movingCalendar) return;
    this.movingCalendar = true;
    this.journal.write('setCalendar', { timezone: calendar.timezone, earlierZones }, () => {
      this.movingCalendar = false;
      calendar.setEarlierZones(earlierZones);
      this.readAllAgain();
    });
  }

  /** The caller must let one merge end before it starts another. */
  mergeStaged(staged: Staged, done: () => void): void {
    const { journal } = this;
    // From here on the snapshot's entries are duplicates, whose acknowledgements wait for the
    // merge.
    journal.applied.merge(staged.runs, staged.horizon);
    this.merging = true;
    this.usedNames.invalidate();
    journal.rollUp();
    journal.write('installStaged', staged, () => {
      this.merging = this.incomplete = false;
      this.newestQuarter = Math.max(this.newestQuarter, this.stored.newestQuarter());
      this.loadStoredNames();
      this.readAllAgain();
      done();
    });
  }

  tick(): void {
    this.journal.tick();
    this.usedNames.tick();
    this.eraser.tick();
    this.counters.sweep(this.clock.monotonicMs());
  }

  private applyRecords(records: readonly LedgerRecord[]): void {
    const { changes, stored } = this.accounts.apply(records);
    this.journal.whenDurable(() => {
      stored();
      this.emit('accountsStored', changes);
    });
    if (changes.erased) this.eraser.start();
    this.accountsChanged(changes);
  }

  private accountsChanged(changes: AccountChanges): void {
    for (const id of changes.counters) {
      for (const unit of [ACCOUNT, PREPAID]) this.counters.get(unit, id)?.forgetSums();
    }
    this.emit('accounts', changes);
  }

  private readAllAgain(): void {
    this.counters.forgetSums();
    this.emit('replaced');
  }

  private pendingBytes(unit: string, uid: string, span: Span, rolledUp: number): number {
    let bytes = 0;
    for (const rollup of this.journal.pending) {
      if (rollup.through > rolledUp) bytes += rollup.chargedIn(span, unit, uid);
    }
    return bytes;
  }

  /** The sums go by when the bytes moved, so they hold even if the counter's windows have changed. */
  private chargedSince(
    { unit, uid, atMs, forgiven }: Reset,
    resetDay: number,
  ): { sameDay: number; laterDays: number } {
    const then = this.calendar.windowsAt(quarterAt(atMs), resetDay);
    const stored = this.stored.counters.readAround(unit, uid, then);
    const pending = (start: number, end: number): number =>
      this.pendingBytes(unit, uid, { start, end }, stored.rolledUp);
    const quartersArePruned = stored.quartersOfDay < stored.day;
    const sameDay = quartersArePruned
      ? stored.day + pending(then.day.start, then.day.end) - forgiven.day
      : stored.restOfDay + pending(then.quarter.start, then.day.end) - forgiven.quarter;
    return {
      sameDay: Math.max(0, sameDay),
      laterDays: stored.laterDays + pending(then.day.end, then.month.end),
    };
  }

  /** The names are loaded from last month on, as a month with a `reset_day` may have begun then. */
  private loadStoredNames(): void {
    const { calendar } = this;
    const now = calendar.windowsAt(quarterAt(this.clock.wallMs()));
    const { month, monthNumber } = calendar.windowsAt(now.month.start - 1);
    this.usedNames.load(() => this.stored.names(monthNumber), month.start);
  }

  /**
   * This brings a counter that is behind up to a quarter, and returns its windows. Where it can, it
   * does so from memory, as all counters need it at the same moment.
   */
  private advance(counter: CachedCounter, quarter: number): Windows | undefined {
    const { windows } = counter;
    if (!windows || windows.quarter.start >= quarter) return windows;
    if (windows.quarter.start < this.unseenThrough || counter.extra !== NO_EXTRA) {
      counter.forgetSums();
    } else
      counter.moveTo(windows, this.calendar.windowsAt(quarter, windows.resetDay, windows.cycle));
    return counter.windows;
  }

  private charge(columns: UsageColumns, touched: CachedCounter[]): void {
    const { quarter, unit, count, uids, down, up, charged } = columns;
    this.newestQuarter = Math.max(this.newestQuarter, quarter);
    const add = (uid: string, bytes: number, of = unit): void => {
      this.usedNames.add(of, uid);
      const counter = this.counters.get(of, uid);
      if (!counter) return;
      touched.push(counter);
      this.advance(counter, quarter);
      counter.charge(quarter, bytes);
    };
    if (unit === ACCOUNT) {
      return uids.forEach((id, i) => {
        for (const each of [ACCOUNT, PREPAID]) add(id, charged?.[i] ?? 0, each);
      });
    }
    uids.forEach((uid, i) => add(uid, chargedBytes(count!, down[i]!, up[i]!)));
    const total = totalOf(columns);
    if (total) add(TOTAL, chargedBytes(count!, ...total));
  }
}
