import { getOrAdd } from '../../../shared/collections.js';
import { PARTITIONS, partitionOf, PartitionSet } from '../../../shared/partitions.js';
import { SET_ASIDE_MS } from '../../../shared/wire/agent.js';
import type { AgentNode, Fleet, ServerLife } from '../fleet.js';
import { nameOf, type Counter } from './books.js';

interface Contact {
  declaredAtMs: number;
  linkedAtMs: number;
  /** It was away for longer than grants are set aside, and has not declared since. */
  forgotten: boolean;
}

/** Which of many masters has had each partition since when, and which agents have declared to it. */
export class Moves {
  private readonly takenAtMs = new Map<ServerLife, number[]>();
  private readonly contacts = new Map<ServerLife, Map<AgentNode, Contact>>();

  constructor(private readonly fleet: Fleet) {
    const { world } = fleet;
    fleet.on('serverStarted', (life) => {
      const takenAtMs = Array<number>(PARTITIONS).fill(0);
      let before = PartitionSet.NONE;
      this.takenAtMs.set(life, takenAtMs);
      life.server.partitions!.on('moved', () => {
        const { owned } = life.server.ledger;
        for (const one of owned.without(before).numbers) takenAtMs[one] = world.nowMs;
        world.count(owned.size > before.size ? 'partitions taken' : 'partitions handed on');
        before = owned;
      });
    });
    fleet.on('toAgent', (life, node) => {
      const contact = this.contactOf(life, node);
      contact.forgotten = this.isForgotten(life, node);
      contact.linkedAtMs = world.nowMs;
    });
    fleet.on('fromAgent', (life, node, message) => {
      if (message.type !== 'declare' || !message.last) return;
      Object.assign(this.contactOf(life, node), { declaredAtMs: world.nowMs, forgotten: false });
    });
  }

  /** A grant goes out only while the database gives its partition to that master. */
  granted({ node, server }: ServerLife, counter: Counter): void {
    const { world, database } = this.fleet;
    if (database!.partitionsOf(server.partitions!.id)?.hasCounter(counter.unit, counter.uid))
      return;
    world.fail(`${node.host} grants ${nameOf(counter)} with a stale lease`);
  }

  /** When the master took the counter's partition, or Infinity if the agent has declared since. */
  unheardSinceMs(life: ServerLife, node: AgentNode, { unit, uid }: Counter): number {
    const takenAtMs = this.takenAtMs.get(life)![partitionOf(unit, uid)]!;
    return this.contactOf(life, node).declaredAtMs > takenAtMs ? Infinity : takenAtMs;
  }

  isForgotten(life: ServerLife, node: AgentNode): boolean {
    const { forgotten, linkedAtMs } = this.contactOf(life, node);
    return forgotten || this.fleet.world.nowMs - linkedAtMs > SET_ASIDE_MS;
  }

  private contactOf(life: ServerLife, node: AgentNode): Contact {
    const linkedAtMs = this.fleet.world.nowMs;
    const contacts = getOrAdd(this.contacts, life, () => new Map<AgentNode, Contact>());
    return getOrAdd(contacts, node, () => ({
      declaredAtMs: -Infinity,
      linkedAtMs,
      forgotten: false,
    }));
  }
}
