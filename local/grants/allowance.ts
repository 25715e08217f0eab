import { getOrAdd } from '../../shared/collections.js';
import { detached } from '../../shared/text/words.js';

/** This many users can draw on the outage allowance in one quarter. Further ones get none. */
const MAX_USERS = 500_000;
/**
 * A master's clock that is set back brings a quarter round again, which must not renew the
 * allowance. So some earlier quarters are remembered, while they are small.
 */
const EARLIER = { quarters: 8, users: 50_000 };

/** The allowance is what each user may spend in a quarter without a grant, while the master is lost. */
export class Allowance {
  private readonly quarters = new Map<number, Map<string, number>>();
  private drawn = new Map<string, number>();
  private quarter = 0;

  constructor(public bytes: number) {}

  left(uid: string, quarter: number): number {
    if (this.bytes === Infinity) return Infinity;
    if (quarter !== this.quarter) this.moveTo(quarter);
    const drawn = this.drawn.get(uid) ?? (this.drawn.size < MAX_USERS ? 0 : Infinity);
    return Math.max(0, this.bytes - drawn);
  }

  draw(uid: string, quarter: number, bytes: number): void {
    const left = this.left(uid, quarter);
    if (left === 0 || left === Infinity) return;
    this.drawn.set(left === this.bytes ? detached(uid) : uid, this.bytes - left + bytes);
  }

  /** This undoes a draw for an estimate, since the real figure is drawn in its place. */
  refund(uid: string, quarter: number, bytes: number): void {
    const drawn = this.quarters.get(quarter);
    if (drawn?.has(uid)) drawn.set(uid, Math.max(0, drawn.get(uid)! - bytes));
  }

  private moveTo(quarter: number): void {
    const { quarters } = this;
    let users = 0;
    [...quarters].reverse().forEach(([earlier, drawn], age) => {
      users += drawn.size;
      if (age >= EARLIER.quarters || users > EARLIER.users) quarters.delete(earlier);
    });
    this.quarter = quarter;
    this.drawn = getOrAdd(quarters, quarter, () => new Map<string, number>());
  }
}
