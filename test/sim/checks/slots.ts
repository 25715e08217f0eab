import type { Transfer } from '../../../local/gate.js';
import { ADDRESS_LINGER_MS } from '../../../local/shaping/addresses.js';
import type { ShareClient } from '../../../local/shaping/share-client.js';
import type { Zone } from '../../../shared/zone.js';
import type { AgentLife, Fleet, ServerLife } from '../fleet.js';

/** A worker's shares agree with its master's this long after it has linked, even under congestion. */
const SETTLE_MS = 3000;
const LOOK_EVERY_MS = 50;

export interface Slot {
  close(): void;
}

interface Connection {
  readonly life: AgentLife;
  readonly uid: string;
  readonly address: string;
  closedAtMs: number;
}

interface Standing {
  readonly client: ShareClient;
  master: ServerLife | undefined;
  linked: boolean;
  /** The worker was last without its master, or not running, at this time. */
  awayAtMs: number;
  members: number;
  /** The connections of the last share that it heard, by key. Infinity stands for the whole. */
  readonly shares: Map<string, number>;
}

/** Keeps its own books of connections and addresses, and holds each admission to the bound. */
export class Slots {
  private connections: Connection[] = [];
  private readonly standings = new Map<AgentLife, Standing>();
  /** Each zone was last in force on some worker at this time. */
  private readonly zones = new Map<Zone, number>();

  constructor(private readonly fleet: Fleet) {
    fleet.on('toAgent', (master, { life }, { type }) => {
      if (type === 'welcome' && life) this.standings.get(life)!.master = master;
    });
    fleet.on('agentUnlinked', (life) => this.markAway(life, false));
    fleet.on('agentHeard', (life, message) => {
      if (message.type === 'welcome') this.markAway(life, true);
      if (message.type !== 'shares') return;
      const { body } = message;
      const standing = this.standings.get(life)!;
      if (body.type === 'members') standing.members = body.count;
      if (body.type === 'expired') this.markAway(life, true);
      for (const { key, division } of body.type === 'shares' ? body.items : []) {
        standing.shares.set(key, division?.has.connections ?? Infinity);
      }
    });
    fleet.world.every(LOOK_EVERY_MS, () => this.look());
  }

  watch(life: AgentLife, client: ShareClient): void {
    const awayAtMs = this.fleet.world.nowMs;
    const fresh = { master: undefined, linked: false, members: 1, shares: new Map() };
    this.standings.set(life, { client, awayAtMs, ...fresh });
  }

  opened(life: AgentLife, transfer: Transfer, address: string): Slot {
    const { world } = this.fleet;
    this.look();
    const connection = { life, uid: transfer.uid, address, closedAtMs: Infinity };
    const isNew = !this.connections.some(
      ({ uid, address: one }) => uid === transfer.uid && one === address,
    );
    this.connections.push(connection);
    this.checkOwn(connection, transfer.zone!);
    this.checkAll(connection, isNew);
    return {
      close() {
        connection.closedAtMs = Math.min(connection.closedAtMs, world.nowMs);
        transfer.finish();
      },
    };
  }

  private markAway(life: AgentLife, linked: boolean): void {
    Object.assign(this.standings.get(life)!, { linked, awayAtMs: this.fleet.world.nowMs });
  }

  private look(): void {
    const { world, network } = this.fleet;
    const { nowMs } = world;
    for (const [life, standing] of this.standings) {
      const { linked, master, client } = standing;
      const inTouch =
        linked && master?.process.running && network.reaches(life.node.host, master.node.host);
      if (!inTouch || !life.process.running || client.lost) standing.awayAtMs = nowMs;
      const zone = life.process.alive && life.agent.master.policy?.header.zones.at(-1);
      if (zone) this.zones.set(zone, nowMs);
    }
    for (const [zone, atMs] of this.zones) if (nowMs - atMs > SETTLE_MS) this.zones.delete(zone);
    for (const one of this.connections) {
      if (!one.life.process.alive) one.closedAtMs = Math.min(one.closedAtMs, nowMs);
    }
    const keptMs = ADDRESS_LINGER_MS + SETTLE_MS;
    this.connections = this.connections.filter(({ closedAtMs }) => nowMs - closedAtMs < keptMs);
  }

  /** Whatever has happened, a worker keeps to its last share, or to an equal part of the limit. */
  private checkOwn({ life, uid }: Connection, zone: Zone): void {
    const { shares, members, client } = this.standings.get(life)!;
    const limit = zone.connections!;
    const equalPart = client.lost ? Math.ceil(limit / members) : 0;
    const most = Math.min(
      limit,
      Math.max(shares.get(`${zone.number} user ${uid}`) ?? 0, equalPart),
    );
    const open = this.connections.filter(
      (one) => one.life === life && one.uid === uid && one.closedAtMs === Infinity,
    ).length;
    if (client.lost) this.fleet.world.count('slots taken without the master');
    if (open > most) {
      this.fleet.world.fail(
        `${life.node.host} has ${open} connections of ${uid}, and may have ${most}`,
      );
    }
  }

  /** The workers that one master has had for a while keep the limit. In a strict run, all do. */
  private checkAll({ life, uid }: Connection, isNewAddress: boolean): void {
    const { world, profile } = this.fleet;
    const counts = (one: AgentLife): boolean => {
      const { master, awayAtMs } = this.standings.get(one)!;
      if (profile.strict) return one.process.alive;
      return master === this.standings.get(life)!.master && world.nowMs - awayAtMs > SETTLE_MS;
    };
    if (!counts(life)) return;
    world.count('slots checked against the limit');
    const active = this.connections.filter(
      (one) =>
        one.uid === uid && counts(one.life) && world.nowMs - one.closedAtMs < ADDRESS_LINGER_MS,
    );
    const inUse = {
      connections: active.filter(({ closedAtMs }) => closedAtMs === Infinity).length,
      addresses:
        isNewAddress || profile.strict ? new Set(active.map((one) => one.address)).size : 0,
    };
    for (const slot of ['connections', 'addresses'] as const) {
      const limit = Math.max(...Array.from(this.zones.keys(), (zone) => zone[slot]!));
      if (inUse[slot] > limit)
        world.fail(`${uid} has ${inUse[slot]} ${slot}, over the limit of ${limit}`);
    }
  }
}
