import type { Decision } from '../../rules/decision.js';
import { WHOLE_WEIGHT } from '../../shared/accounts/weight.js';
import { invariant } from '../../shared/invariant.js';
import type { Member } from '../accounts/member.js';
import type { Refusal } from '../gate.js';
import type { LocalCounter } from '../grants/local-counter.js';
import type { MasterClient } from './master-client.js';
import { lockedOut, NO_MASTER, noAccount } from './refusals.js';

const NO_COUNTERS: readonly LocalCounter[] = [];

/**
 * This is one transfer's use of its user's account, as that account is at one moment. It pins the
 * account's counters, and turns bytes into what they cost at the transfer's weight.
 */
export class AccountUse {
  /** On a free site the counters only record, and none of them can refuse. */
  readonly limiting: readonly LocalCounter[];

  private readonly counters: readonly LocalCounter[];
  private readonly weight: number;
  private readonly version: number;
  /** The UID had an account when this was made. */
  readonly id: string | undefined;

  constructor(
    private readonly master: MasterClient,
    readonly member: Member,
    decision: Decision,
    quarter: number,
  ) {
    member.pins++;
    this.id = member.account?.id;
    this.version = member.version;
    this.weight = master.weightOf(decision);
    this.counters = this.id ? master.grants.counters.pinAll(member.draws, quarter) : NO_COUNTERS;
    this.limiting = this.weight > 0 ? this.counters : NO_COUNTERS;
  }

  get outdated(): boolean {
    return this.version !== this.member.version;
  }

  /** This is a refusal that no grant can lift. */
  refusal(status: number | undefined): Refusal | undefined {
    const { lockout, membership } = this.member;
    if (lockout) return lockedOut(lockout, status);
    const isMissing = membership && !this.id && this.master.accounts.mode.required;
    return isMissing ? noAccount(status) : undefined;
  }

  /**
   * This says whether the master must first say whose the UID is. An old answer is good enough for a
   * transfer that has begun, and while there is no link.
   */
  awaitsAnswer(isNew: boolean, quarter: number): boolean | Refusal {
    const { member } = this;
    const { grants, accounts, lookupsLost } = this.master;
    if (member.membership) return isNew && member.stale && accounts.linked && !lookupsLost;
    if (!lookupsLost) return true;
    return accounts.mode.required || grants.allowance.left(member.uid, quarter) === 0
      ? NO_MASTER
      : false;
  }

  /** This returns how many of these charged bytes may move now. */
  mostOf(bytes: number, quarter: number): number {
    const { member, weight } = this;
    const { grants } = this.master;
    // A UID that may have an account draws on the outage allowance, as if that account had a limit.
    if (!member.membership) {
      return this.master.lookupsLost
        ? Math.min(bytes, grants.allowance.left(member.uid, quarter))
        : 0;
    }
    for (const counter of this.limiting) {
      counter.moveTo(quarter, grants.counters.calendar);
      if (!counter.limited || counter.balance >= member.costOf(bytes, weight)) continue;
      const funds = counter.balance + grants.allowanceFor(counter, member.uid, quarter);
      bytes = Math.min(bytes, member.bytesFor(funds, weight));
    }
    return bytes;
  }

  /** `plain` is what the bytes are charged before weights. The result is the debt. */
  count(down: number, up: number, plain: number, quarter: number): number {
    const { member, weight, master } = this;
    if (this.id) return this.pay(member.costOf(plain, weight), down, up, plain, quarter);
    if (!member.stale) return 0;
    const { count, time } = master.reporter;
    master.charger.charge(
      member,
      { uid: member.uid, count, weight, down, up, atMs: time.requestMs },
      true,
    );
    return member.membership ? 0 : plain;
  }

  /**
   * This returns the balance that the bytes need. A remainder that is too small for one byte is paid
   * in advance, or the master would grant it again and again, and never say that nothing is left.
   */
  balanceNeeded(bytes: number, quarter: number): number {
    const { member, weight } = this;
    if (weight > WHOLE_WEIGHT) {
      const least = Math.min(...this.limiting.map((one) => (one.limited ? one.balance : Infinity)));
      if (least > 0 && least < member.costOf(1, weight)) this.pay(least, 0, 0, 0, quarter);
    }
    return member.costOf(bytes, weight);
  }

  costOf(bytes: number): number {
    return this.member.costOf(bytes, this.weight);
  }

  release(giveCredit = false): void {
    this.member.pins--;
    this.master.grants.unpin(this.counters, giveCredit);
  }

  private pay(cost: number, down: number, up: number, plain: number, quarter: number): number {
    const { grants } = this.master;
    this.member.paid(cost, plain, this.weight);
    let debt = 0;
    for (const counter of this.counters) {
      counter.moveTo(quarter, grants.counters.calendar);
      debt = Math.max(debt, grants.count(counter, down, up, cost, undefined, cost - plain));
    }
    invariant(debt === 0 || grants.lost, 2, 'bytes would move without a grant');
    return debt;
  }
}
