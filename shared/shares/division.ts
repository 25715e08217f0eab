import { sum } from '../collections.js';
import { WHOLE, type Amounts, type MemberState, type ShareAnswer } from '../wire/shares.js';
import type { Holder, Holding } from './holding.js';
import { SpareRequests } from './spare-requests.js';
import { byteTargets, connectionTargets, requestTargets } from './targets.js';

/** A share of a rate is left as it is while it is this near to its target. */
const SMALL_CHANGE = 0.01;
const RATES = ['down', 'up', 'requests'] as const;

/** This is what one holding is about to be told. */
interface Draft {
  readonly holding: Holding;
  readonly has: Amounts;
  answer?: ShareAnswer;
}

/**
 * A division shares the limits under one key among the members that want them. It never gives one
 * member what another may still be using.
 */
export class Division {
  readonly holdings = new Map<Holder, Holding>();
  private readonly spare = new SpareRequests();
  /** The request rate that members have given back since the last division is in use until then. */
  private returnedDebtUntilMs = -Infinity;

  constructor(readonly key: string) {}

  report(holding: Holding, state: MemberState, nowMs: number): void {
    const before = holding.held('requests');
    holding.report(state);
    if (holding.held('requests') >= before) return;
    this.returnedDebtUntilMs = Math.max(this.returnedDebtUntilMs, nowMs + state.debtMs);
  }

  /** Gives everything to the only holding that is left. The division is then no longer needed. */
  giveWhole({ holder, id }: Holding, nowMs: number): void {
    this.collectSpare(nowMs);
    holder.tell({ key: this.key, id, debtMs: this.spare.debtMs(nowMs) });
  }

  /** Moves every share toward its target, and answers the asks that need not wait any longer. */
  divide(nowMs: number): void {
    const holdings = [...this.holdings.values()];
    const drafts = holdings.map((holding): Draft => {
      const { given, holdsWhole, lastSeq } = holding;
      const isFirst = holdsWhole && lastSeq === 0;
      return { holding, has: isFirst ? { ...given, connections: 0 } : { ...given } };
    });
    this.collectSpare(nowMs);
    const debtMs = this.spare.debtMs(nowMs);
    move(drafts, 'down', byteTargets(holdings, 'down'), WHOLE);
    move(drafts, 'up', byteTargets(holdings, 'up'), WHOLE);
    move(drafts, 'requests', requestTargets(holdings), WHOLE);
    this.spare.resize(unheld(drafts, 'requests', WHOLE), 0, nowMs);
    const slots = Math.min(...holdings.map(({ state }) => state?.limits.connections ?? Infinity));
    if (
      slots < Infinity &&
      !holdings.some(({ ask, holder }) => ask?.connections && !holder.silent)
    ) {
      move(drafts, 'connections', connectionTargets(holdings, slots), slots);
    }
    for (const draft of drafts) if (draft.holding.ask) this.consider(draft, drafts, nowMs);
    this.send(drafts, slots, debtMs);
  }

  private collectSpare(nowMs: number): void {
    const held = sum(Array.from(this.holdings.values(), (holding) => holding.held('requests')));
    const debtMs = Math.max(0, this.returnedDebtUntilMs - nowMs);
    this.spare.resize(Math.max(0, WHOLE - held), debtMs, nowMs);
    this.returnedDebtUntilMs = -Infinity;
  }

  /** An ask is refused a slot only after every other member has told that it has none to spare. */
  private consider(draft: Draft, drafts: readonly Draft[], nowMs: number): void {
    const { holding, has } = draft;
    const ask = holding.ask!;
    const { open, limits } = holding.state!;
    const others = drafts.filter((other) => other !== draft);
    const answering = others.filter((other) => !other.holding.holder.silent);
    const room = unheld(others, 'connections', limits.connections ?? Infinity);
    const full = ask.connections > 0 && open + ask.connections > room;
    const addresses = addressesFor(draft, drafts);
    const lacksSlots = full || addresses.length < ask.addresses.length;
    const { afterSeq } = ask;
    if (afterSeq === undefined && lacksSlots) {
      for (const other of answering) {
        other.holding.mustTell = true;
        if (full) other.has.connections = 0;
      }
    }
    const lacksRate =
      (['down', 'up'] as const).some((way) => holding.wants[way] > 0 && has[way] === 0) ||
      (ask.requests > 0 &&
        answering.some((one) => one.holding.held('requests') > one.has.requests));
    const isAwaited = ({ holding: other }: Draft): boolean =>
      afterSeq === undefined || !other.hasConfirmed(afterSeq);
    if ((lacksSlots || lacksRate) && answering.some(isAwaited)) return;

    if (ask.connections > 0) has.connections = Math.min(room, open + ask.connections);
    // A share that has just been raised comes with room of its own, which the member tries first.
    const raised = has.requests > holding.given.requests;
    const requests = this.spare.take(raised ? 0 : ask.requests, limits, nowMs);
    draft.answer = { number: ask.number, full, addresses, ...requests };
    holding.ask = undefined;
  }

  private send(drafts: readonly Draft[], slots: number, debtMs: number): void {
    const wanted = (limit: keyof Amounts): number =>
      sum(drafts.map(({ holding }) => holding.wants[limit]));
    const tight =
      RATES.some((rate) => wanted(rate) > WHOLE / 2) || wanted('connections') > slots / 2;
    const requestsLeft = wanted('requests') < WHOLE;
    for (const { holding, has, answer } of drafts) {
      const { given, flags, holder, id } = holding;
      // When all is wanted, what is spare is there for the members that have no share.
      const mayBorrow = has.requests === 0 || (requestsLeft && has.requests < WHOLE);
      const same =
        RATES.every((rate) => has[rate] === given[rate]) &&
        has.connections === given.connections &&
        tight === flags.tight &&
        mayBorrow === flags.mayBorrow;
      if (same && !answer && !holding.mustTell) continue;
      holding.flags = { tight, mayBorrow };
      const division = { has, tight, mayBorrow, answer };
      const seq = holder.tell({ key: this.key, id, debtMs, division });
      holding.sent({ seq, has, addresses: answer?.addresses ?? [] });
    }
    const lastSeq = Math.max(...drafts.map(({ holding }) => holding.lastSeq));
    for (const { holding } of drafts) if (holding.ask) holding.ask.afterSeq ??= lastSeq;
  }
}

/** Returns how much of a limit none of these members may be using, or is about to get. */
function unheld(drafts: readonly Draft[], limit: keyof Amounts, capacity: number): number {
  if (capacity === Infinity) return capacity;
  const held = drafts.map(({ holding, has }) => Math.max(holding.held(limit), has[limit]));
  return Math.max(0, capacity - sum(held));
}

/** A share falls to its target at once, and rises only by what is not held. */
function move(
  drafts: readonly Draft[],
  limit: keyof Amounts,
  targets: readonly number[],
  capacity: number,
): void {
  const isNear = (has: number, target: number): boolean =>
    limit !== 'connections' && target < WHOLE && Math.abs(target - has) < has * SMALL_CHANGE;
  drafts.forEach(({ has }, index) => {
    const target = targets[index]!;
    if (target < has[limit] && !isNear(has[limit], target)) has[limit] = target;
  });
  let free = unheld(drafts, limit, capacity);
  drafts.forEach(({ holding, has }, index) => {
    const target = targets[index]!;
    if (target <= has[limit] || isNear(has[limit], target) || free === 0) return;
    const held = Math.max(holding.held(limit), has[limit]);
    has[limit] = Math.min(target, held + free);
    free -= Math.max(0, has[limit] - held);
  });
}

/** An address that is in use at another member takes no further place. */
function addressesFor({ holding }: Draft, drafts: readonly Draft[]): string[] {
  const asked = holding.ask!.addresses;
  if (asked.length === 0 || drafts.some((draft) => draft.holding.holdsWhole)) return [];
  const limit = holding.state!.limits.addresses ?? Infinity;
  const inUse = new Set(
    drafts.flatMap((draft) => [...draft.holding.addresses(), ...(draft.answer?.addresses ?? [])]),
  );
  return asked.filter(
    (address) => inUse.has(address) || (inUse.size < limit && inUse.add(address)),
  );
}
