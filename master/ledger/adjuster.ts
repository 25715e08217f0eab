import { ACCOUNT, accountIdOf } from '../../shared/accounts/counters.js';
import { earlierValue } from '../../shared/accounts/earlier.js';
import { newestVersionOf } from '../../shared/accounts/merge.js';
import { firstUseValue, type RecordChange } from '../../shared/accounts/records.js';
import { inMessages, type Records } from '../../shared/wire/records.js';
import { DAY_MS, QUARTER_MS, quarterAt, within } from '../../shared/calendar.js';
import type { Clock } from '../../shared/clock.js';
import { CounterMap, inPieces } from '../../shared/collections.js';
import type { Steps } from '../../shared/steps.js';
import { TOTAL, type CounterKey } from '../../shared/uid.js';
import type { Reset, Topup, Undo } from '../../shared/wire/entry.js';
import type { Report, UsageColumns } from '../../shared/wire/fields.js';
import { totalOf } from '../../shared/report-parts.js';
import { chargedBytes } from '../../shared/zone.js';
import { allChanged } from './accounts.js';
import { inForce } from './sums.js';
import type { Ledger } from './ledger.js';

type Derived = 'run' | 'seq' | 'atMs' | 'forgiven' | 'amended';
export type AdjustmentRequest = Omit<Topup, Derived> | Omit<Reset, Derived> | Omit<Undo, Derived>;

/** No day is this long, not even one on which the time zone changes. */
const LONGEST_DAY_MS = 3 * DAY_MS;
/** Past `atOnce` in one period, amendments wait for its end, so that each reset is written once. */
const AMENDMENTS = { atOnce: 100, periodMs: 1000 };

/** Encoding this many changes to records holds up grants for a few milliseconds. */
const CHANGES_A_STEP = 250;

/** The adjuster makes this server's own entries: top-ups, resets, undos and changes to records. */
export class Adjuster {
  private seq = 0;
  private amendedInPeriod = 0;
  private periodEndsMs = 0;

  constructor(
    private readonly run: string,
    private readonly ledger: Ledger,
    private readonly clock: Clock,
  ) {}

  make(request: AdjustmentRequest): void {
    const { ledger } = this;
    const derived = { run: this.run, seq: ++this.seq, atMs: this.clock.wallMs() };
    if (request.type === 'undo') {
      // A counter's adjustments are read from the start of its month, which must include the undo.
      derived.atMs = Math.max(derived.atMs, ledger.findAdjustment(request.undoes)?.atMs ?? 0);
    }
    if (request.type !== 'reset') return ledger.apply({ ...request, ...derived });
    const { unit, uid } = request;
    const { resetDay } = ledger.rules.termsOf(unit, uid);
    const windows = ledger.calendar.windowsAt(quarterAt(derived.atMs), resetDay);
    ledger.apply({ ...request, ...derived, forgiven: ledger.read(unit, uid, windows).charged });
  }

  /** The changes are in force at once, and reach the disk in one transaction. */
  change(changes: readonly RecordChange[]): void {
    const { ledger } = this;
    const entries = this.entriesOf(changes);
    ledger.journal.hold();
    try {
      for (const entry of entries) ledger.apply(entry);
    } finally {
      ledger.journal.release();
    }
  }

  /**
   * Very many changes would take seconds to apply in memory. They go to the disk alone, in one
   * transaction, and come into force together once they are there.
   */
  *changeInBulk(changes: readonly RecordChange[]): Steps<void> {
    const { ledger } = this;
    const entries: Records[] = [];
    for (const piece of inPieces(changes, CHANGES_A_STEP)) {
      ledger.stored.counters.together(() => entries.push(...this.entriesOf(piece)));
      yield;
    }
    ledger.journal.hold();
    for (const entry of entries) {
      ledger.journal.add(entry);
      ledger.emit('entry', entry);
      yield;
    }
    ledger.journal.release();
    ledger.journal.whenDurable(() => ledger.changedElsewhere(allChanged()));
  }

  /** A term that starts on use begins with the first bytes that are reported in it. */
  startTerms({ usage }: Report): void {
    const { accounts } = this.ledger;
    for (const { unit, uids, atMs = this.clock.wallMs() } of usage) {
      if (unit !== ACCOUNT) continue;
      const started = uids.filter((counter) => accounts.limitsOf(counter).awaitsFirstUse);
      if (started.length === 0) continue;
      this.change(
        started.map((counter) => {
          const key = accountIdOf(counter);
          return {
            kind: 'account',
            key,
            values: firstUseValue(counter.slice(key.length + 1), atMs),
          };
        }),
      );
    }
  }

  /**
   * This adds the bytes of a new report to what later resets of the same day forgive. The usage
   * table can't tell on which side of a reset the bytes of its quarter lie, so the reset carries
   * that sum. Servers pass entries on in order, so no reset that is known here includes a new report
   * yet.
   */
  forgiveLate({ usage }: Report): void {
    const { ledger } = this;
    const nowMs = this.clock.wallMs();
    const oldestMs = usage.reduce((oldest, columns) => Math.min(oldest, lastMsOf(columns)), nowMs);
    const newestMs = usage.reduce((newest, columns) => Math.max(newest, lastMsOf(columns)), 0);
    // A reset that seems to lie ahead was made before a clock was set back, and covers no new bytes.
    const beforeMs = Math.min(nowMs + 1, newestMs + LONGEST_DAY_MS);
    if (ledger.adjustedAtMs <= oldestMs) return;
    const adjusted = this.adjustedBetween(oldestMs, beforeMs);
    if (adjusted.size === 0) return;
    for (const columns of usage) {
      const { unit, uids, down, up, count } = columns;
      const forgive = (uid: string, bytes: number): void => {
        if (bytes === 0 || !adjusted.get(unit, uid)) return;
        for (const one of inForce(ledger.adjustmentsOf(unit, uid, columns.quarter))) {
          const isLater = one.atMs > lastMsOf(columns) && one.atMs < beforeMs;
          if (one.type === 'reset' && isLater) this.amend(one, columns.quarter, bytes);
        }
      };
      uids.forEach((uid, i) => forgive(uid, chargedBytes(count!, down[i]!, up[i]!)));
      const total = totalOf(columns);
      if (total) forgive(TOTAL, chargedBytes(count!, ...total));
    }
    if (this.amendedInPeriod + ledger.amendments.size <= AMENDMENTS.atOnce) this.writeAmendments();
  }

  tick(): void {
    if (this.clock.monotonicMs() < this.periodEndsMs) return;
    this.periodEndsMs = this.clock.monotonicMs() + AMENDMENTS.periodMs;
    this.amendedInPeriod = 0;
    this.writeAmendments();
  }

  writeAmendments(): void {
    const { amendments } = this.ledger;
    for (const waiting of amendments.values()) {
      amendments.delete(waiting);
      this.amendedInPeriod++;
      for (const reset of waiting.resets)
        this.ledger.apply({ ...reset, run: this.run, seq: ++this.seq });
    }
  }

  private adjustedBetween(afterMs: number, beforeMs: number): CounterMap<CounterKey> {
    const { stored, journal } = this.ledger;
    const keys = new CounterMap<CounterKey>();
    const add = (key: CounterKey): void => void (keys.get(key.unit, key.uid) ?? keys.add(key));
    stored.adjustedBetween(afterMs, beforeMs).forEach(add);
    for (const rollup of journal.pending) {
      for (const one of rollup.adjustments()) if (one.atMs > afterMs) add(one);
    }
    return keys;
  }

  private amend(reset: Reset, movedIn: number, bytes: number): void {
    const { amendments, calendar, counters } = this.ledger;
    const { day, quarter } = calendar.windowsAt(quarterAt(reset.atMs));
    if (!within(day, movedIn)) return;
    const { unit, uid, forgiven: before } = reset;
    const forgiven = {
      month: before.month + bytes,
      day: before.day + bytes,
      quarter: before.quarter + (within(quarter, movedIn) ? bytes : 0),
    };
    if (!amendments.get(unit, uid)) amendments.add({ unit, uid, resets: [] });
    const waiting = amendments.get(unit, uid)!;
    waiting.resets = [
      ...waiting.resets.filter(({ id }) => id !== reset.id),
      { ...reset, forgiven, amended: true },
    ];
    counters.get(unit, uid)?.forgetSums();
  }

  /** Each change gets a version above its record's, so it wins even if this clock is behind. */
  private entriesOf(changes: readonly RecordChange[]): Records[] {
    const { ledger, run } = this;
    const atMs = Math.floor(this.clock.wallMs());
    const versioned = changes.map(({ kind, key, values }) => {
      const isNew = kind === 'account' && values.createdMs !== undefined;
      const before = isNew ? undefined : ledger.accounts.record(kind, key);
      const version = Math.max(atMs, newestVersionOf(before) + 1);
      const earlier = earlierValue(before?.values, values, version);
      return { kind, key, version, values: before ? { ...values, ...earlier } : values };
    });
    return Array.from(inMessages(versioned), (records) => ({
      type: 'records',
      run,
      seq: ++this.seq,
      atMs,
      records,
    }));
  }
}

/** An agent of 0.2.0 reports only the quarter, so its bytes are dated at the quarter's end. */
function lastMsOf({ atMs, quarter }: UsageColumns): number {
  return atMs ?? (quarter + 1) * QUARTER_MS - 1;
}
