import type { Gate } from '../../gate.js';
import type { Removals } from './removals.js';

/** Idle users are asked about in turn: each at most this often, and so many in one step. */
const SWEEP_MS = 1000;
export const MAX_SWEPT_AT_ONCE = 200;
/** A change that failed, or a removal that a panel may have undone, is tried this often. */
const RETRY_MS = 2000;
const BATCH_USERS = 100;

/** The enforcer asks the gate about each user, and has users taken out or put back to match. */
export class Enforcer {
  /** These are the changes that failed when they were last tried, by user. */
  readonly faults = new Map<string, string>();

  private readonly asking = new Set<string>();
  /** These changes are waiting. A refused user has the refusal's reason. */
  private readonly refused = new Map<string, string>();
  private readonly allowed = new Set<string>();
  private readonly takenOut = new Map<string, { firstMs: number; lastMs: number }>();
  private readonly putBackAtMs = new Map<string, number>();
  /** These users have moved bytes or connected since they were last taken out. */
  private readonly active = new Set<string>();
  private unswept: string[] = [];
  private sweptAtMs = -Infinity;

  constructor(
    private readonly gate: Gate,
    private readonly dst: string,
    private readonly removals: Removals,
    private readonly listed: () => Iterable<string>,
  ) {}

  noticeActive(email: string): void {
    if (this.takenOut.has(email)) this.active.add(email);
    this.ask(email);
  }

  outForMs(email: string): number {
    return performance.now() - (this.takenOut.get(email)?.firstMs ?? Infinity);
  }

  sweep(): void {
    if (this.unswept.length === 0 && performance.now() - this.sweptAtMs >= SWEEP_MS) {
      this.sweptAtMs = performance.now();
      const known = [...this.listed(), ...this.removals.emails(), ...this.takenOut.keys()];
      this.unswept = [...new Set(known)];
    }
    for (const email of this.unswept.splice(-MAX_SWEPT_AT_ONCE)) this.ask(email);
  }

  /** This makes one batch of the waiting changes. The result is false if none was waiting. */
  async apply(): Promise<boolean> {
    const refused = new Map([...this.refused].slice(0, BATCH_USERS));
    for (const email of refused.keys()) {
      this.refused.delete(email);
      this.active.delete(email);
      const lastMs = performance.now();
      this.takenOut.set(email, { firstMs: this.takenOut.get(email)?.firstMs ?? lastMs, lastMs });
    }
    if (refused.size > 0) this.record(refused.keys(), await this.removals.takeOut(refused));
    const allowed = [...this.allowed].slice(0, BATCH_USERS);
    for (const email of allowed) {
      this.allowed.delete(email);
      this.putBackAtMs.set(email, performance.now());
    }
    if (allowed.length > 0) this.record(allowed, await this.removals.putBack(allowed));
    for (const email of allowed) if (!this.faults.has(email)) this.putBackAtMs.delete(email);
    return refused.size + allowed.length > 0;
  }

  /** An answer may have to wait for the master, and holds up no other user meanwhile. */
  private ask(email: string): void {
    if (this.asking.has(email)) return;
    this.asking.add(email);
    this.gate.check({ uid: email, dst: this.dst, probe: true }, (outcome) => {
      this.asking.delete(email);
      if (outcome.ok) this.allow(email);
      else this.refuse(email, outcome.reason);
    });
  }

  private allow(email: string): void {
    this.refused.delete(email);
    this.takenOut.delete(email);
    this.active.delete(email);
    if (!this.removals.has(email)) this.faults.delete(email);
    else if (isDue(this.putBackAtMs.get(email))) this.allowed.add(email);
  }

  private refuse(email: string, reason: string): void {
    this.allowed.delete(email);
    const atMs = this.takenOut.get(email)?.lastMs;
    const doubtful = this.active.has(email) || this.faults.has(email);
    if (atMs === undefined || (doubtful && isDue(atMs))) this.refused.set(email, reason);
  }

  private record(emails: Iterable<string>, faults: ReadonlyMap<string, string>): void {
    for (const email of emails) this.faults.delete(email);
    for (const [email, fault] of faults) this.faults.set(email, fault);
  }
}

function isDue(triedAtMs = -Infinity): boolean {
  return performance.now() - triedAtMs >= RETRY_MS;
}
