import type { Clock } from '../../shared/clock.js';
import type { Direction, Zone } from '../../shared/zone.js';
import type { Transfer } from '../gate.js';
import { Bandwidth, type Share } from './bandwidth.js';
import { userOf, type Group } from './groups.js';

/** Holds one direction of one transfer to every rate that applies to it. */
export class Flow {
  /** The share of the transfer's own rate comes first, if it has one. */
  private shares: Share[] = [];
  private own: Share | undefined;
  private rateAfterBytes = 0;
  /** This is true if the last spend was cut short by a rate, rather than by the quota. */
  throttled = false;
  private resume: (() => void) | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly inner: Transfer,
    private readonly direction: Direction,
  ) {}

  /** Switches to other rates. A front end that is waiting goes on waiting under the new ones. */
  bind(zone: Zone | undefined, groups: readonly Group[]): void {
    this.leaveQueues();
    const rate = zone?.rate[this.direction] ?? null;
    if (rate === null) this.own = undefined;
    else this.own = this.shareOf((this.own?.bandwidth ?? new Bandwidth(this.clock)).setRate(rate));
    this.rateAfterBytes = zone?.rateAfterBytes ?? 0;
    this.shares = this.own ? [this.own] : [];
    for (const group of groups) {
      const bandwidth = group.bandwidth(this.direction);
      if (bandwidth) this.shares.push(this.shareOf(bandwidth));
    }
    if (this.resume) this.queue();
  }

  /** `movedBytes` is what this direction has carried so far. */
  spend(bytes: number, movedBytes: number, whole: boolean): number {
    const nowMs = this.clock.monotonicMs();
    const freeBytes = Math.max(0, this.rateAfterBytes - movedBytes);
    let allowed = bytes;
    for (const share of this.shares) {
      const free = share === this.own ? freeBytes : 0;
      if (allowed <= free) continue;
      const turnBytes = share.bandwidth.allow(share, allowed - free, nowMs);
      // A whole spend may overrun its turn. The bucket keeps the debt, so the rate still holds.
      if (!whole) allowed = free + turnBytes;
      else if (turnBytes === 0) allowed = 0;
    }
    const given = allowed > 0 ? this.inner.spend(this.direction, allowed, whole) : 0;
    this.throttled = given === allowed && given < bytes;
    for (const share of this.shares) {
      const charged = share === this.own ? given - freeBytes : given;
      if (charged > 0) share.bandwidth.charge(share, charged, nowMs);
    }
    return given;
  }

  wait(resume: () => void): void {
    this.resume = resume;
    this.queue();
  }

  /** Nobody is resumed after this. */
  stop(): void {
    this.leaveQueues();
    this.resume = undefined;
  }

  private shareOf(bandwidth: Bandwidth): Share {
    return { bandwidth, uid: userOf(this.inner), turnBytes: 0, wake: () => this.advance() };
  }

  private queue(): void {
    if (this.queueForTurn()) return;
    const { shares } = this;
    this.clock.soon(() => {
      if (this.shares === shares) this.advance();
    });
  }

  /** Queues at the first rate where it has no turn. Returns false if it has one at all rates. */
  private queueForTurn(): boolean {
    const nowMs = this.clock.monotonicMs();
    const share = this.shares.find((share) => !share.bandwidth.hasTurn(share, nowMs));
    share?.bandwidth.enqueue(share);
    return share !== undefined;
  }

  private advance(): void {
    const { resume } = this;
    if (!resume || this.queueForTurn()) return;
    this.resume = undefined;
    resume();
  }

  private leaveQueues(): void {
    if (this.resume) for (const share of this.shares) share.bandwidth.withdraw(share);
  }
}
