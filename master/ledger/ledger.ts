import { EventEmitter } from 'node:events';
import type { RuleSet } from '../../rules/rule-set.js';
import {
  quarterAt,
  type Calendar,
  type EarlierZones,
  type Span,
  type Windows,
} from '../../shared/calendar.js';
import type { Clock } from '../../shared/clock.js';
import { TOTAL } from '../../shared/uid.js';
import type { Adjustment, Entry, Reset } from '../../shared/wire/entry.js';
import type { UsageColumns } from '../../shared/wire/fields.js';
import { chargedBytes } from '../../shared/zone.js';
import {
  CounterReader,
  findAdjustment,
  newestQuarter,
  readAdjustments,
  storedNames,
} from '../store/counter-queries.js';
import { countAt, readCalendar, readCounts, type CountHistory } from '../store/settings.js';
import type { Staged } from '../store/snapshot.js';
import type { Account, CurrentAccount } from './account.js';
import { Accounts } from './accounts.js';
import { balanceOf, NO_EXTRA, type Balance } from './balance.js';
import type { Journal } from './journal.js';
import { UsedNames } from './used-names.js';

interface LedgerEvents {
  /** A new entry has been applied. */
  entry: [Entry];
  /** A report has touched an account that is in memory. */
  charged: [Account];
  /** Any counter may have changed. */
  replaced: [];
}

/** The counters: read from the journal and the tables, and cached while they are in use. */
export class Ledger extends EventEmitter<LedgerEvents> {
  readonly calendar: Calendar;
  readonly accounts: Accounts;
  readonly stored: CounterReader;
  /** True while a report that has arrived may be only in a snapshot that is still being merged. */
  incomplete = false;
  /** True while some entries count as applied, and are in neither the journal nor the tables. */
  merging = false;
  /** True if it had no usage when this server started. */
  readonly startedEmpty: boolean;
  private readonly counts: CountHistory;
  private movingCalendar = false;
  private readonly usedNames = new UsedNames();
  /** The latest with any usage. It is ahead of the clock only when some clock is, or was, wrong. */
  private newestQuarter: number;
  /** An account may have been read while it had usage in later quarters, up to this one. */
  private unseenThrough = 0;

  constructor(
    readonly journal: Journal,
    public rules: RuleSet,
    private readonly clock: Clock,
  ) {
    super();
    const { db } = journal.store;
    this.calendar = readCalendar(db);
    this.counts = readCounts(db);
    this.accounts = new Accounts(this.calendar);
    this.newestQuarter = newestQuarter(db);
    this.startedEmpty = this.newestQuarter === 0;
    this.stored = new CounterReader(db);
    this.learnStoredNames();
  }

  /** Counts an entry, unless it has been counted. */
  apply(entry: Entry): void {
    // The price goes into the journal with the bytes, so that every server charges the same.
    if (entry.type === 'report') {
      for (const usage of entry.usage) usage.count ??= countAt(this.counts, usage.quarter);
    }
    if (!this.journal.add(entry)) return void (this.incomplete ||= this.merging);
    if (entry.type === 'report') {
      // Listeners may read an account afresh, so they hear only once the whole report is in.
      const touched: Account[] = [];
      for (const usage of entry.usage) this.charge(usage, touched);
      this.stored.together(() => {
        for (const account of touched) this.emit('charged', account);
      });
    } else {
      this.usedNames.add(entry.unit, entry.uid);
      this.accounts.get(entry.unit, entry.uid)?.forgetSums();
    }
    this.emit('entry', entry);
  }

  /** The account, without reading the database. It stays in memory while it has holdings. */
  open(unit: string, uid: string): Account {
    const { idleMs } = this.rules.termsOf(unit, uid);
    return this.accounts.open(unit, uid, this.clock.monotonicMs() + idleMs);
  }

  refresh(account: Account): CurrentAccount {
    const { unit, uid } = account;
    const { resetDay } = (account.terms = this.rules.termsOf(unit, uid));
    const quarter = quarterAt(this.clock.wallMs());
    const known = this.advance(account, quarter);
    if (known?.quarter.start !== quarter || known.resetDay !== resetDay) {
      const windows = this.calendar.windowsAt(quarter, resetDay);
      account.setSums(windows, this.read(unit, uid, windows));
      if (this.newestQuarter > quarter) this.unseenThrough = this.newestQuarter;
    }
    return account as CurrentAccount;
  }

  /** The windows that a counter is in now. */
  windowsOf(unit: string, uid: string): Windows {
    const { resetDay } = this.rules.termsOf(unit, uid);
    return this.calendar.windowsAt(quarterAt(this.clock.wallMs()), resetDay);
  }

  /** A counter with every entry so far, without bringing it into memory. */
  read(unit: string, uid: string, windows: Windows): Balance {
    if (!this.usedNames.mayHave(unit, uid, windows.month.start)) {
      const none = { month: 0, day: 0, quarter: 0 };
      return { charged: none, used: none, extra: NO_EXTRA, revisedAtMs: 0 };
    }
    const [month, day, quarter, folded, adjusted] = this.stored.read(unit, uid, windows);
    const unfolded = (span: Span): number => this.unfoldedBytes(unit, uid, span, folded);
    // Most counters have nothing that waits for a fold, and the month's sum shows that.
    const waiting = unfolded(windows.month);
    const charged = {
      month: month + waiting,
      day: day + (waiting && unfolded(windows.day)),
      quarter: quarter + (waiting && unfolded(windows.quarter)),
    };
    const adjustments = this.adjustmentsOf(unit, uid, windows.month.start, adjusted === 1);
    return balanceOf(charged, adjustments, windows, (reset) =>
      this.chargedSince(reset, windows.resetDay),
    );
  }

  /** A counter's adjustments from a quarter on. Some may be older, and some listed twice. */
  adjustmentsOf(unit: string, uid: string, fromQuarter: number, anyStored = true): Adjustment[] {
    const found = anyStored ? readAdjustments(this.journal.store.db, unit, uid, fromQuarter) : [];
    for (const { adjustments } of this.journal.unfolded) {
      for (const one of adjustments) if (one.uid === uid && one.unit === unit) found.push(one);
    }
    return found;
  }

  findAdjustment(id: string): Adjustment | undefined {
    const { store, unfolded } = this.journal;
    return (
      findAdjustment(store.db, id) ??
      unfolded.flatMap(({ adjustments }) => adjustments).find((one) => one.id === id)
    );
  }

  /** Takes on another server's record of earlier time zones, so that both give the same history. */
  adoptEarlierZones(earlierZones: EarlierZones): void {
    const { calendar } = this;
    if (this.movingCalendar) return;
    this.movingCalendar = true;
    this.journal.write('setCalendar', { timezone: calendar.timezone, earlierZones }, () => {
      this.movingCalendar = false;
      calendar.setEarlierZones(earlierZones);
      this.accounts.forgetSums();
      this.emit('replaced');
    });
  }

  /** Takes in the staged snapshot. One merge runs at a time. */
  mergeStaged(staged: Staged, done: () => void): void {
    const { journal } = this;
    // From here on its entries are duplicates, and their acknowledgements queue behind the merge.
    journal.applied.merge(staged.runs, staged.horizon);
    this.merging = true;
    this.usedNames.doubt();
    journal.fold();
    journal.write('installStaged', staged, () => {
      this.merging = this.incomplete = false;
      this.newestQuarter = Math.max(this.newestQuarter, newestQuarter(journal.store.db));
      this.accounts.forgetSums();
      this.learnStoredNames();
      this.emit('replaced');
      done();
    });
  }

  tick(): void {
    this.journal.tick();
    this.usedNames.tick();
    this.accounts.sweep(this.clock.monotonicMs());
  }

  /** The bytes in a span that are in the journal after the position `folded`. */
  private unfoldedBytes(unit: string, uid: string, span: Span, folded: number): number {
    let bytes = 0;
    for (const stretch of this.journal.unfolded) {
      if (stretch.through > folded) bytes += stretch.chargedIn(span, unit, uid);
    }
    return bytes;
  }

  /** It goes by when bytes moved, and so holds for whichever windows the counter has by now. */
  private chargedSince(
    { unit, uid, atMs, forgiven }: Reset,
    resetDay: number,
  ): { sameDay: number; laterDays: number } {
    const then = this.calendar.windowsAt(quarterAt(atMs), resetDay);
    const stored = this.stored.readAround(unit, uid, then);
    const unfolded = (start: number, end: number): number =>
      this.unfoldedBytes(unit, uid, { start, end }, stored.folded);
    const quartersArePruned = stored.quartersOfDay < stored.day;
    const sameDay = quartersArePruned
      ? stored.day + unfolded(then.day.start, then.day.end) - forgiven.day
      : stored.restOfDay + unfolded(then.quarter.start, then.day.end) - forgiven.quarter;
    return {
      sameDay: Math.max(0, sameDay),
      laterDays: stored.laterDays + unfolded(then.day.end, then.month.end),
    };
  }

  /** From last month on, where a month with a `reset_day` may have begun. */
  private learnStoredNames(): void {
    const { calendar } = this;
    const now = calendar.windowsAt(quarterAt(this.clock.wallMs()));
    const { month, monthNumber } = calendar.windowsAt(now.month.start - 1);
    this.usedNames.learn(() => storedNames(this.journal.store.db, monthNumber), month.start);
  }

  /**
   * Brings an account that is behind up to a quarter, and gives its windows. Where it can, it does
   * so from memory, as all accounts need it at the same moment.
   */
  private advance(account: Account, quarter: number): Windows | undefined {
    const { windows } = account;
    if (!windows || windows.quarter.start >= quarter) return windows;
    if (windows.quarter.start < this.unseenThrough || account.extra !== NO_EXTRA) {
      account.forgetSums();
    } else account.turn(windows, this.calendar.windowsAt(quarter, windows.resetDay));
    return account.windows;
  }

  private charge({ quarter, unit, count, uids, down, up }: UsageColumns, touched: Account[]): void {
    this.newestQuarter = Math.max(this.newestQuarter, quarter);
    const add = (uid: string, bytes: number): void => {
      this.usedNames.add(unit, uid);
      const account = this.accounts.get(unit, uid);
      if (!account) return;
      touched.push(account);
      this.advance(account, quarter);
      account.charge(quarter, bytes);
    };
    let total = 0;
    uids.forEach((uid, i) => {
      const bytes = chargedBytes(count!, down[i]!, up[i]!);
      add(uid, bytes);
      total += bytes;
    });
    add(TOTAL, total);
  }
}
