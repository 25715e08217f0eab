import { chargedBytes } from '../../shared/zone.js';
import type { Estimate } from '../gate.js';
import type { LocalCounter } from '../grants/local-counter.js';
import type { AgentPolicy } from '../link/policy-receiver.js';
import { AccountUse } from './account-use.js';
import type { MasterClient } from './master-client.js';

/**
 * An estimate takes its bytes from the agent's grants, and neither reports nor releases them. The
 * master therefore keeps them from all other agents, and has nothing to undo if this one is killed.
 */
export class ReservedEstimate implements Estimate {
  /** The counters are pinned, and were chosen by this policy. */
  private policy: AgentPolicy | undefined;
  private counters: readonly LocalCounter[] = [];
  private use: AccountUse | undefined;
  private bytes = 0;
  /** The account's counters hold this much, which is the bytes at their weight. */
  private cost = 0;
  /** No grant has covered this many of the bytes. */
  private debt = 0;
  /** This much of the debt has been drawn on the outage allowance of a quarter. */
  private drawn = { quarter: 0, bytes: 0 };

  constructor(
    private readonly master: MasterClient,
    private readonly uid: string,
    private readonly dst: string,
  ) {}

  set(down: number, up: number): void {
    const { master, uid } = this;
    const { grants, policy } = master;
    if (!policy) return;
    const quarter = master.quarter();
    const member = master.accounts.of(uid);
    if (policy !== this.policy || member !== this.use?.member || this.use?.outdated) {
      this.finish();
      const decision = policy.rules.decide(uid, this.dst);
      this.counters = grants.counters.pin(decision, uid, quarter);
      this.use = member && new AccountUse(master, member, decision, quarter);
      this.policy = policy;
    }
    const added = chargedBytes(master.reporter.count, down, up) - this.bytes;
    this.bytes += added;
    let uncovered = this.reserve(this.counters, added, quarter);
    if (this.use) {
      const addedCost = this.use.costOf(this.bytes) - this.cost;
      this.cost += addedCost;
      uncovered = Math.max(uncovered, this.reserve(this.use.limiting, addedCost, quarter));
    }
    this.debt = Math.max(0, Math.min(this.debt + added, uncovered));
    if (grants.lost) this.drawAllowance(quarter);
  }

  finish(): void {
    const { counters, allowance } = this.master.grants;
    for (const counter of this.counters) counter.addEstimate(-this.bytes);
    counters.unpin(this.counters);
    for (const counter of this.use?.limiting ?? []) counter.addEstimate(-this.cost);
    this.use?.release();
    allowance.refund(this.uid, this.drawn.quarter, this.drawn.bytes);
    this.counters = [];
    this.policy = this.use = undefined;
    this.bytes = this.cost = this.debt = this.drawn.bytes = 0;
  }

  /** This returns the most that any of the counters lacks a grant for. */
  private reserve(counters: readonly LocalCounter[], added: number, quarter: number): number {
    const { grants } = this.master;
    let uncovered = 0;
    for (const counter of counters) {
      counter.moveTo(quarter, grants.counters.calendar);
      counter.addEstimate(added);
      if (!counter.limited) continue;
      uncovered = Math.max(uncovered, counter.uncovered);
      const urgent = counter.uncovered > 0;
      if (!counter.spent && (urgent || counter.isLow())) grants.ask(counter, urgent);
    }
    return uncovered;
  }

  private drawAllowance(quarter: number): void {
    const { allowance } = this.master.grants;
    if (quarter !== this.drawn.quarter) this.drawn = { quarter, bytes: 0 };
    const bytes = Math.min(this.debt, allowance.left(this.uid, quarter));
    allowance.draw(this.uid, quarter, bytes);
    this.drawn.bytes += bytes;
    this.debt -= bytes;
  }
}
