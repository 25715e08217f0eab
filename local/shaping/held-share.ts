import type { Clock } from '../../shared/clock.js';
import {
  EVERYTHING,
  MAX_ADDRESSES,
  NOTHING,
  WHOLE,
  type Amounts,
  type DeclaredShare,
  type MemberState,
  type ShareAnswer,
  type ShareAsk,
  type ShareUpdate,
} from '../../shared/wire/shares.js';
import type { LocalLimits } from './local-limits.js';
import { RequestBucket } from './request-bucket.js';
import { Wants } from './wants.js';

/** After this long without a request or an open transfer, a process wants nothing. */
export const ACTIVE_MS = 2000;
/** The whole of a limit is kept for this long without use, unless another process wants it. */
export const KEEP_WHOLE_MS = 5 * 60_000;
/** An address or a single request that the coordinator gave is kept this long for its waiter. */
const KEEP_ANSWER_MS = 1000;
/** After an ask was refused a slot, the next waits this long, which limits the cost of a flood. */
const ASK_PAUSE_MS = 20;
/** Transfers go on at this fraction of a rate while their share is smaller. */
const LEAST_FRACTION = 0.001;

export type Shortage = 'connections' | 'addresses' | 'requests';

/** A waiter is a request that the share does not cover. */
export interface Waiter {
  /** A request gets its slots first, so that one which is refused uses up no request rate. */
  readonly needs: 'address' | 'slots' | 'request';
  readonly address: string | undefined;
  /** `shortage` names the limit that is reached. Without it, the request is to be tried again. */
  wake(shortage?: Shortage): void;
}

/** This is what a share needs from the link to its coordinator. */
export interface ShareLink {
  readonly clock: Clock;
  /** It is true while the coordinator counts as lost. */
  readonly lost: boolean;
  readonly members: number;
  /** The share's state is sent soon. */
  changed(share: HeldShare): void;
  /** The link calls `tick` on the share until it holds the whole or is released. */
  watch(share: HeldShare): void;
}

interface OpenAsk {
  readonly ask: ShareAsk;
  readonly waiters: ReadonlySet<Waiter>;
  readonly atMs: number;
}

/** This is the part of one group's limits that this process holds, and the requests that need more. */
export class HeldShare {
  /** It is unset until the coordinator has answered. */
  private has: Amounts | undefined;
  private seen = 0;
  private tight = false;
  private mayBorrow = true;
  private wants: Wants | undefined;
  private requestedAtMs = -Infinity;
  private activeAtMs: number;
  private waiters: Set<Waiter> | undefined;
  private asks = 0;
  private openAsk: OpenAsk | undefined;
  private asksPaused = false;
  /** It is true while an answer wakes the waiters. */
  private answeredJustNow = false;
  /** Each of these lets one request pass at that time. */
  private borrowed: number[] = [];
  private borrowFromMs = -Infinity;
  /** The last borrowed request weighs on the rate until then, which the coordinator must not forget. */
  private borrowedUntilMs = -Infinity;
  private toldSlots = '';

  constructor(
    private readonly link: ShareLink,
    readonly key: string,
    readonly id: number,
    private readonly local: LocalLimits,
    /** The link calls this when it has given the share back. */
    readonly released: () => void,
  ) {
    this.activeAtMs = link.clock.monotonicMs();
    this.applyRates(local.requestDebtMs(this.activeAtMs));
  }

  get isWhole(): boolean {
    return this.has === EVERYTHING;
  }

  get hasWaiters(): boolean {
    return this.waiters !== undefined;
  }

  get awaitsAnswer(): boolean {
    return !this.has || this.openAsk !== undefined;
  }

  noteRequest(nowMs: number): void {
    this.activeAtMs = this.requestedAtMs = nowMs;
    if (this.wants) this.wants.requests.count++;
  }

  /** Returns how many connections or addresses may be in use here before a request is refused. */
  ceiling(slot: 'connections' | 'addresses', limit: number): number {
    if (this.isWhole || !this.link.lost) return limit;
    const kept = slot === 'connections' ? (this.has?.connections ?? 0) : 0;
    return Math.min(limit, Math.max(kept, Math.ceil(limit / this.link.members)));
  }

  /** `movesBytes` is false for a request whose bytes another proxy carries. */
  lacksSlots(address: string | undefined, movesBytes: boolean, nowMs: number): boolean {
    if (this.isWhole || this.link.lost) return false;
    const { rate, requestsPerSecond, connections, addresses } = this.local.limits;
    const { has } = this;
    if (!has) return movesBytes || (requestsPerSecond ?? connections ?? addresses) !== null;
    this.wants?.noteConnections(this.local.connections + 1);
    if (this.lacksConnection() || this.lacksAddress(address, nowMs)) return true;
    const lacksRate = (rate.down !== null && has.down === 0) || (rate.up !== null && has.up === 0);
    // The coordinator is asked once. If the rate is not free even then, the transfer starts slowly.
    return movesBytes && lacksRate && this.local.connections === 0 && !this.answeredJustNow;
  }

  lacksAddress(address: string | undefined, nowMs: number): address is string {
    const { limits } = this.local;
    if (!address || limits.addresses === null || this.isWhole || this.link.lost) return false;
    return !this.local.addresses.has(address, nowMs);
  }

  /** Returns the time until a request could pass, or 0 if one can pass now or may be borrowed. */
  requestWaitMs(nowMs: number): number {
    const ownMs = this.local.requestWaitMs(nowMs);
    if (ownMs === 0 || this.isWhole || this.link.lost) return ownMs;
    if (this.hasBorrowed(nowMs) || !this.has) return 0;
    return this.mayBorrow ? Math.min(ownMs, Math.max(0, this.borrowFromMs - nowMs)) : ownMs;
  }

  lacksRequest(nowMs: number): boolean {
    return this.local.requestWaitMs(nowMs) > 0 && !this.hasBorrowed(nowMs);
  }

  /** Returns the bucket that counts the next request. A borrowed request has one to itself. */
  takeRequest(nowMs: number): RequestBucket | undefined {
    const { requestsPerSecond } = this.local.limits;
    if (requestsPerSecond === null || !this.hasBorrowed(nowMs)) return this.local.requests();
    const delayMs = Math.max(0, this.borrowed.shift()! - nowMs);
    return new RequestBucket(this.link.clock, delayMs).setRate(requestsPerSecond).retire();
  }

  wait(waiter: Waiter): void {
    (this.waiters ??= new Set()).add(waiter);
    if (this.has && !this.openAsk && !this.asksPaused) this.link.changed(this);
  }

  /** This returns true if the waiter was still waiting. */
  withdraw(waiter: Waiter): boolean {
    const waited = this.waiters?.delete(waiter) ?? false;
    // Most users wait only once, and their shares are kept for minutes.
    if (this.waiters?.size === 0) this.waiters = undefined;
    return waited;
  }

  /** Spare slots were given under the old limits, so they are given up. */
  limitsChanged(): void {
    if (!this.has || this.isWhole) return;
    const nowMs = this.link.clock.monotonicMs();
    this.has = { ...this.has, connections: 0 };
    this.wants = new Wants(this.local, nowMs);
    this.borrowFromMs = -Infinity;
    this.link.changed(this);
  }

  receive({ seq, debtMs, division }: ShareUpdate): void {
    const nowMs = this.link.clock.monotonicMs();
    const { openAsk } = this;
    const answer = division?.answer?.number === openAsk?.ask.number ? division?.answer : undefined;
    const isFirst = !this.has;
    this.seen = seq;
    this.has = division?.has ?? EVERYTHING;
    if (division) this.share(division.tight, division.mayBorrow, nowMs);
    else this.wants = this.openAsk = undefined;
    // The coordinator knows nothing of the requests that passed here before the group had a share.
    this.applyRates(isFirst ? Math.max(debtMs, this.local.requestDebtMs(nowMs)) : debtMs);
    if (answer) this.accept(answer, openAsk!, nowMs);
    else if (isFirst || !division) this.wakeAll();
  }

  /** This runs once a period while the limits are divided. */
  tick(nowMs: number): void {
    const { wants, has } = this;
    if (!wants || !has) return;
    wants.measure(has, nowMs);
    if (this.isUnused(nowMs)) return this.link.changed(this);
    const slotsChanged = this.slots(nowMs) !== this.toldSlots;
    if (slotsChanged || wants.isWorthTelling(this.currentWants(nowMs), has, this.tight)) {
      this.link.changed(this);
    }
  }

  /** An unused share may be released. */
  isUnused(nowMs: number): boolean {
    if (this.isActive(nowMs) || nowMs < this.borrowedUntilMs) return false;
    const keepsWhole = this.isWhole && nowMs - this.activeAtMs < KEEP_WHOLE_MS;
    return !keepsWhole && this.local.isIdle(nowMs);
  }

  /** Returns what to tell the coordinator, and opens an ask for the waiters if none is open. */
  state(nowMs: number): MemberState | undefined {
    const { wants, local } = this;
    if (!wants) return undefined;
    const { requestsPerSecond, burst, connections, addresses } = local.limits;
    this.toldSlots = this.slots(nowMs);
    const ask = this.openAsk || this.asksPaused ? undefined : this.newAsk(nowMs);
    return {
      seen: this.seen,
      wants: wants.tell(this.currentWants(nowMs)),
      users: wants.users,
      open: local.connections,
      addresses: local.activeAddresses(nowMs).slice(0, MAX_ADDRESSES),
      debtMs: local.requestDebtMs(nowMs),
      limits: { requestsPerSecond, burst, connections, addresses },
      ask,
    };
  }

  /** The rates that were taken without a coordinator are declared too, since they are in use. */
  declaration(nowMs: number): DeclaredShare {
    const { key, id } = this;
    this.seen = 0;
    this.openAsk = undefined;
    if (this.isWhole) return { key, id };
    this.has = this.usable();
    this.share(this.tight, true, nowMs);
    return { key, id, has: this.has, state: this.state(nowMs) };
  }

  /** The link calls this when its coordinator is lost, and when it is back. */
  followLink(): void {
    this.applyRates(0);
    this.wakeAll();
  }

  /** The limits then hold for this process alone, until the group has another share. */
  detach(): void {
    this.has = EVERYTHING;
    this.wants = undefined;
    this.applyRates(0);
    // The caller may be in the middle of admitting another request of this group.
    if (this.hasWaiters) this.link.clock.soon(() => this.wakeAll());
  }

  private share(tight: boolean, mayBorrow: boolean, nowMs: number): void {
    this.tight = tight;
    this.mayBorrow = mayBorrow;
    this.wants ??= new Wants(this.local, nowMs);
    this.link.watch(this);
    this.link.changed(this);
  }

  /** Without a word from the coordinator, a process takes an equal part of each rate. */
  private usable(): Amounts {
    const { has, link } = this;
    if (has === EVERYTHING || (has && !link.lost)) return has;
    const equal = Math.floor(WHOLE / link.members);
    const { down, up, requests, connections } = has ?? NOTHING;
    const bytes = link.lost || this.local.connections > 0 ? equal : 0;
    return {
      down: Math.max(down, bytes),
      up: Math.max(up, bytes),
      requests: Math.max(requests, link.lost ? equal : 0),
      connections,
    };
  }

  private applyRates(addedDebtMs: number): void {
    const { down, up, requests } = this.usable();
    // A transfer that changes its zone joins a group without waiting for the first share.
    const least = this.has ? LEAST_FRACTION : 1 / this.link.members;
    this.local.setByteFractions(Math.max(least, down / WHOLE), Math.max(least, up / WHOLE));
    this.local.setRequestFraction(requests / WHOLE, addedDebtMs, this.link.clock.monotonicMs());
  }

  private isActive(nowMs: number): boolean {
    if (this.local.connections > 0 || this.hasWaiters) this.activeAtMs = nowMs;
    return nowMs - this.activeAtMs < ACTIVE_MS;
  }

  private currentWants(nowMs: number): Amounts {
    const requesting = this.hasWaiters || nowMs - this.requestedAtMs < ACTIVE_MS;
    return this.wants!.current(this.isActive(nowMs), requesting);
  }

  /** The coordinator counts connections beyond the share too, so it is told when they end. */
  private slots(nowMs: number): string {
    const { local } = this;
    const open = local.limits.connections === null ? 0 : local.connections;
    return `${Math.max(0, open - this.has!.connections)} ${local.activeAddresses(nowMs).join()}`;
  }

  private lacksConnection(): boolean {
    const { limits, connections } = this.local;
    return limits.connections !== null && connections >= this.has!.connections;
  }

  private hasBorrowed(nowMs: number): boolean {
    while (this.borrowed[0]! + KEEP_ANSWER_MS < nowMs) this.borrowed.shift();
    return this.borrowed.length > 0;
  }

  private newAsk(nowMs: number): ShareAsk | undefined {
    if (!this.hasWaiters) return undefined;
    const waiters = new Set<Waiter>();
    const addresses = new Set<string>();
    const counts = { address: 0, slots: 0, request: 0 };
    for (const waiter of this.waiters!) {
      if (this.lacksAddress(waiter.address, nowMs)) {
        if (addresses.size === MAX_ADDRESSES) continue;
        addresses.add(waiter.address);
      }
      waiters.add(waiter);
      counts[waiter.needs]++;
    }
    const { slots, request: requests } = counts;
    const { limits, connections: open } = this.local;
    const short =
      limits.connections !== null && slots > 0 && open + slots + requests > this.has!.connections;
    const connections = short ? slots + requests : 0;
    this.wants!.noteConnections(open + connections);
    const ask = { number: ++this.asks, connections, addresses: [...addresses], requests };
    this.openAsk = { ask, waiters, atMs: nowMs };
    return ask;
  }

  private accept(answer: ShareAnswer, { ask, waiters, atMs }: OpenAsk, nowMs: number): void {
    const { local, link } = this;
    this.openAsk = undefined;
    for (const address of answer.addresses) local.addresses.use(address, 0, nowMs + KEEP_ANSWER_MS);
    for (const delayMs of answer.requests) {
      this.borrowed.push(nowMs + delayMs);
      this.borrowedUntilMs = nowMs + delayMs + 1000 / (local.limits.requestsPerSecond ?? Infinity);
    }
    // Counted from the ask, the wait ends just when a new ask would arrive in time.
    if (answer.retryMs !== undefined) this.borrowFromMs = atMs + answer.retryMs;
    if (answer.full || answer.addresses.length < ask.addresses.length) {
      this.asksPaused = true;
      link.clock.after(ASK_PAUSE_MS, () => {
        this.asksPaused = false;
        if (this.hasWaiters) link.changed(this);
      });
    }
    this.answeredJustNow = true;
    for (const waiter of [...(this.waiters ?? [])]) {
      if (!this.withdraw(waiter)) continue;
      waiter.wake(waiters.has(waiter) ? this.shortageOf(waiter, ask, answer, nowMs) : undefined);
    }
    this.answeredJustNow = false;
  }

  private shortageOf(
    { needs, address }: Waiter,
    ask: ShareAsk,
    { full, retryMs }: ShareAnswer,
    nowMs: number,
  ): Shortage | undefined {
    if (needs === 'request') {
      return retryMs !== undefined && this.lacksRequest(nowMs) ? 'requests' : undefined;
    }
    if (this.lacksAddress(address, nowMs) && ask.addresses.includes(address)) return 'addresses';
    return needs === 'slots' && full && this.lacksConnection() ? 'connections' : undefined;
  }

  private wakeAll(): void {
    for (const waiter of [...(this.waiters ?? [])]) if (this.withdraw(waiter)) waiter.wake();
  }
}
