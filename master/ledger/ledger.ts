import { EventEmitter } from 'node:events';
import type { RuleSet } from '../../rules/rule-set.js';
import { quarterAt, type Calendar, type Windows } from '../../shared/calendar.js';
import type { Clock } from '../../shared/clock.js';
import { TOTAL } from '../../shared/uid.js';
import type { Adjustment, Entry } from '../../shared/wire/entry.js';
import type { UsageColumns } from '../../shared/wire/fields.js';
import { chargedBytes, type Count } from '../../shared/zone.js';
import {
  CounterReader,
  newestQuarter,
  readAdjustments,
  storedNames,
} from '../store/counter-queries.js';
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
  readonly accounts: Accounts;
  readonly stored: CounterReader;
  /** True while a report that has arrived may be only in a snapshot that is still being merged. */
  incomplete = false;
  /** True while some entries count as applied, and are in neither the journal nor the tables. */
  merging = false;
  private readonly usedNames = new UsedNames();
  /** The latest with any usage. It is ahead of the clock only when some clock is, or was, wrong. */
  private newestQuarter: number;
  /** An account may have been read while it had usage in later quarters, up to this one. */
  private unseenThrough = 0;

  constructor(
    readonly journal: Journal,
    readonly calendar: Calendar,
    readonly count: Count,
    public rules: RuleSet,
    private readonly clock: Clock,
  ) {
    super();
    this.accounts = new Accounts(calendar);
    this.newestQuarter = newestQuarter(journal.store.db);
    this.stored = new CounterReader(journal.store.db, count);
    this.learnStoredNames();
  }

  /** Counts an entry, unless it has been counted. */
  apply(entry: Entry): void {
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
      return balanceOf({ month: 0, day: 0, quarter: 0 }, [], windows);
    }
    const [month, day, quarter, folded, adjusted] = this.stored.read(unit, uid, windows);
    const charged = { month, day, quarter };
    const adjustments: Adjustment[] = adjusted
      ? readAdjustments(this.journal.store.db, unit, uid, windows.month.start)
      : [];
    for (const stretch of this.journal.unfolded) {
      if (stretch.through <= folded) continue;
      stretch.addTo(charged, unit, uid, windows);
      for (const one of stretch.adjustments) {
        if (one.uid === uid && one.unit === unit) adjustments.push(one);
      }
    }
    return balanceOf(charged, adjustments, windows);
  }

  /** Takes in the staged snapshot. One merge runs at a time. */
  mergeStaged(staged: Staged, done: () => void): void {
    const { journal } = this;
    // From here on its entries are duplicates, and their acknowledgements queue behind the merge.
    journal.applied.merge(staged.runs);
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

  private charge({ quarter, unit, uids, down, up }: UsageColumns, touched: Account[]): void {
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
      const bytes = chargedBytes(this.count, down[i]!, up[i]!);
      add(uid, bytes);
      total += bytes;
    });
    add(TOTAL, total);
  }
}
