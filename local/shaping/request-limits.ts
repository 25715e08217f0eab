import type { Zone } from '../../shared/zone.js';
import type { Pass, Refusal } from '../gate.js';
import type { Group, Groups } from './groups.js';
import type { RequestBucket } from './request-bucket.js';

/** Nobody knows when a connection will end, so this `Retry-After` is only a guess. */
const CONNECTIONS_RETRY_SECONDS = 1;

/** Checks every request-rate limit and charges none. The refusal names the longest wait. */
export function refuseRequest(
  groups: readonly Group[],
  zone: Zone,
  nowMs: number,
): Refusal | undefined {
  let longestMs = 0;
  let blocking: Group | undefined;
  for (const group of groups) {
    const waitMs = group.requests()?.fullForMs(zone.burst, nowMs) ?? 0;
    if (waitMs > longestMs) [longestMs, blocking] = [waitMs, group];
  }
  if (!blocking) return undefined;
  const limit = formatRequestRate(blocking.limits.requestsPerSecond!);
  return tooMany('requests', blocking, limit, Math.ceil(longestMs / 1000));
}

export function refuseConnection(groups: readonly Group[]): Refusal | undefined {
  const full = groups.find((group) => group.isFull());
  if (!full) return undefined;
  const limit = `${full.limits.connections} at a time`;
  return tooMany('connections', full, limit, CONNECTIONS_RETRY_SECONDS);
}

function tooMany(
  reason: 'requests' | 'connections',
  group: Group,
  limit: string,
  retryAfterSeconds: number,
): Refusal {
  const whose = group.scope === 'user' ? 'for one user' : `for all users of ${group.name}`;
  const message = `Too many ${reason}: the limit ${whose} is ${limit}.`;
  return { ok: false, reason, status: 429, message, retryAfterSeconds };
}

function formatRequestRate(perSecond: number): string {
  if (Number.isInteger(perSecond)) return `${perSecond} a second`;
  return `${Number((perSecond * 60).toFixed(2))} a minute`;
}

/** A request that was counted against request rates may have to wait in one or more queues. */
export class CountedRequest {
  private readonly places = new Map<RequestBucket, () => void>();

  /** `onTurn` is called only for a request that `isWaiting`, and never by the constructor. */
  constructor(
    private readonly pass: Pass,
    private zone: Zone,
    groups: readonly Group[],
    nowMs: number,
    private readonly onTurn: () => void,
  ) {
    for (const group of groups) {
      const bucket = group.requests();
      if (!bucket) continue;
      const release = (): void => {
        this.places.delete(bucket);
        if (!this.isWaiting) onTurn();
      };
      if (bucket.count(nowMs, zone.nodelay ? undefined : release)) this.places.set(bucket, release);
    }
  }

  get isWaiting(): boolean {
    return this.places.size > 0;
  }

  withdraw(): void {
    for (const [bucket, release] of this.places) bucket.withdraw(release);
    this.places.clear();
  }

  /** After a change of zone, the request waits at the new rates and leaves those that are gone. */
  followZone(groups: Groups): void {
    const { zone } = this.pass;
    if (zone === this.zone) return;
    const delaying = zone && !zone.nodelay ? groups.of(this.pass, zone) : [];
    const buckets = delaying.map((group) => group.requests());
    for (const [bucket, release] of this.places) {
      if (buckets.includes(bucket)) continue;
      bucket.withdraw(release);
      this.places.delete(bucket);
    }
    if (zone) this.zone = zone;
    if (!this.isWaiting) this.onTurn();
  }
}
