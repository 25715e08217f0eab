import type { Clock } from '../../shared/clock.js';
import { detached } from '../../shared/text/words.js';
import type { AddressInUse } from '../../shared/wire/shares.js';
import { MAX_ZONE, type Zone, type ZoneScope } from '../../shared/zone.js';
import type { Pass } from '../gate.js';
import { ADDRESS_LINGER_MS } from './addresses.js';
import type { HeldShare } from './held-share.js';
import { limitsOf, LocalLimits, type GroupKind, type Limits } from './local-limits.js';
import type { RequestBucket } from './request-bucket.js';
import type { ShareClient } from './share-client.js';

/** Past this many groups, the oldest tenth of the users with nothing open is forgotten. */
export const MAX_GROUPS = 100_000;

/** All UIDs of an account are one user to the limits of a zone. */
export function userOf(pass: Pass): string {
  return pass.account ?? pass.uid;
}

/** A group shares the limits of one zone. It is one user's transfers, or all in one unit. */
export class Group extends LocalLimits {
  /** This many of the connections are in another proxy, and may have ended without notice. */
  unconfirmed = 0;
  /** A group has a share while a coordinator divides its limits among processes. */
  share: HeldShare | undefined;
  client: ShareClient | undefined;

  constructor(
    clock: Clock,
    readonly key: string,
    readonly kind: GroupKind,
    /** The name is the user or the unit, depending on the kind. */
    readonly name: string,
    public zone: Zone,
    limits: Limits,
  ) {
    super(clock, limits);
  }

  /** Adds or removes a connection. With a change of 0, the address is only noted as active. */
  hold(change: number, address: string | undefined): void {
    this.connections += change;
    if (address === undefined || this.kind !== 'user') return;
    this.addresses.use(address, change, this.clock.monotonicMs() + ADDRESS_LINGER_MS);
  }

  isFull(): boolean {
    const limit = this.limits.connections;
    if (limit === null) return false;
    return this.connections >= (this.share?.ceiling('connections', limit) ?? limit);
  }

  hasNoPlaceFor(address: string | undefined, nowMs: number): boolean {
    const limit = this.limits.addresses;
    if (limit === null || address === undefined || this.addresses.has(address, nowMs)) return false;
    return this.addresses.active(nowMs).size >= (this.share?.ceiling('addresses', limit) ?? limit);
  }

  /** Returns the time until a request could pass, as far as this process knows. */
  fullForMs(nowMs: number): number {
    return (this.share ?? this).requestWaitMs(nowMs);
  }

  takeRequest(nowMs: number): RequestBucket | undefined {
    return this.share ? this.share.takeRequest(nowMs) : this.requests();
  }
}

/** Keeps every group that has an open connection, a share, or a bucket that is not empty. */
export class Groups {
  private readonly byKey = new Map<string, Group>();
  private readonly clients: Partial<Record<ZoneScope, ShareClient>> = {};
  private readonly agentZones = new WeakMap<Zone, Zone>();
  private evictAtSize = MAX_GROUPS;

  constructor(private readonly clock: Clock) {}

  get size(): number {
    return this.byKey.size;
  }

  /**
   * Without the master each worker takes a part of a fleet's limits by itself, and those parts may
   * add up to more than the whole. So such a zone then also holds as an ordinary zone of the agent.
   */
  get fleetHoldsOnAgent(): boolean {
    return this.clients.agent !== undefined && this.clients.fleet?.lost === true;
  }

  /** Returns the groups whose limits apply to a request, updated from its zone. */
  of(pass: Pass, zone: Zone): Group[] {
    const user = this.ofUser(pass, zone);
    const total = limitsOf(zone, 'total');
    const groups = user ? [user] : [];
    if (total) for (const unit of pass.units) groups.push(this.find(zone, 'total', unit, total));
    if (zone.scope && this.fleetHoldsOnAgent) groups.push(...this.of(pass, this.onAgent(zone)));
    return groups;
  }

  ofUser(pass: Pass, zone: Zone): Group | undefined {
    if (this.byKey.size >= this.evictAtSize) this.evict();
    const limits = limitsOf(zone, 'user');
    return limits && this.find(zone, 'user', userOf(pass), limits);
  }

  setClient(scope: ZoneScope, client: ShareClient | undefined): void {
    this.clients[scope] = client;
    for (const group of this.byKey.values()) this.followScope(group);
  }

  addressesOf(user: string): AddressInUse[] {
    const nowMs = this.clock.monotonicMs();
    const found: AddressInUse[] = [];
    for (let zone = 1; zone <= MAX_ZONE; zone++) {
      const uses = this.byKey.get(keyOf(zone, 'user', user))?.addresses.active(nowMs) ?? [];
      for (const [address, { open, untilMs }] of uses) {
        found.push({ address, zone, open, freeInMs: open > 0 ? 0 : untilMs - nowMs });
      }
    }
    return found;
  }

  forgetIdle(nowMs: number): void {
    for (const group of this.byKey.values()) {
      if (group.share ? group.share.isUnused(nowMs) : group.isIdle(nowMs)) this.forget(group);
    }
    if (this.byKey.size < MAX_GROUPS) this.evictAtSize = MAX_GROUPS;
  }

  /** The copy has a number that no zone has, so that its groups have keys of their own. */
  private onAgent(zone: Zone): Zone {
    const copy = this.agentZones.get(zone) ?? { ...zone, number: -zone.number, scope: undefined };
    this.agentZones.set(zone, copy);
    return copy;
  }

  private find(zone: Zone, kind: GroupKind, name: string, limits: Limits): Group {
    const key = keyOf(zone.number, kind, name);
    let group = this.byKey.get(key);
    if (group?.zone === zone) return group;
    if (!group) {
      group = new Group(this.clock, detached(key), kind, detached(name), zone, limits);
      this.byKey.set(group.key, group);
    } else {
      const changed = group.share && JSON.stringify(limits) !== JSON.stringify(group.limits);
      group.zone = zone;
      group.limits = limits;
      if (changed) group.share!.limitsChanged();
    }
    this.followScope(group);
    return group;
  }

  private followScope(group: Group): void {
    const client = this.clients[group.zone.scope ?? 'agent'];
    if (client === group.client) return;
    if (group.share) group.client!.release(group.share);
    group.client = client;
    group.share = client?.take(group.key, group, () => this.byKey.delete(group.key));
  }

  private forget(group: Group): void {
    this.byKey.delete(group.key);
    if (group.share) group.client!.release(group.share);
  }

  /** Units stay: they are few, and a flood of new users must not lift their limits. */
  private evict(): void {
    const batch = MAX_GROUPS / 10;
    for (const group of this.byKey.values()) {
      if (this.byKey.size <= MAX_GROUPS - batch) break;
      const inUse = group.connections > 0 || group.share?.hasWaiters;
      if (!inUse && group.kind === 'user') this.forget(group);
    }
    this.evictAtSize = this.byKey.size + batch;
  }
}

function keyOf(zone: number, kind: GroupKind, name: string): string {
  return `${zone} ${kind} ${name}`;
}
