import { accountTerms } from '../../rules/account-terms.js';
import { ACCOUNT, counterId, PREPAID, termAt } from '../../shared/accounts/counters.js';
import { WHOLE_WEIGHT } from '../../shared/accounts/weight.js';
import type { AccountView, Membership } from '../../shared/wire/accounts.js';
import { NO_DRAWS, type Draw } from '../grants/counter-table.js';

/** This says why an account may move no byte at all. */
export interface Lockout {
  readonly state: 'suspended' | 'expired';
  /** The state is that of the account's pool. */
  readonly ofPool: boolean;
  readonly expiresMs: number | null;
}

/** This is what an agent knows about the account of one UID, which may be that it has none. */
export class Member {
  /** It is undefined until the master has answered. */
  membership: Membership | undefined;
  /** The master may have changed its answer since. */
  stale = true;
  /** It rises whenever the account, its counters or its lockout may have changed. */
  version = 0;
  /** So many transfers rely on this object, and keep it in memory. */
  pins = 0;
  /** It is set by each use, and cleared by the search for a member to evict. */
  used = true;
  /** These are the account's counters and its pool's, at the time of the last `moveTo`. */
  draws = NO_DRAWS;
  lockout: Lockout | undefined;
  /** `draws` and `lockout` hold from `fromMs` up to this time. */
  untilMs = Infinity;
  fromMs = -Infinity;

  /** Weights give fractions of a byte. This many millionths have been charged, and not yet used. */
  private prepaid = 0;

  constructor(readonly uid: string) {}

  get account(): AccountView | undefined {
    return this.membership?.account;
  }

  set(membership: Membership): void {
    this.membership = membership;
    this.untilMs = -Infinity;
  }

  /** A term begins or ends by the clock, with no word from the master. */
  moveTo(nowMs: number): void {
    if (nowMs < this.untilMs && nowMs >= this.fromMs) return;
    this.version++;
    this.draws = this.drawsAt(nowMs);
    this.lockout = undefined;
    [this.fromMs, this.untilMs] = [-Infinity, Infinity];
    for (const view of this.views()) {
      const { expiresMs } = termAt(view.terms, nowMs);
      const ofPool = view !== this.account;
      if (view.suspended) this.lockout ??= { state: 'suspended', ofPool, expiresMs };
      if (nowMs >= (expiresMs ?? Infinity))
        this.lockout ??= { state: 'expired', ofPool, expiresMs };
      for (const atMs of [expiresMs ?? Infinity, ...view.terms.map((term) => term.fromMs)]) {
        if (atMs > nowMs) this.untilMs = Math.min(this.untilMs, atMs);
        else this.fromMs = Math.max(this.fromMs, atMs);
      }
    }
  }

  /** A total without a limit needs no counter here, because the master adds it up. */
  drawsAt(atMs: number): readonly Draw[] {
    if (!this.account) return NO_DRAWS;
    const draws: Draw[] = [];
    for (const view of this.views()) {
      const term = termAt(view.terms, atMs);
      const uid = counterId(view.id, term.id);
      const { renewing, prepaid } = accountTerms(view, term);
      draws.push({ unit: ACCOUNT, uid, terms: renewing });
      if (prepaid.limited) draws.push({ unit: PREPAID, uid, terms: prepaid });
    }
    return draws;
  }

  /** The account must be charged this much more before the bytes may move. */
  costOf(bytes: number, weight: number): number {
    if (weight === WHOLE_WEIGHT) return bytes;
    return Math.max(0, Math.ceil((bytes * weight - this.prepaid) / WHOLE_WEIGHT));
  }

  /** This many bytes may move for a charge of at most `cost`. The weight must be above 0. */
  bytesFor(cost: number, weight: number): number {
    if (weight === WHOLE_WEIGHT) return cost;
    const bytes = Math.floor((cost * WHOLE_WEIGHT + this.prepaid) / weight);
    // Past 2^53 the product is rounded, perhaps upwards.
    return this.costOf(bytes, weight) > cost ? Math.floor(bytes * (1 - 1e-9)) : bytes;
  }

  /** This notes that the account was charged `cost` for these bytes. */
  paid(cost: number, bytes: number, weight: number): void {
    if (weight === WHOLE_WEIGHT) return;
    this.prepaid = Math.max(0, this.prepaid + cost * WHOLE_WEIGHT - bytes * weight);
  }

  private views(): AccountView[] {
    const { account, pool } = this.membership ?? {};
    return account ? (pool ? [account, pool] : [account]) : [];
  }
}
