import { STOPPING } from '../../../local/agent/refusals.js';
import type { Refusal } from '../../../local/gate.js';
import type { Limit } from '../../../rules/decision.js';
import type { RuleSet } from '../../../rules/rule-set.js';
import { QUARTER_MS, quarterAt, type Calendar, type Span } from '../../../shared/calendar.js';
import { getOrAdd } from '../../../shared/collections.js';
import { TOTAL } from '../../../shared/uid.js';
import type { AgentLife, Fleet } from '../fleet.js';
import { AccountLimits } from './account-limits.js';
import { Effect, type Adjustment } from './adjustments.js';
import { BlindSpots } from './blind-spots.js';
import { LEAST_SHARE, nameOf, possiblyIn, surelyIn, type Booking, type Counter } from './books.js';
import type { Calendars } from './calendars.js';
import { mayBeTooLow } from './convergence.js';
import { Outages } from './outages.js';
import type { Traffic } from './traffic.js';

/** New rules, top-ups and resets reach every agent within this long: with links up, and otherwise. */
const NEWS_MS = { calm: 1000, faulty: 6000 };

/** One limit of one counter, in one window. */
interface Bound extends Counter {
  readonly limit: Limit;
  readonly span: Span;
}

/**
 * "No byte over" and "outages are bounded". In every window of every counter:
 *
 *     bytes through Weir's proxies since the last reset ≤ limit + top-ups
 *       + outage_allowance, for each run of an agent, user and quarter without a master
 *       + what agents had not saved when they died, or not reported when their disk was replaced
 *       + what was hidden from the master (see BlindSpots)
 *
 * In a strict run the last three terms are zero, and nobody is refused below 99%.
 */
export class Limits {
  readonly adjustments: Adjustment[] = [];
  readonly accounts: AccountLimits;
  readonly blindSpots: BlindSpots;
  readonly outages: Outages;
  private readonly ruleSets: RuleSet[];
  private changedAtMs = -Infinity;
  private readonly drawn = new Map<AgentLife, Map<string, number>>();

  constructor(
    private readonly fleet: Fleet,
    private readonly traffic: Traffic,
    private readonly calendars: Calendars,
  ) {
    this.blindSpots = new BlindSpots(fleet, traffic);
    this.outages = new Outages(fleet);
    this.accounts = new AccountLimits(fleet, traffic.accounts, calendars, this);
    this.ruleSets = [fleet.policy.rules];
    fleet.on('ledgersMerged', () => {
      // A snapshot tells the quarter in which bytes moved, and no finer time.
      for (const one of this.adjustments) {
        one.forgivesBeforeMs = Math.min(one.forgivesBeforeMs, quarterAt(one.atMs) * QUARTER_MS);
      }
    });
    fleet.on('configured', () => {
      this.ruleSets.push(fleet.policy.rules);
      this.changed();
    });
  }

  /** To be called for whatever agents need a moment to hear of. */
  changed(): void {
    this.changedAtMs = this.fleet.world.nowMs;
  }

  /** Bytes have passed through a proxy of Weir's. */
  spent(booking: Booking): void {
    const { life, uid, units, path, earliestMs, latestMs } = booking;
    this.accounts.spent(booking);
    if (booking.charged === 0) return;
    const counters = units.flatMap((unit) => [uid, TOTAL].map((one) => ({ unit, uid: one })));
    if (this.outages.withoutMaster(life, counters)) this.draw(booking);
    else if (life.agent.master.grants.lost && !this.outages.withoutMaster(life)) {
      this.fleet.world.fail(
        `${life.node.host} takes the master for lost, and has not waited for it`,
      );
    }
    if (path === 'slowed') this.checkSlowed(booking);
    const quarter = quarterAt(earliestMs);
    if (quarter !== quarterAt(latestMs)) return;
    for (const bound of this.bounds(units, uid, quarter)) {
      if (bound.limit.effect === 'refuse' || path !== 'slowed') this.checkBound(bound, quarter);
    }
  }

  /** In a strict run, only a limit that is all but spent may turn anyone away. */
  refused(life: AgentLife, uid: string, units: readonly string[], refusal: Refusal): void {
    const { world } = this.fleet;
    if (
      refusal.reason === 'account' ||
      refusal.limit?.scope === 'account' ||
      refusal.limit?.scope === 'pool'
    ) {
      return this.accounts.refused(life, uid, refusal);
    }
    if (!this.exacting || !life.agent.ready || refusal === STOPPING) return;
    if (refusal.reason === 'quota' && this.isSpent(units, uid, life.agent.master.quarter())) return;
    world.fail(`${life.node.host} refused ${uid} in ${units} without need: ${refusal.message}`);
  }

  /** Whether some refusing limit is 99% used. */
  isSpent(units: readonly string[], uid: string, quarter: number): boolean {
    return this.bounds(units, uid, quarter).some(
      (bound) => bound.limit.effect === 'refuse' && this.isReached(bound),
    );
  }

  private isReached(bound: Bound): boolean {
    const { limit, span } = bound;
    const applied = this.adjustments.filter(({ confirmed, undo }) => confirmed && !undo);
    const effect = new Effect(applied, bound, limit.window, span);
    const counts = (one: Booking): boolean => possiblyIn(span, one) && effect.possiblyCounts(one);
    return this.traffic.book.sum(bound, counts) >= LEAST_SHARE * (limit.bytes + effect.extraBytes);
  }

  private checkSlowed({ life, uid, units }: Booking): void {
    const { world } = this.fleet;
    world.count('slowed spends');
    if (!this.exacting) return;
    const due = this.bounds(units, uid, life.agent.master.quarter()).some(
      (bound) => bound.limit.effect === 'slow' && this.isReached(bound),
    );
    if (!due) world.fail(`${life.node.host} slows ${uid} in ${units} before any limit is spent`);
  }

  /** True in a strict run, once every agent should have heard of the last change. */
  get exacting(): boolean {
    const { world, profile } = this.fleet;
    const calm = profile.faults.length === 0 && !profile.longStall;
    return profile.strict && world.nowMs - this.changedAtMs > NEWS_MS[calm ? 'calm' : 'faulty'];
  }

  private draw(booking: Booking): void {
    const { world, profile } = this.fleet;
    const { life, uid, units, charged } = booking;
    world.count('spends while the master was lost');
    if (profile.strict) return;
    const drawn = getOrAdd(this.drawn, life, () => new Map<string, number>());
    const key = `${units} ${uid} ${life.agent.master.quarter()}`;
    const before = drawn.get(key) ?? 0;
    booking.allowed = Math.min(profile.allowanceBytes - before, charged);
    drawn.set(key, before + booking.allowed);
  }

  /** An agent that is cut off goes by the settings that it last heard, so any of them will do. */
  private checkBound(bound: Bound, quarter: number): void {
    const complaint = this.complaintAbout(bound);
    if (!complaint) return;
    const { window, effect } = bound.limit;
    for (const rules of this.exacting ? [] : this.ruleSets) {
      for (const calendar of this.calendars.all) {
        const earlier = boundsOf(bound, quarter, rules, calendar).find(
          ({ limit }) => limit.window === window && limit.effect === effect,
        );
        if (!this.complaintAbout(earlier!)) return;
      }
    }
    this.fleet.world.fail(complaint);
  }

  private complaintAbout(bound: Bound): string | undefined {
    const { world } = this.fleet;
    const { book } = this.traffic;
    const { limit, span } = bound;
    const possible = this.adjustments.filter(({ undo }) => !(this.exacting && undo?.confirmed));
    const effect = new Effect(possible, bound, limit.window, span);
    // An `exhausted=` limit bounds the bytes that move at full speed.
    const bounded = ({ path }: Booking): boolean =>
      path === 'full speed' || (path === 'slowed' && limit.effect === 'refuse');
    const counts = (one: Booking): boolean =>
      bounded(one) && surelyIn(span, one) && effect.surelyCounts(one);
    const over = book.sum(bound, counts) - limit.bytes - effect.extraBytes;
    if (over <= 0 || mayBeTooLow(this.fleet)) return undefined;
    const excuses = {
      allowance: book.sum(bound, (one) => possiblyIn(span, one), 'allowed'),
      unsaved: book.sum(bound, (one) => counts(one) && (one.state === 'lost' || one.optional)),
      hidden: this.blindSpots.hiddenBytes(bound, span),
    };
    if (over <= excuses.allowance + excuses.unsaved + excuses.hidden) {
      return void world.count('spends over a limit, within the formula');
    }
    return (
      `${nameOf(bound)} is ${over} bytes over its ${limit.window} limit (${limit.effect}) of ` +
      `${limit.bytes}, and the formula allows ${JSON.stringify(excuses)}`
    );
  }

  private bounds(units: readonly string[], user: string, quarter: number): Bound[] {
    const { rules } = this.fleet.policy;
    return units.flatMap((unit) =>
      [user, TOTAL].flatMap((uid) => boundsOf({ unit, uid }, quarter, rules, this.calendars.now)),
    );
  }
}

function boundsOf(
  { unit, uid }: Counter,
  quarter: number,
  rules: RuleSet,
  calendar: Calendar,
): Bound[] {
  const { limits, resetDay } = rules.termsOf(unit, uid);
  const windows = calendar.windowsAt(quarter, resetDay);
  return limits.map((limit) => ({ unit, uid, limit, span: windows[limit.window] }));
}
