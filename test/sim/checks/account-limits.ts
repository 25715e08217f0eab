import type { Refusal } from '../../../local/gate.js';
import { ACCOUNT, PREPAID } from '../../../shared/accounts/counters.js';
import { quarterAt, type Calendar, type Span, type WindowName } from '../../../shared/calendar.js';
import { getOrAdd } from '../../../shared/collections.js';
import type { AccountView, Membership } from '../../../shared/wire/accounts.js';
import type { AgentLife, Fleet } from '../fleet.js';
import {
  accountWindows,
  termsIn,
  viewsOf,
  type AccountBooks,
  type Charge,
} from './account-books.js';
import { AccountNews, barOf } from './account-news.js';
import { Effect, type Adjustment } from './adjustments.js';
import type { BlindSpots } from './blind-spots.js';
import { LEAST_SHARE, nameOf, possiblyIn, surelyIn, type Booking, type Counter } from './books.js';
import type { Calendars } from './calendars.js';
import { mayBeTooLow } from './convergence.js';
import type { Outages } from './outages.js';

export const LIMIT_NAMES = ['total', 'month', 'day', 'quarter'] as const;
export type LimitName = (typeof LIMIT_NAMES)[number];

/** One limit of one term, in one window. */
interface Bound extends Counter {
  readonly name: LimitName;
  readonly bytes: number;
  readonly window: WindowName;
  readonly span: Span;
}

/** The checks of accounts share these with those of the rules. */
interface Common {
  readonly adjustments: readonly Adjustment[];
  readonly blindSpots: BlindSpots;
  readonly outages: Outages;
  readonly exacting: boolean;
}

export function counterFor(name: LimitName, uid: string): Counter & { window: WindowName } {
  return name === 'total'
    ? { unit: PREPAID, uid, window: 'month' }
    : { unit: ACCOUNT, uid, window: name };
}

/** The formula of `Limits` holds for each term of each account and pool, in bytes at their weight. */
export class AccountLimits {
  readonly news: AccountNews;
  /** The most that each limit of each account has ever been set to. */
  private readonly highest = new Map<string, number>();
  private readonly drawn = new Map<AgentLife, Map<string, number>>();

  constructor(
    private readonly fleet: Fleet,
    private readonly books: AccountBooks,
    private readonly calendars: Calendars,
    private readonly common: Common,
  ) {
    this.news = new AccountNews(fleet, books);
  }

  noteLimit(id: string, name: LimitName, bytes: number): void {
    const key = `${id} ${name}`;
    this.highest.set(key, Math.max(bytes, this.highest.get(key) ?? 0));
  }

  spent(booking: Booking): void {
    const { life, uid, earliestMs, latestMs } = booking;
    if (!this.fleet.profile.weights) return;
    this.news.spent(life, uid);
    if (!this.books.appliesTo(life, uid)) return;
    if (!this.books.answerFor(life, uid)) return this.spentUnknown(booking);
    const quarter = quarterAt(earliestMs);
    const charges = this.books.chargesOf(booking).filter(({ charged }) => charged > 0);
    for (const charge of charges) {
      if (this.common.outages.withoutMaster(life, [{ unit: ACCOUNT, uid: charge.counter }])) {
        charge.allowed = this.draw(charge, charge.counter);
      }
      if (quarter === quarterAt(latestMs) && !charge.mayBeFree) this.checkBounds(charge, quarter);
    }
    if (charges.some(({ charged }) => charged !== booking.charged))
      this.fleet.world.count('weighted spends');
  }

  refused(life: AgentLife, uid: string, { reason, limit, message }: Refusal): void {
    const { world } = this.fleet;
    world.count(
      `refused: ${limit ? `${limit.scope}, ${limit.window === 'total' ? 'total' : 'renewing'}` : /suspended|expired|no account/.exec(message)}`,
    );
    this.news.checkFresh(life, uid);
    if (this.fleet.database && limit?.limitBytes === 0) {
      world.fail(
        `${life.node.host} refused ${uid}, as it knew of a term before that term's master`,
      );
    }
    const answer = this.books.answerFor(life, uid)!;
    const times = this.books.timesAt(life);
    const isDue =
      reason === 'account'
        ? !answer.account || times.some((atMs) => barOf(answer, atMs))
        : !this.common.exacting || this.isSpent(answer, times, life.agent.master.quarter());
    if (!isDue) world.fail(`${life.node.host} refused ${uid} without need: ${message}`);
  }

  /** Whether the user's account is barred or 99% used, by the servers' records. */
  stops(uid: string, dst: string): boolean {
    const { world, profile, agents } = this.fleet;
    if (!profile.weights) return false;
    const answer = this.news.recordFor(uid);
    const nowMs = world.wallMs();
    const isFree = this.books.weightOf(agents[0]!, dst) === 0;
    return (
      barOf(answer, nowMs) || (!isFree && this.isSpent(answer, [nowMs, nowMs], quarterAt(nowMs)))
    );
  }

  private isSpent(answer: Membership, times: readonly [number, number], quarter: number): boolean {
    const applied = this.common.adjustments.filter(({ confirmed, undo }) => confirmed && !undo);
    const bounds = viewsOf(answer).flatMap((view) =>
      termsIn(view, times).flatMap(({ id }) =>
        boundsOf(view, `${view.id}:${id}`, this.calendars.now, quarter),
      ),
    );
    return bounds.some((bound) => {
      const { extraBytes } = new Effect(applied, bound, bound.window, bound.span);
      const used = this.books.book.sum(bound, (one) => possiblyIn(bound.span, one));
      return used + this.books.roundingOf(bound.uid) >= LEAST_SHARE * (bound.bytes + extraBytes);
    });
  }

  /** A UID that the agent has not met waits for the master, and then has the allowance. */
  private spentUnknown(booking: Booking): void {
    const { world } = this.fleet;
    const { life, uid, charged } = booking;
    if (charged === 0) return;
    world.count('spends of a UID that the agent had not met');
    if (this.common.outages.withoutMaster(life) && this.draw(booking, '') === charged) return;
    world.fail(
      `${life.node.host} lets ${uid} past the allowance, and does not know whose that UID is`,
    );
  }

  private draw({ life, uid, charged }: Booking, counter: string): number {
    const { profile } = this.fleet;
    if (profile.strict) return 0;
    const drawn = getOrAdd(this.drawn, life, () => new Map<string, number>());
    const key = `${counter} ${uid} ${life.agent.master.quarter()}`;
    const before = drawn.get(key) ?? 0;
    drawn.set(key, Math.min(profile.allowanceBytes, before + charged));
    return drawn.get(key)! - before;
  }

  /** An agent that is cut off goes by the limit and the time zone that it last heard. */
  private checkBounds({ view, counter }: Charge, quarter: number): void {
    const { calendars, common } = this;
    boundsOf(view, counter, calendars.now, quarter).forEach((bound, i) => {
      const bytes = common.exacting ? bound.bytes : this.highest.get(`${view.id} ${bound.name}`)!;
      const complaint = this.complaintAbout({ ...bound, bytes });
      const holdsBy = (calendar: Calendar): boolean =>
        !this.complaintAbout({ ...boundsOf(view, counter, calendar, quarter)[i]!, bytes });
      if (complaint && ![...calendars.all].some(holdsBy)) this.fleet.world.fail(complaint);
    });
  }

  private complaintAbout(bound: Bound): string | undefined {
    const { book } = this.books;
    const { adjustments, exacting, blindSpots } = this.common;
    const { span, bytes } = bound;
    const possible = adjustments.filter(({ undo }) => !(exacting && undo?.confirmed));
    const { extraBytes } = new Effect(possible, bound, bound.window, span);
    const counts = (one: Booking): boolean =>
      one.path !== 'afterwards' && !one.mayBeFree && surelyIn(span, one);
    const over = book.sum(bound, counts) - bytes - extraBytes - this.books.roundingOf(bound.uid);
    if (over < 0.001 || mayBeTooLow(this.fleet)) return undefined;
    const excuses = {
      allowance: book.sum(bound, (one) => possiblyIn(span, one), 'allowed'),
      unsaved: book.sum(bound, (one) => counts(one) && (one.state === 'lost' || one.optional)),
      hidden: blindSpots.hiddenBytes(bound, span),
    };
    if (over <= excuses.allowance + excuses.unsaved + excuses.hidden) {
      return void this.fleet.world.count("spends over an account's limit, within the formula");
    }
    return (
      `the account ${nameOf(bound)} is ${over} bytes over its ${bound.name} limit of ${bytes}, ` +
      `and the formula allows ${JSON.stringify(excuses)}`
    );
  }
}

function boundsOf(
  view: AccountView,
  counter: string,
  calendar: Calendar,
  quarter: number,
): Bound[] {
  return LIMIT_NAMES.filter((name) => view[name] !== null).map((name) => {
    const where = counterFor(name, counter);
    const span = accountWindows(where.unit, calendar, quarter)[where.window];
    return { ...where, name, bytes: view[name]!, span };
  });
}
