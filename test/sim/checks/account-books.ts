import { ACCOUNT, PREPAID } from '../../../shared/accounts/counters.js';
import type { Calendar, PerWindow, Span } from '../../../shared/calendar.js';
import { every } from '../../../shared/clock.js';
import { getOrAdd } from '../../../shared/collections.js';
import type { AccountView, Membership, TermView } from '../../../shared/wire/accounts.js';
import type { ToAgent } from '../../../shared/wire/agent.js';
import type { AgentLife, AgentNode, Copy, Fleet } from '../fleet.js';
import { SITES, USERS } from '../rules.js';
import type { AgentViews } from './agent-views.js';
import { Book, type Booking } from './books.js';

export const WHOLE_TERM = { start: 0, end: Infinity };
/** An agent looks this often whether a term has begun or ended. */
const TICK_MS = 50;
/** Bytes from this long before an account's first term may still be charged to it. */
const DATING_ERROR_MS = 1000;

/** A booking on one account's counter. `charged` is at its weight, and may have a fraction. */
export type Charge = Booking & { readonly counter: string; readonly view: AccountView };

/** The agent's time lay within these bounds when it chose a term. */
type Times = readonly [earliestMs: number, latestMs: number];

/** What one process has been told. */
interface Knowledge {
  readonly answers: Map<string, Membership>;
  /** The answers for these UIDs may be out of date. */
  doubted: Set<string>;
  /** The agent's time at its last few ticks. */
  ticks: number[];
}

/** These bytes moved while the agent could not say whose their UID was. */
interface Unclaimed {
  readonly booking: Booking;
  readonly times: Times;
  /** It is false if the agent may have taken them for nobody's. */
  sure: boolean;
  /** The answer has come to this process, and then has reached the disk. */
  charges?: Charge[];
  settledAtMs?: number;
}

export function accountWindows(unit: string, calendar: Calendar, quarter: number): PerWindow<Span> {
  const windows = calendar.windowsAt(quarter);
  return unit === PREPAID ? { ...windows, month: WHOLE_TERM } : windows;
}

export function viewsOf({ account, pool }: Membership): AccountView[] {
  return [account ?? [], pool ?? []].flat();
}

/** These terms are in force at some moment between the two times. */
export function termsIn({ terms }: AccountView, [earliestMs, latestMs]: Times): TermView[] {
  return terms.filter(
    ({ fromMs }, i) =>
      (i === 0 || fromMs <= latestMs) && (terms[i + 1]?.fromMs ?? Infinity) > earliestMs,
  );
}

/**
 * A byte counts, at its weight, for the account and the pool that its agent had been told of when it
 * moved, or else for those of the next answer. The books follow the links and the disks for that.
 */
export class AccountBooks {
  readonly book = new Book();
  private readonly charges = new WeakMap<Booking, Charge[]>();
  private readonly knowledge = new Map<AgentLife, Knowledge>();
  /** Each state that a disk has had, oldest first. */
  private readonly disks = new Map<AgentNode, { atMs: number; answers: Membership[] }[]>();
  private readonly unclaimed = new Map<AgentNode, Unclaimed[]>();
  /** Each UID of each process that knew of a counter may have paid it for a part of a byte. */
  private readonly payers = new Map<string, Set<string>>();

  constructor(
    private readonly fleet: Fleet,
    private readonly views: AgentViews,
  ) {
    if (!fleet.profile.weights) return;
    for (const node of fleet.agents) {
      this.disks.set(node, [{ atMs: 0, answers: [] }]);
      this.unclaimed.set(node, []);
    }
    fleet.on('agentStarted', (life) => this.started(life));
    fleet.on('agentHeard', (life, message) => this.heard(life, message));
    fleet.on('agentUnlinked', (life) => this.doubt(life));
    fleet.on('agentSaved', ({ life }) => life && this.saved(life));
    fleet.on('agentEnded', ({ node }) => {
      for (const one of this.unclaimed.get(node)!) if (one.settledAtMs === undefined) reopen(one);
    });
    fleet.on('copyPutBack', (copy) => this.putBack(copy));
  }

  add(booking: Booking): void {
    const { life, uid, countedAtMs, movedAtMs } = booking;
    if (!this.appliesTo(life, uid)) return;
    const { answers, doubted } = this.knowledge.get(life)!;
    const answer = answers.get(uid);
    const [earliestMs, latestMs] = this.timesAt(life);
    const times = [earliestMs - (countedAtMs - movedAtMs), latestMs] as const;
    if (answer?.account) return void this.charges.set(booking, this.charge(booking, answer, times));
    if (answer && !doubted.has(uid)) return;
    const sure = !answer && this.views.isWelcomed(life);
    this.unclaimed.get(life.node)!.push({ booking, times, sure });
  }

  appliesTo({ agent }: AgentLife, uid: string): boolean {
    return !!this.fleet.profile.weights && agent.master.accounts.mode.inUse && USERS.includes(uid);
  }

  answerFor(life: AgentLife, uid: string): Membership | undefined {
    return this.knowledge.get(life)!.answers.get(uid);
  }

  /** It is empty for bytes whose account was not known when they moved. */
  chargesOf(booking: Booking): readonly Charge[] {
    return this.charges.get(booking) ?? [];
  }

  timesAt(life: AgentLife): Times {
    const times = [...this.knowledge.get(life)!.ticks, life.agent.master.time.nowMs()];
    return [Math.min(...times) - 1, Math.max(...times) + 1];
  }

  weightOf(node: AgentNode, dst: string): number {
    const { sites, agents } = this.fleet.profile.weights!;
    return (sites[SITES.indexOf(dst)]! * agents[this.fleet.agents.indexOf(node)]!) / 1e6;
  }

  /** What is paid in advance makes a counter differ from the books by less than this. */
  roundingOf(counter: string): number {
    const weights = this.fleet.agents.flatMap((node) =>
      SITES.map((dst) => this.weightOf(node, dst)),
    );
    if (weights.every((weight) => weight === 0 || weight === 1)) return 0;
    return (this.payers.get(counter)?.size ?? 0) * Math.max(1, ...weights);
  }

  /** These bytes are on an agent's disk, and no account has been looked up for them. */
  get forgotten(): Booking | undefined {
    return [...this.unclaimed.values()]
      .flat()
      .find(
        ({ booking, sure, charges }) =>
          sure && !charges && booking.state === 'saved' && !booking.optional,
      )?.booking;
  }

  private started(life: AgentLife): void {
    const knowledge: Knowledge = { answers: new Map(), doubted: new Set(USERS), ticks: [] };
    this.knowledge.set(life, knowledge);
    for (const answer of this.disks.get(life.node)!.at(-1)!.answers) this.learn(life, answer);
    const tick = (): void => {
      knowledge.ticks = [...knowledge.ticks.slice(-2), life.agent.master.time.nowMs()];
      // A master without any account says that all bytes are nobody's.
      if (life.agent.master.accounts.mode.inUse) return;
      for (const one of this.unclaimed.get(life.node)!) one.sure = false;
    };
    tick();
    every(life.process, TICK_MS, tick);
  }

  private doubt(life: AgentLife): void {
    this.knowledge.get(life)!.doubted = new Set(USERS);
  }

  private heard(life: AgentLife, message: ToAgent): void {
    if (message.type === 'welcome') this.doubt(life);
    if (message.type === 'accounts-changed') {
      for (const uid of message.all ? USERS : message.claims)
        this.knowledge.get(life)!.doubted.add(uid);
    }
    if (message.type !== 'memberships') return;
    for (const answer of message.items) {
      if (!USERS.includes(answer.uid)) continue;
      this.learn(life, answer);
      this.knowledge.get(life)!.doubted.delete(answer.uid);
      const now = this.timesAt(life);
      for (const one of this.unclaimed.get(life.node)!) {
        if (one.charges || one.booking.uid !== answer.uid) continue;
        // Bytes of one quarter wait in one sum, which has the time of the last of them.
        const times = [Math.min(one.times[0], now[0]), Math.max(one.times[1], now[1])] as const;
        one.charges = this.charge(one.booking, answer, times, one);
        // No byte can have moved in the future, so those that a wrong clock dated there are charged now.
        for (const charge of one.charges)
          if (charge.earliestMs > now[0]) charge.earliestMs = now[0];
        if (answer.account) this.fleet.world.count('bytes charged once their account was known');
      }
    }
  }

  private learn(life: AgentLife, answer: Membership): void {
    this.knowledge.get(life)!.answers.set(answer.uid, answer);
    const payer = `${[...this.knowledge.keys()].indexOf(life)} ${answer.uid}`;
    for (const { id, terms } of viewsOf(answer)) {
      for (const term of terms)
        getOrAdd(this.payers, `${id}:${term.id}`, () => new Set()).add(payer);
    }
  }

  private saved(life: AgentLife): void {
    const atMs = this.fleet.world.nowMs;
    const answers = [...this.knowledge.get(life)!.answers.values()].filter((one) => one.account);
    this.disks.get(life.node)!.push({ atMs, answers });
    for (const one of this.unclaimed.get(life.node)!) if (one.charges) one.settledAtMs ??= atMs;
  }

  /** Bytes that waited in the copy are claimed again, whether or not the original reported them. */
  private putBack({ node, takenAtMs }: Copy): void {
    const states = this.disks.get(node)!;
    const { answers } = states.findLast(({ atMs }) => atMs <= takenAtMs)!;
    states.push({ atMs: this.fleet.world.nowMs, answers });
    for (const one of this.unclaimed.get(node)!) {
      if ((one.settledAtMs ?? Infinity) <= takenAtMs) continue;
      for (const charge of one.charges ?? []) Object.assign(charge, { mayBeFree: true });
      one.sure = false;
      one.charges = one.settledAtMs = undefined;
    }
  }

  /** A charge inherits from its booking, and so follows what becomes of that. */
  private charge(booking: Booking, answer: Membership, times: Times, waited?: Unclaimed): Charge[] {
    const { account } = answer;
    if (!account) return [];
    const charged = booking.charged * this.weightOf(booking.life.node, booking.dst);
    const isEarly = times[0] < account.terms[0]!.fromMs - DATING_ERROR_MS;
    const isLate = waited !== undefined || booking.path === 'afterwards';
    const inDoubt = waited?.sure === false || (isLate && isEarly) || booking.mayBeFree;
    return viewsOf(answer).flatMap((view) => {
      const terms = termsIn(view, times);
      return terms.map((term) => {
        const counter = `${view.id}:${term.id}`;
        const charge: Charge = Object.assign(Object.create(booking), {
          counter,
          view,
          charged,
          allowed: 0,
          mayBeFree: inDoubt || terms.length > 1,
          path: isLate ? 'afterwards' : booking.path,
        });
        for (const unit of [ACCOUNT, PREPAID]) this.book.addTo({ unit, uid: counter }, charge);
        return charge;
      });
    });
  }
}

/** The answer went with its process, and the bytes still wait on the disk. */
function reopen(unclaimed: Unclaimed): void {
  for (const charge of unclaimed.charges ?? []) charge.state = 'lost';
  unclaimed.charges = undefined;
}
