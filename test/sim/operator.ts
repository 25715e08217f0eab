import { DAY_MS, quarterAt, WINDOWS } from '../../shared/calendar.js';
import { TOTAL } from '../../shared/uid.js';
import { undoId } from '../../shared/wire/entry.js';
import type { Adjustment } from './checks/adjustments.js';
import type { Limits } from './checks/limits.js';
import type { Counter } from './checks/books.js';
import type { Fleet, ServerLife } from './fleet.js';
import type { Change } from './profile.js';
import { policyOf, SITES, USERS, withResetDay } from './rules.js';
import type { Workload } from './workload.js';

/** The days on either side of each turn that a run may meet. */
const RESET_DAYS = [1, 10, 11, 25, 26, 28, 31];
const AUDIT = { actor: 'operator', note: '' };

/** Reloads, tops up, resets, undoes, and lets a crowd in. */
export class Operator {
  private requests = 0;
  private resetDay: number | undefined;

  constructor(
    private readonly fleet: Fleet,
    private readonly limits: Limits,
    private readonly workload: Workload,
    private readonly nextRules: () => string,
  ) {
    if (!fleet.database) return;
    // Among many masters, the counter's own makes an adjustment: a little later, and by its own clock.
    fleet.on('serverStarted', ({ server }) =>
      server.ledger.on('adjustment', (entry) => {
        const made = limits.adjustments.find(({ id }) => id === entry.id);
        if (!made || (entry.type === 'reset' && entry.amended)) return;
        if (made.forgivesBeforeMs > -Infinity) made.forgivesBeforeMs = entry.atMs;
        made.atMs = entry.atMs;
        made.madeAtMs = fleet.world.nowMs;
        limits.changed();
      }),
    );
  }

  /** Spreads the profile's changes over its duration. */
  plan(): void {
    const { world, profile } = this.fleet;
    for (const change of [...profile.changes, ...profile.changes]) {
      world.after(world.random.between(0, profile.durationMs), () => this.make(change));
    }
  }

  private make(change: Change): void {
    const { world, config } = this.fleet;
    world.count(change);
    world.note('operator', change);
    switch (change) {
      case 'reload':
        return this.reload(this.nextRules());
      case 'crowd':
        return this.workload.crowd();
      case 'top-up':
      case 'reset':
        return this.adjust(change);
      case 'undo':
        return this.undo();
      case 'new reset day':
        this.resetDay = world.secondRandom.pick(RESET_DAYS);
        return this.reload(config.rules);
      case 'renewal':
        this.adjust('reset');
        this.resetDay = this.today() ?? this.resetDay;
        return this.reload(config.rules);
    }
  }

  /** Of many masters, any that reaches the database takes commands. */
  get master(): ServerLife | undefined {
    const { liveServers, database, world } = this.fleet;
    const masters = liveServers.filter(
      ({ process, leaving, server: { cluster } }) =>
        process.running && !leaving && cluster.ready && cluster.role === 'master',
    );
    if (!database) return masters[0];
    return world.thirdRandom.pick(masters.filter(({ node }) => database.reachedFrom(node.host)));
  }

  private today(): number | undefined {
    const quarter = quarterAt(this.fleet.world.wallMs());
    const windows = this.master?.server.ledger.calendar.windowsAt(quarter);
    return windows && new Date(windows.dayNumber * DAY_MS).getUTCDate();
  }

  private reload(rules: string): void {
    const { fleet, resetDay } = this;
    fleet.configure({ rules: resetDay ? withResetDay(rules, resetDay) : rules });
    for (const { process, server } of fleet.liveServers) {
      const { timezone, count } = server.policy;
      process.after(fleet.world.random.between(0, 200), () =>
        server.setPolicy(policyOf({ rules: fleet.config.rules, timezone, count })),
      );
    }
  }

  private adjust(change: 'top-up' | 'reset'): void {
    const { master } = this;
    const { world, profile, policy } = this.fleet;
    const { random } = world;
    if (!master) return;
    const name = random.pick(USERS);
    const { unit, user } = random.pick(policy.rules.decide(name, random.pick(SITES)).units);
    const bytes = Math.ceil(profile.quotaBytes * random.between(0.01, 0.5));
    const topup = change === 'top-up' ? { window: random.pick(WINDOWS), bytes } : undefined;
    this.request(master, { unit, uid: user.limited ? name : TOTAL }, topup);
  }

  /** Without `topup` it is a reset. */
  request(master: ServerLife, counter: Counter, topup: Adjustment['topup']): void {
    const { limits } = this;
    const { world, profile } = this.fleet;
    const common = { id: `request ${++this.requests}`, ...counter };
    const times = { atMs: master.process.wallMs(), madeAtMs: world.nowMs };
    // A reset that lies ahead of a clock that was set back forgives only what it found.
    const forgivesBeforeMs = profile.faults.includes('server clock jump') ? -Infinity : times.atMs;
    const made: Adjustment = { ...common, ...times, topup, forgivesBeforeMs, confirmed: false };
    world.note(master.node.host, JSON.stringify(made));
    limits.adjustments.push(made);
    limits.changed();
    master.server.adjust(
      topup
        ? { type: 'topup', ...common, ...topup, ...AUDIT }
        : { type: 'reset', ...common, ...AUDIT },
      (error) => (made.confirmed = !error),
    );
  }

  /** With nothing to undo, it makes the mistake that a later call can undo. */
  private undo(): void {
    const { master, limits } = this;
    const { world } = this.fleet;
    const random = world.secondRandom;
    const mistake = random.pick(limits.adjustments.filter((one) => one.confirmed && !one.undo));
    if (!mistake) return this.adjust(random.pick(['top-up', 'reset']));
    const { id, unit, uid, topup } = mistake;
    if (!master?.server.ledger.findAdjustment(id)) return;
    const undo = (mistake.undo = { id: undoId(id), confirmed: false });
    world.count(topup ? 'top-ups undone' : 'resets undone');
    world.note(master.node.host, `undoes ${id}`);
    limits.changed();
    master.server.adjust(
      { type: 'undo', undoes: id, id: undo.id, unit, uid, ...AUDIT },
      (error) => (undo.confirmed = !error),
    );
  }
}
