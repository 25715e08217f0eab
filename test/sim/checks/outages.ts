import type { FromAgent, ToAgent } from '../../../shared/wire/agent.js';
import type { AgentLife, Fleet } from '../fleet.js';
import { nameOf } from './books.js';

/** An agent looks at its link once a tick, and counts the first 250 ms of a freeze as waiting. */
const EARLY_MS = 350;
/** A link that ends sooner than this does not end a wait, and nor does an ask that is sent by then. */
const NEW_LINK_MS = 250;

interface Link {
  /** Since when the agent has had no link on which its grants are declared. */
  downSinceMs: number | undefined;
  /** The last declaration, and since when the agent had waited for that link. */
  declared?: { atMs: number; downSinceMs: number };
  /** Since when each ask that went out has been waiting for its answer. */
  readonly asks: Map<string, number>;
}

/** Whether an agent really is without a master, judged by what passes over its links alone. */
export class Outages {
  private readonly links = new Map<AgentLife, Link>();

  constructor(private readonly fleet: Fleet) {
    const { world } = fleet;
    fleet.on('agentStarted', (life) => {
      this.links.set(life, { downSinceMs: world.nowMs, asks: new Map() });
    });
    fleet.on('agentSent', (life, message) => this.sent(this.links.get(life)!, message));
    fleet.on('agentHeard', (life, message) => this.heard(this.links.get(life)!, message));
    fleet.on('agentUnlinked', (life) => {
      const link = this.links.get(life)!;
      link.downSinceMs = Math.min(this.startOfWait(link), waitingSince(link));
      link.asks.clear();
    });
  }

  /** True once it has waited `master_timeout` for a link, or for an answer to something it sent. */
  withoutMaster(life: AgentLife): boolean {
    const { world, profile } = this.fleet;
    return world.nowMs - waitingSince(this.links.get(life)!) > profile.masterTimeoutMs - EARLY_MS;
  }

  private startOfWait({ declared }: Link): number {
    const { nowMs } = this.fleet.world;
    return declared && nowMs - declared.atMs < NEW_LINK_MS ? declared.downSinceMs : nowMs;
  }

  private sent(link: Link, message: FromAgent): void {
    const { nowMs } = this.fleet.world;
    if (message.type === 'declare' && message.last) {
      link.declared = { atMs: nowMs, downSinceMs: link.downSinceMs! };
      link.downSinceMs = undefined;
    }
    if (message.type !== 'requests') return;
    for (const item of message.items) {
      if (item.type === 'ask') link.asks.set(nameOf(item), this.startOfWait(link));
    }
  }

  private heard({ asks }: Link, message: ToAgent): void {
    if (message.type !== 'answers') return;
    for (const item of message.items) if (item.type !== 'recall') asks.delete(nameOf(item));
  }
}

function waitingSince({ downSinceMs = Infinity, asks }: Link): number {
  for (const sinceMs of asks.values()) downSinceMs = Math.min(downSinceMs, sinceMs);
  return downSinceMs;
}
