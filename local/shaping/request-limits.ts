import type { Zone } from '../../shared/zone.js';
import type { Pass, Refusal } from '../gate.js';
import { ADDRESS_LINGER_MS } from './addresses.js';
import type { Group, Groups } from './groups.js';
import type { Shortage } from './held-share.js';
import type { RequestBucket } from './request-bucket.js';

/** Nobody knows when a connection will end, so this `Retry-After` is only a guess. */
const CONNECTIONS_RETRY_SECONDS = 1;

/** Checks every request-rate limit and charges none. The refusal names the longest wait. */
export function refuseRequest(groups: readonly Group[], nowMs: number): Refusal | undefined {
  let longestMs = 0;
  let blocking: Group | undefined;
  for (const group of groups) {
    const waitMs = group.fullForMs(nowMs);
    if (waitMs > longestMs) [longestMs, blocking] = [waitMs, group];
  }
  return blocking && tooMany('requests', blocking, nowMs);
}

export function refuseSlot(
  groups: readonly Group[],
  address: string | undefined,
  nowMs: number,
): Refusal | undefined {
  for (const group of groups) {
    if (group.hasNoPlaceFor(address, nowMs)) return tooMany('addresses', group, nowMs);
    if (group.isFull()) return tooMany('connections', group, nowMs);
  }
  return undefined;
}

export function tooMany(reason: Shortage, group: Group, nowMs: number): Refusal {
  const { limits, kind, name } = group;
  const whose = kind === 'user' ? 'for one user' : `for all users of ${name}`;
  const refusal = (limit: string, retryAfterSeconds: number, advice = ''): Refusal => {
    const message = `Too many ${reason}: the limit ${whose} is ${limit}.${advice}`;
    return { ok: false, reason, status: 429, message, retryAfterSeconds };
  };
  if (reason === 'requests') {
    const seconds = Math.max(1, Math.ceil(group.fullForMs(nowMs) / 1000));
    return refusal(formatRequestRate(limits.requestsPerSecond!), seconds);
  }
  const limit = `${limits[reason]} at a time`;
  if (reason === 'connections') return refusal(limit, CONNECTIONS_RETRY_SECONDS);
  const seconds = ADDRESS_LINGER_MS / 1000;
  return refusal(limit, seconds, ` Stop using another device or network, and wait ${seconds} s.`);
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
      const bucket = group.takeRequest(nowMs);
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
    const stillLimited = delaying.some(({ limits }) => limits.requestsPerSecond !== null);
    for (const [bucket, release] of this.places) {
      if (buckets.includes(bucket) || (bucket.retired && stillLimited)) continue;
      bucket.withdraw(release);
      this.places.delete(bucket);
    }
    if (zone) this.zone = zone;
    if (!this.isWaiting) this.onTurn();
  }
}
