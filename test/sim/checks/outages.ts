import { PARTITIONS, partitionOf } from '../../../shared/partitions.js';
import type { FromAgent, ToAgent } from '../../../shared/wire/agent.js';
import type { AgentLife, AgentLink, Fleet } from '../fleet.js';
import { nameOf, type Counter } from './books.js';

/** An agent looks at its link once a tick, and counts the first 250 ms of a freeze as waiting. */
const EARLY_MS = 350;
/** A link that ends sooner than this does not end a wait, and nor does an ask that is sent by then. */
const NEW_LINK_MS = 250;

/** An agent's way to the master of one partition or, under a single master, of all counters. */
interface Route {
  /** Since when the agent has had no link on which its grants are declared. */
  downSinceMs: number | undefined;
  /** The last declaration, and since when the agent had waited for that link. */
  declared?: { atMs: number; downSinceMs: number };
  /** Since when each ask, and each question about UIDs, has been waiting for its answer. */
  readonly asks: Map<string, number>;
  lookups: number[];
}

/** Whether an agent really is without a master, judged by what passes over its links alone. */
export class Outages {
  private readonly routes = new Map<AgentLife, Route[]>();

  constructor(private readonly fleet: Fleet) {
    const { world, database } = fleet;
    fleet.on('agentStarted', (life) => {
      const fresh = (): Route => ({ downSinceMs: world.nowMs, asks: new Map(), lookups: [] });
      this.routes.set(life, Array.from({ length: database ? PARTITIONS : 1 }, fresh));
    });
    fleet.on('agentSent', (life, message, link) => this.sent(life, link, message));
    fleet.on('agentHeard', (life, message, link) => this.heard(life, link, message));
    fleet.on('agentUnlinked', (life, link) => {
      for (const route of this.routesOn(life, link)) {
        route.downSinceMs = Math.min(this.startOfWait(route), waitingSince(route));
        route.asks.clear();
        route.lookups = [];
      }
    });
  }

  /**
   * True once it has waited `master_timeout` for a link, or for an answer to something it sent.
   * With `counters`, only their masters count.
   */
  withoutMaster(life: AgentLife, counters?: readonly Counter[]): boolean {
    const { world, profile } = this.fleet;
    const routes = counters?.map((one) => this.routeOf(life, one)) ?? this.routes.get(life)!;
    return routes.some(
      (route) => world.nowMs - waitingSince(route) > profile.masterTimeoutMs - EARLY_MS,
    );
  }

  private routeOf(life: AgentLife, { unit, uid }: Counter): Route {
    return this.routes.get(life)![this.fleet.database ? partitionOf(unit, uid) : 0]!;
  }

  private routesOn(life: AgentLife, { partitions }: AgentLink): Route[] {
    const routes = this.routes.get(life)!;
    return this.fleet.database ? partitions.numbers.map((one) => routes[one]!) : routes;
  }

  private startOfWait({ declared }: Route): number {
    const { nowMs } = this.fleet.world;
    return declared && nowMs - declared.atMs < NEW_LINK_MS ? declared.downSinceMs : nowMs;
  }

  private sent(life: AgentLife, link: AgentLink, message: FromAgent): void {
    const { nowMs } = this.fleet.world;
    if (message.type === 'declare' && message.last) {
      for (const route of this.routesOn(life, link)) {
        route.declared = { atMs: nowMs, downSinceMs: route.downSinceMs! };
        route.downSinceMs = undefined;
      }
    } else if (message.type === 'lookup') {
      for (const route of this.routesOn(life, link)) route.lookups.push(this.startOfWait(route));
    } else if (message.type === 'requests') {
      for (const item of message.items) {
        const route = this.routeOf(life, item);
        if (item.type === 'ask') route.asks.set(nameOf(item), this.startOfWait(route));
      }
    }
  }

  private heard(life: AgentLife, link: AgentLink, message: ToAgent): void {
    if (message.type === 'memberships') {
      for (const { lookups } of this.routesOn(life, link)) lookups.shift();
    } else if (message.type === 'answers') {
      for (const item of message.items) {
        if (item.type !== 'recall') this.routeOf(life, item).asks.delete(nameOf(item));
      }
    }
  }
}

function waitingSince({ downSinceMs = Infinity, asks, lookups }: Route): number {
  return Math.min(downSinceMs, ...lookups, ...asks.values());
}
