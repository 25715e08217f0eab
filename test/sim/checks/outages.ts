import type { FromAgent, ToAgent } from '../../../shared/wire/agent.js';
import type { AgentLife, Fleet } from '../fleet.js';
import { nameOf } from './books.js';

/** An agent looks at its link once a tick, and an ask may first wait for a save. */
const EARLY_MS = 100;

interface Link {
  /** Since when the agent has had no link on which its grants are declared. */
  downSinceMs: number | undefined;
  /** The last such time, which the asks that follow a declaration have already waited. */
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
      link.downSinceMs = Math.min(world.nowMs, waitingSince(link));
      link.asks.clear();
    });
  }

  /** True once it has waited `master_timeout` for a link, or for an answer to something it sent. */
  withoutMaster(life: AgentLife): boolean {
    const { world, profile } = this.fleet;
    return world.nowMs - waitingSince(this.links.get(life)!) > profile.masterTimeoutMs - EARLY_MS;
  }

  private sent(link: Link, message: FromAgent): void {
    const { nowMs } = this.fleet.world;
    if (message.type === 'declare' && message.last) {
      link.declared = { atMs: nowMs, downSinceMs: link.downSinceMs! };
      link.downSinceMs = undefined;
    }
    if (message.type !== 'requests') return;
    const { atMs, downSinceMs } = link.declared!;
    for (const item of message.items) {
      if (item.type === 'ask') link.asks.set(nameOf(item), nowMs - atMs < 1 ? downSinceMs : nowMs);
    }
  }

  private heard({ asks }: Link, message: ToAgent): void {
    if (message.type !== 'answers') return;
    for (const item of message.items) if (item.type !== 'recall') asks.delete(nameOf(item));
  }
}

function waitingSince({ downSinceMs = Infinity, asks }: Link): number {
  // The first ask is the oldest.
  for (const sinceMs of asks.values()) return Math.min(downSinceMs, sinceMs);
  return downSinceMs;
}
