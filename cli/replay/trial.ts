import type { Decision, Limit, Terms } from '../../rules/decision.js';
import type { RuleSet } from '../../rules/rule-set.js';
import { inFileOrder, type Rule } from '../../rules/rule.js';
import { effectOf } from '../../rules/terms.js';
import type { Calendar } from '../../shared/calendar.js';
import { CounterMap } from '../../shared/collections.js';
import { withRoom } from '../../shared/columns/rows.js';
import { kindOf, TOTAL } from '../../shared/uid.js';
import { chargedBytes, type Count } from '../../shared/zone.js';
import { WindowSums } from './window-sums.js';

interface Counter {
  readonly unit: string;
  readonly uid: string;
  /** This is its row in the trial's sums. */
  readonly row: number;
}

/** This is how the rules decide one user's requests to the DSTs that match the same patterns. */
interface Route {
  readonly uid: string;
  readonly deniedBy: Rule | undefined;
  /** This is the hit of that rule, once it has refused something here. */
  denial: Hit | undefined;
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
  private readonly routes: Route[] = [];
  private readonly counters = new CounterMap<Counter>();
  private readonly counterOfRow: Counter[] = [];
  private readonly termsOfRow: Terms[] = [];
  private readonly sums: WindowSums;
  /** The rows of each route's counters lie end to end. Counters without limits are left out. */
  private rows = new Int32Array(0);
  /** A route's rows begin here, and end where those of the next begin. */
  private starts = new Int32Array(1);
  private isDenied = new Uint8Array(0);

  constructor(
    readonly rules: RuleSet,
    calendar: Calendar,
    private readonly count: Count,
  ) {
    this.sums = new WindowSums(calendar);
  }

  /** Routes are numbered from 0, in the order of these calls. */
  addRoute(uid: string, dst: string): Decision {
    const decision = this.rules.decide(uid, dst);
    const { allowed, units } = decision;
    const denials = allowed ? [] : this.rules.rulesFor(uid, dst);
    const deniedBy = ownFirst(denials.filter((rule) => rule.body.type === 'DENY'));
    const route = this.routes.length;
    this.routes.push({ uid, deniedBy, denial: undefined });
    this.isDenied = withRoom(this.isDenied, route + 1);
    this.isDenied[route] = Number(deniedBy !== undefined);
    let end = this.starts[route]!;
    this.rows = withRoom(this.rows, end + 2 * units.length);
    for (const { unit, user, total } of units) {
      if (user.limits.length > 0) this.rows[end++] = this.rowOf(unit, uid, user);
      if (total.limits.length > 0) this.rows[end++] = this.rowOf(unit, TOTAL, total);
    }
    this.starts = withRoom(this.starts, route + 2);
    this.starts[route + 1] = end;
    return decision;
  }

  /** The result is the bytes that are refused. They cost nothing, so they go into no counter. */
  move(route: number, atMs: number, quarter: number, down: number, up: number): number {
    const bytes = down + up;
    if (this.isDenied[route]) {
      const denied = this.routes[route]!;
      record((denied.denial ??= this.hitOf(denied, undefined, undefined, atMs)), atMs, bytes);
      return bytes;
    }
    const { rows, sums } = this;
    const start = this.starts[route]!;
    const end = this.starts[route + 1]!;
    const charged = chargedBytes(this.count, down, up);
    let least = Infinity;
    for (let at = start; at < end; at++) {
      const row = rows[at]!;
      const { resetDay, limits } = this.termsOfRow[row]!;
      sums.moveTo(row, quarter, resetDay);
      for (const limit of limits) least = Math.min(least, this.leftOf(row, limit));
    }
    const refused = least > charged ? 0 : this.past('refuse', route, atMs, bytes, charged);
    const passed = Math.max(charged - refused, 0);
    if (least <= charged && refused < bytes) {
      this.past('slow', route, atMs, bytes - refused, passed);
      this.past('shadow', route, atMs, bytes - refused, passed);
    }
    for (let at = start; at < end; at++) sums.add(rows[at]!, passed);
    return refused;
  }

  /**
   * This records and returns the bytes past the nearest limit with the effect. A limit that is
   * spent already takes the whole request, even a direction that is not charged.
   */
  private past(
    effect: Limit['effect'],
    route: number,
    atMs: number,
    bytes: number,
    charged: number,
  ): number {
    let left = Infinity;
    let nearest: [Counter, Limit] | undefined;
    for (let at = this.starts[route]!; at < this.starts[route + 1]!; at++) {
      const row = this.rows[at]!;
      for (const limit of this.termsOfRow[row]!.limits) {
        if (limit.effect !== effect || this.leftOf(row, limit) >= left) continue;
        left = this.leftOf(row, limit);
        nearest = [this.counterOfRow[row]!, limit];
      }
    }
    if (!nearest || (left > 0 && left >= charged)) return 0;
    const past = left === 0 ? bytes : charged - left;
    record(this.hitOf(this.routes[route]!, nearest[0], nearest[1], atMs), atMs, past);
    return past;
  }

  private hitOf(
    { uid, deniedBy }: Route,
    counter: Counter | undefined,
    limit: Limit | undefined,
    atMs: number,
  ): Hit {
    const hits = this.hitsByUid.get(uid) ?? [];
    const known = hits.find((one) =>
      counter
        ? one.counter === counter && one.limit === limit
        : inFileOrder(one.rule, deniedBy!) === 0,
    );
    if (known) return known;
    const rule = counter && limit ? this.ruleBehind(counter, limit) : deniedBy!;
    const effect = limit?.effect ?? 'refuse';
    const hit = { rule, effect, counter, limit, firstMs: atMs, lastMs: atMs, bytes: 0 };
    this.hitsByUid.set(uid, hits.concat(hit));
    return hit;
  }

  private ruleBehind(counter: Counter, { window, bytes, effect }: Limit): Rule {
    const rules = this.rules.rulesOfUnit(counter.unit, counter.uid);
    const scope = kindOf(counter);
    return ownFirst(
      rules.filter(({ body }) => body[scope]?.[window] === bytes && effectOf(body) === effect),
    )!;
  }

  private rowOf(unit: string, uid: string, terms: Terms): number {
    let counter = this.counters.get(unit, uid);
    if (!counter) {
      this.counters.add((counter = { unit, uid, row: this.sums.addRow() }));
      this.counterOfRow.push(counter);
      this.termsOfRow.push(terms);
    }
    return counter.row;
  }

  private leftOf(row: number, limit: Limit): number {
    return Math.max(limit.bytes - this.sums.in(row, limit.window), 0);
  }
}

function record(hit: Hit, atMs: number, bytes: number): void {
  hit.lastMs = atMs;
  hit.bytes += bytes;
}

/** A user's own rule decides before one for everyone. */
function ownFirst(rules: readonly Rule[]): Rule | undefined {
  return rules.find((rule) => rule.uid !== undefined) ?? rules[0];
}
