import type { Clock } from '../../shared/clock.js';
import type { Direction, Rate, Zone } from '../../shared/zone.js';
import { Addresses } from './addresses.js';
import { Bandwidth } from './bandwidth.js';
import { RequestBucket } from './request-bucket.js';

export type GroupKind = 'user' | 'total';

/** These are the limits that a zone puts on one user, or on one unit. */
export interface Limits {
  readonly rate: Rate;
  readonly requestsPerSecond: number | null;
  readonly burst: number;
  readonly connections: number | null;
  readonly addresses: number | null;
}

/** All groups of one zone and kind share one object. */
const known = new WeakMap<Zone, Record<GroupKind, Limits | undefined>>();

export function limitsOf(zone: Zone, kind: GroupKind): Limits | undefined {
  let both = known.get(zone);
  if (!both) known.set(zone, (both = { user: read(zone, 'user'), total: read(zone, 'total') }));
  return both[kind];
}

function read(zone: Zone, kind: GroupKind): Limits | undefined {
  const user = kind === 'user';
  const rate = user ? zone.userRate : zone.totalRate;
  const requestsPerSecond = user ? zone.requestsPerSecond : zone.totalRequestsPerSecond;
  const connections = user ? zone.connections : zone.totalConnections;
  const addresses = (user && zone.addresses) || null;
  if ((rate.down ?? rate.up ?? requestsPerSecond ?? connections ?? addresses) === null) return;
  return { rate, requestsPerSecond, burst: zone.burst, connections, addresses };
}

/** Holds the traffic of this process to one set of limits, or to the part of them that it has. */
export class LocalLimits {
  /** This counts open transfers and requests that wait in a burst. */
  connections = 0;
  /** The request bucket is replaced when its part of the rate changes. */
  private bucket: RequestBucket | undefined;
  private readonly bandwidths: Partial<Record<Direction, Bandwidth>> = {};
  private inUse: Addresses | undefined;
  private byteFractions: Readonly<Record<Direction, number>> | undefined;
  private requestFraction = 1;

  constructor(
    protected readonly clock: Clock,
    public limits: Limits,
  ) {}

  get addresses(): Addresses {
    return (this.inUse ??= new Addresses());
  }

  activeAddresses(nowMs: number): string[] {
    return [...(this.inUse?.active(nowMs).keys() ?? [])];
  }

  bandwidth(direction: Direction): Bandwidth | undefined {
    const rate = this.limits.rate[direction];
    if (rate === null) return undefined;
    const bandwidth = (this.bandwidths[direction] ??= new Bandwidth(this.clock));
    return bandwidth.setRate(rate * (this.byteFractions?.[direction] ?? 1));
  }

  /** There is no bucket without a limit, or without any part of it. */
  requests(): RequestBucket | undefined {
    const rate = this.limits.requestsPerSecond;
    if (rate === null || this.requestFraction === 0) return undefined;
    return (this.bucket ??= new RequestBucket(this.clock)).setRate(rate, this.requestFraction);
  }

  requestDebtMs(nowMs: number): number {
    return this.bucket?.debtMs(nowMs) ?? 0;
  }

  /** Returns the time until the bucket has room. It is infinite without any part of the rate. */
  requestWaitMs(nowMs: number): number {
    const { requestsPerSecond, burst } = this.limits;
    if (requestsPerSecond === null) return 0;
    return this.requests()?.fullForMs(burst * this.requestFraction, nowMs) ?? Infinity;
  }

  /** Neither fraction may be zero. */
  setByteFractions(down: number, up: number): void {
    this.byteFractions = down === 1 && up === 1 ? undefined : { down, up };
    for (const way of ['down', 'up'] as const) if (this.bandwidths[way]) this.bandwidth(way);
  }

  /** Requests that wait in the old bucket keep their turns, and the new one starts after them. */
  setRequestFraction(fraction: number, addedDebtMs: number, nowMs: number): void {
    const before = this.requestFraction;
    if (fraction === before) return;
    this.requestFraction = fraction;
    const { bucket } = this;
    if (!bucket && addedDebtMs === 0) return;
    const added = fraction > before ? 1 - before / fraction : 0;
    const debtMs = this.requestDebtMs(nowMs) * (1 - added) + addedDebtMs * added;
    bucket?.retire();
    this.bucket = new RequestBucket(this.clock, debtMs);
  }

  isIdle(nowMs: number): boolean {
    const { down, up } = this.bandwidths;
    return (
      this.connections === 0 &&
      (down?.isIdle(nowMs) ?? true) &&
      (up?.isIdle(nowMs) ?? true) &&
      (this.bucket?.isIdle(nowMs) ?? true) &&
      !this.inUse?.active(nowMs).size
    );
  }
}
