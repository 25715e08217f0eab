import type { Limit, Terms } from '../../rules/decision.js';
import type { RuleSet } from '../../rules/rule-set.js';
import { inFileOrder, type Rule } from '../../rules/rule.js';
import { effectOf } from '../../rules/terms.js';
import type { Calendar, WindowName, Windows } from '../../shared/calendar.js';
import { CounterMap } from '../../shared/collections.js';
import { kindOf, TOTAL } from '../../shared/uid.js';
import { chargedBytes, type Count } from '../../shared/zone.js';

/** This holds the bytes of the present month, day and quarter. Time must not go back. */
export class WindowSums {
  month = 0;
  day = 0;
  quarter = 0;
  windows: Windows | undefined;

  moveTo(quarter: number, calendar: Calendar, resetDay?: number): void {
    const { windows } = this;
    if (windows?.quarter.start === quarter) return;
    if (windows && quarter >= windows.month.end) this.month = 0;
    if (windows && quarter >= windows.day.end) this.day = 0;
    this.quarter = 0;
    this.windows = calendar.windowsAt(quarter, resetDay);
  }

  add(bytes: number): void {
    this.month += bytes;
    this.day += bytes;
    this.quarter += bytes;
  }

  in(window: WindowName): number {
    return window === 'month' ? this.month : window === 'day' ? this.day : this.quarter;
  }
}

class Counter extends WindowSums {
  constructor(
    readonly unit: string,
    readonly uid: string,
    readonly terms: Terms,
  ) {
    super();
  }
}

/** This is how the rules decide one user's requests to the DSTs that match the same patterns. */
export interface Route {
  readonly uid: string;
  readonly units: readonly string[];
  readonly deniedBy: Rule | undefined;
  /** Counters without limits are left out. */
  readonly counters: readonly Counter[];
}

/** A hit sums up what one limit, or one DENY, did to one user. */
export interface Hit {
  readonly rule: Rule;
  readonly effect: Limit['effect'];
  /** A DENY has neither a counter nor a limit. */
  readonly counter: Counter | undefined;
  readonly limit: Limit | undefined;
  readonly firstMs: number;
  lastMs: number;
  bytes: number;
}

/** A trial puts traffic, in the order of time, through one rule set, and cuts at the exact byte. */
export class Trial {
  readonly hitsByUid = new Map<string, Hit[]>();
  private readonly counters = new CounterMap<Counter>();

  constructor(
    readonly rules: RuleSet,
    private readonly calendar: Calendar,
    private readonly count: Count,
  ) {}

  routeOf(uid: string, dst: string): Route {
    const { allowed, units } = this.rules.decide(uid, dst);
    const counters = units.flatMap(({ unit, user, total }) => [
      ...this.limitedCounter(unit, uid, user),
      ...this.limitedCounter(unit, TOTAL, total),
    ]);
    const denials = allowed ? [] : this.rules.rulesFor(uid, dst);
    return {
      uid,
      units: units.map(({ unit }) => unit),
      deniedBy: ownFirst(denials.filter((rule) => rule.body.type === 'DENY')),
      // A copy has no spare room, which counts with a million users.
      counters: counters.slice(),
    };
  }

  /** The result is the bytes that are refused. They cost nothing, so they go into no counter. */
  move(route: Route, atMs: number, quarter: number, down: number, up: number): number {
    const bytes = down + up;
    if (route.deniedBy) {
      this.record(route, undefined, undefined, atMs, bytes);
      return bytes;
    }
    const charged = chargedBytes(this.count, down, up);
    let least = Infinity;
    for (const counter of route.counters) {
      counter.moveTo(quarter, this.calendar, counter.terms.resetDay);
      for (const limit of counter.terms.limits) least = Math.min(least, leftOf(counter, limit));
    }
    const refused = least > charged ? 0 : this.past('refuse', route, atMs, bytes, charged);
    const passed = Math.max(charged - refused, 0);
    if (least <= charged && refused < bytes) {
      this.past('slow', route, atMs, bytes - refused, passed);
      this.past('shadow', route, atMs, bytes - refused, passed);
    }
    for (const counter of route.counters) counter.add(passed);
    return refused;
  }

  /**
   * This records and returns the bytes past the nearest limit with the effect. A limit that is
   * spent already takes the whole request, even a direction that is not charged.
   */
  private past(
    effect: Limit['effect'],
    route: Route,
    atMs: number,
    bytes: number,
    charged: number,
  ): number {
    let left = Infinity;
    let nearest: [Counter, Limit] | undefined;
    for (const counter of route.counters) {
      for (const limit of counter.terms.limits) {
        if (limit.effect !== effect || leftOf(counter, limit) >= left) continue;
        left = leftOf(counter, limit);
        nearest = [counter, limit];
      }
    }
    if (!nearest || (left > 0 && left >= charged)) return 0;
    const past = left === 0 ? bytes : charged - left;
    this.record(route, nearest[0], nearest[1], atMs, past);
    return past;
  }

  private record(
    { uid, deniedBy }: Route,
    counter: Counter | undefined,
    limit: Limit | undefined,
    atMs: number,
    bytes: number,
  ): void {
    const hits = this.hitsByUid.get(uid) ?? [];
    const hit = hits.find((one) =>
      counter
        ? one.counter === counter && one.limit === limit
        : inFileOrder(one.rule, deniedBy!) === 0,
    );
    if (hit) {
      hit.lastMs = atMs;
      hit.bytes += bytes;
      return;
    }
    const rule = counter && limit ? this.ruleBehind(counter, limit) : deniedBy!;
    const effect = limit?.effect ?? 'refuse';
    const first = { rule, effect, counter, limit, firstMs: atMs, lastMs: atMs, bytes };
    this.hitsByUid.set(uid, hits.concat(first));
  }

  private ruleBehind(counter: Counter, { window, bytes, effect }: Limit): Rule {
    const rules = this.rules.rulesOfUnit(counter.unit, counter.uid);
    const scope = kindOf(counter);
    return ownFirst(
      rules.filter(({ body }) => body[scope]?.[window] === bytes && effectOf(body) === effect),
    )!;
  }

  private limitedCounter(unit: string, uid: string, terms: Terms): Counter[] {
    if (terms.limits.length === 0) return [];
    let counter = this.counters.get(unit, uid);
    if (!counter) this.counters.add((counter = new Counter(unit, uid, terms)));
    return [counter];
  }
}

function leftOf(counter: Counter, limit: Limit): number {
  return Math.max(limit.bytes - counter.in(limit.window), 0);
}

/** A user's own rule decides before one for everyone. */
function ownFirst(rules: readonly Rule[]): Rule | undefined {
  return rules.find((rule) => rule.uid !== undefined) ?? rules[0];
}
