import { DAY_MS, QUARTER_MS, quarterAt, within } from '../../shared/calendar.js';
import type { Clock } from '../../shared/clock.js';
import { CounterMap } from '../../shared/collections.js';
import { TOTAL, type CounterKey } from '../../shared/uid.js';
import type { Reset, Topup, Undo } from '../../shared/wire/entry.js';
import type { Report, UsageColumns } from '../../shared/wire/fields.js';
import { chargedBytes } from '../../shared/zone.js';
import { inForce } from './balance.js';
import type { Ledger } from './ledger.js';

type Stamps = 'run' | 'seq' | 'atMs' | 'forgiven' | 'amended';
export type AdjustmentRequest = Omit<Topup, Stamps> | Omit<Reset, Stamps> | Omit<Undo, Stamps>;

/** No day is this long, not even one on which the time zone changes. */
const LONGEST_DAY_MS = 3 * DAY_MS;

/** Makes this server's own entries: top-ups, resets and undos, and the amendments of resets. */
export class Adjuster {
  private seq = 0;

  constructor(
    private readonly run: string,
    private readonly ledger: Ledger,
    private readonly clock: Clock,
  ) {}

  make(request: AdjustmentRequest): void {
    const { ledger } = this;
    const stamp = { run: this.run, seq: ++this.seq, atMs: this.clock.wallMs() };
    if (request.type === 'undo') {
      // A counter's adjustments are read from the start of its month, which must include the undo.
      stamp.atMs = Math.max(stamp.atMs, ledger.findAdjustment(request.undoes)?.atMs ?? 0);
    }
    if (request.type !== 'reset') return ledger.apply({ ...request, ...stamp });
    const { unit, uid } = request;
    const windows = ledger.calendar.windowsAt(
      quarterAt(stamp.atMs),
      ledger.rules.termsOf(unit, uid).resetDay,
    );
    ledger.apply({ ...request, ...stamp, forgiven: ledger.read(unit, uid, windows).charged });
  }

  /**
   * Adds the bytes of a new report to what later resets of the same day forgive. The usage table
   * can't tell on which side of a reset the bytes of its quarter lie, so the reset carries that sum.
   * Servers pass entries on in order, so no reset that is known here includes a new report yet.
   */
  forgiveLate({ usage }: Report): void {
    const nowMs = this.clock.wallMs();
    const oldestMs = usage.reduce((oldest, columns) => Math.min(oldest, lastMsOf(columns)), nowMs);
    const newestMs = usage.reduce((newest, columns) => Math.max(newest, lastMsOf(columns)), 0);
    // A reset that seems to lie ahead was made before a clock was set back, and covers no new bytes.
    const beforeMs = Math.min(nowMs + 1, newestMs + LONGEST_DAY_MS);
    const adjusted = this.adjustedBetween(oldestMs, beforeMs);
    if (adjusted.size === 0) return;
    const charged = new CounterMap<CounterKey>();
    for (const { unit, uids } of usage) {
      for (const uid of [...uids, TOTAL]) {
        if (adjusted.get(unit, uid) && !charged.get(unit, uid)) charged.add({ unit, uid });
      }
    }
    for (const { unit, uid } of charged.values()) {
      for (const one of inForce(this.ledger.adjustmentsOf(unit, uid, quarterAt(oldestMs)))) {
        if (one.type === 'reset' && one.atMs < beforeMs) this.amend(one, usage);
      }
    }
  }

  private adjustedBetween(afterMs: number, beforeMs: number): CounterMap<CounterKey> {
    const { store, pending } = this.ledger.journal;
    const waiting = pending.flatMap(({ adjustments }) =>
      adjustments.filter(({ atMs }) => atMs > afterMs),
    );
    const names = new CounterMap<CounterKey>();
    for (const name of [...store.read.adjustedBetween(afterMs, beforeMs), ...waiting]) {
      if (!names.get(name.unit, name.uid)) names.add(name);
    }
    return names;
  }

  private amend(reset: Reset, usage: readonly UsageColumns[]): void {
    const { day, quarter } = this.ledger.calendar.windowsAt(quarterAt(reset.atMs));
    const forgiven = { ...reset.forgiven };
    for (const columns of usage) {
      const isEarlier = within(day, columns.quarter) && lastMsOf(columns) < reset.atMs;
      if (columns.unit !== reset.unit || !isEarlier) continue;
      columns.uids.forEach((uid, i) => {
        if (reset.uid !== uid && reset.uid !== TOTAL) return;
        const bytes = chargedBytes(columns.count!, columns.down[i]!, columns.up[i]!);
        forgiven.month += bytes;
        forgiven.day += bytes;
        if (within(quarter, columns.quarter)) forgiven.quarter += bytes;
      });
    }
    if (forgiven.day === reset.forgiven.day) return;
    this.ledger.apply({ ...reset, run: this.run, seq: ++this.seq, forgiven, amended: true });
  }
}

/** An agent of 0.2.0 gives only the quarter. */
function lastMsOf({ atMs, quarter }: UsageColumns): number {
  return atMs ?? (quarter + 1) * QUARTER_MS - 1;
}
