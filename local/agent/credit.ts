import type { Decision } from '../../rules/decision.js';
import type { Member } from '../accounts/member.js';
import { NO_DRAWS } from '../grants/counter-table.js';
import type { MasterClient } from './master-client.js';

/** A transfer that is on credit pays from packed records, and reads no counter. */
export class Credit {
  /** All transfers share this one while the master has no accounts. */
  private static readonly WITHOUT_MEMBER = new Credit(undefined);

  private constructor(private readonly member: Member | undefined) {}

  /**
   * This gives undefined unless each of the request's counters has credit. The member stays pinned
   * until `end`, which keeps its account up to date.
   */
  static start(
    master: MasterClient,
    decision: Decision,
    uid: string,
    member: Member | undefined,
    quarter: number,
  ): Credit | undefined {
    const credit = member ? new Credit(member) : Credit.WITHOUT_MEMBER;
    if (!credit.pay(master, decision, uid, quarter, 0, 0)) return undefined;
    if (member) member.pins++;
    return credit;
  }

  /** This spends all of the bytes or none. The records hold only whole numbers. */
  spend(master: MasterClient, decision: Decision, uid: string, down: number, up: number): boolean {
    if (!Number.isInteger(down + up)) return false;
    if (this.member && !master.suitsCredit(decision, this.member)) return false;
    return this.pay(master, decision, uid, master.quarter(), down, up);
  }

  end(): void {
    if (this.member) this.member.pins--;
  }

  private pay(
    { grants }: MasterClient,
    decision: Decision,
    uid: string,
    quarter: number,
    down: number,
    up: number,
  ): boolean {
    const draws = this.member?.draws ?? NO_DRAWS;
    return grants.counters.spendCredit(decision, uid, draws, quarter, down, up);
  }
}
