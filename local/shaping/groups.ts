import type { Clock } from '../../shared/clock.js';
import { detached } from '../../shared/text/words.js';
import type { Direction, Rate, Zone } from '../../shared/zone.js';
import type { Pass } from '../gate.js';
import { Bandwidth } from './bandwidth.js';
import { RequestBucket } from './request-bucket.js';

/** Past this many groups, the oldest tenth of the users with nothing open is forgotten. */
export const MAX_GROUPS = 100_000;

type Scope = 'user' | 'total';

interface Limits {
  readonly rate: Rate;
  readonly requestsPerSecond: number | null;
  readonly connections: number | null;
}

function limitsOf(zone: Zone, scope: Scope): Limits | undefined {
  const user = scope === 'user';
  const rate = user ? zone.userRate : zone.totalRate;
  const requestsPerSecond = user ? zone.requestsPerSecond : zone.totalRequestsPerSecond;
  const connections = user ? zone.connections : zone.totalConnections;
  if ((rate.down ?? rate.up ?? requestsPerSecond ?? connections) === null) return undefined;
  return { rate, requestsPerSecond, connections };
}

/** A group shares the limits of one zone. It is one user's transfers, or all in one unit. */
export class Group {
  /** This counts open transfers and requests that wait in a burst. */
  connections = 0;
  /** This many of the connections are in another proxy, and may have ended without notice. */
  unconfirmed = 0;
  private readonly bandwidths: Partial<Record<Direction, Bandwidth>> = {};
  private bucket: RequestBucket | undefined;

  constructor(
    private readonly clock: Clock,
    readonly scope: Scope,
    /** The name is the UID or the unit, depending on the scope. */
    readonly name: string,
    public limits: Limits,
  ) {}

  bandwidth(direction: Direction): Bandwidth | undefined {
    const rate = this.limits.rate[direction];
    if (rate === null) return undefined;
    return (this.bandwidths[direction] ??= new Bandwidth(this.clock)).setRate(rate);
  }

  requests(): RequestBucket | undefined {
    const rate = this.limits.requestsPerSecond;
    if (rate === null) return undefined;
    return (this.bucket ??= new RequestBucket(this.clock)).setRate(rate);
  }

  isFull(): boolean {
    return this.connections >= (this.limits.connections ?? Infinity);
  }

  isIdle(nowMs: number): boolean {
    const { down, up } = this.bandwidths;
    return this.connections === 0 && [down, up, this.bucket].every((b) => b?.isIdle(nowMs) ?? true);
  }
}

/** Keeps every group that has an open connection or a bucket that is not empty. */
export class Groups {
  private readonly byKey = new Map<string, Group>();
  private evictAtSize = MAX_GROUPS;

  constructor(private readonly clock: Clock) {}

  get size(): number {
    return this.byKey.size;
  }

  /** Returns the groups whose limits apply to a request, updated from its zone. */
  of(pass: Pass, zone: Zone): Group[] {
    if (this.byKey.size >= this.evictAtSize) this.evict();
    const user = limitsOf(zone, 'user');
    const total = limitsOf(zone, 'total');
    const groups = user ? [this.find(zone, 'user', pass.uid, user)] : [];
    if (total) for (const unit of pass.units) groups.push(this.find(zone, 'total', unit, total));
    return groups;
  }

  forgetIdle(nowMs: number): void {
    for (const [key, group] of this.byKey) if (group.isIdle(nowMs)) this.byKey.delete(key);
    if (this.byKey.size < MAX_GROUPS) this.evictAtSize = MAX_GROUPS;
  }

  private find(zone: Zone, scope: Scope, name: string, limits: Limits): Group {
    const key = `${zone.number} ${scope} ${name}`;
    let group = this.byKey.get(key);
    if (group) group.limits = limits;
    else
      this.byKey.set(detached(key), (group = new Group(this.clock, scope, detached(name), limits)));
    return group;
  }

  /** Units stay: they are few, and a flood of new users must not lift their limits. */
  private evict(): void {
    const batch = MAX_GROUPS / 10;
    for (const [key, group] of this.byKey) {
      if (this.byKey.size <= MAX_GROUPS - batch) break;
      if (group.connections === 0 && group.scope === 'user') this.byKey.delete(key);
    }
    this.evictAtSize = this.byKey.size + batch;
  }
}
