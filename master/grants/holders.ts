import { EventEmitter } from 'node:events';
import type { Clock } from '../../shared/clock.js';
import type { PartitionSet } from '../../shared/partitions.js';
import type { CounterKey } from '../../shared/uid.js';
import { SET_ASIDE_MS } from '../../shared/wire/agent.js';
import type { CachedCounter, CounterCache } from '../ledger/counter-cache.js';
import { Holder, Holdings, type Holding } from './holdings.js';

export const MAX_AGENTS = 1000;
/** Many masters share the work, and keep no copy of each other's holdings. */
export const MAX_AGENTS_OF_MANY_MASTERS = 20_000;
export const MAX_HOLDINGS_AN_AGENT = 500_000;

/** This is a copy of a holding at one moment. Its `bytes` are 0 when the holding is gone. */
export interface Held extends CounterKey {
  readonly bytes: number;
  readonly quarter: number;
}

interface HolderEvents {
  holding: [Holder, Held];
  /** An agent has been added or forgotten. */
  names: [];
}

export class Holders extends EventEmitter<HolderEvents> {
  readonly byName = new Map<string, Holder>();
  readonly holdings = new Holdings();

  constructor(
    private readonly counters: CounterCache,
    private readonly clock: Clock,
    private readonly maxAgents = MAX_AGENTS,
  ) {
    super();
    counters.isPinned = (row) => this.holdings.has(row);
  }

  *holdingsOf({ unit, uid }: CounterKey): Generator<Holding> {
    const counter = this.counters.get(unit, uid);
    for (let one = counter && this.holdings.firstOf(counter.row); one; one = one.next) yield one;
  }

  /** Being seen keeps an agent's holdings set aside. A new agent past `MAX_AGENTS` gets undefined. */
  seen(name: string): Holder | undefined {
    if (!this.byName.has(name)) {
      if (this.byName.size >= this.maxAgents) return undefined;
      this.byName.set(name, new Holder(name));
      this.emit('names');
    }
    const holder = this.byName.get(name)!;
    holder.seenAtMs = this.clock.monotonicMs();
    return holder;
  }

  set(holder: Holder, counter: CachedCounter, bytes: number, quarter: number): void {
    const { holdings } = this;
    const holding = holdings.find(holder, counter.row);
    if (bytes > 0) {
      (holding ?? holdings.add(holder, counter.row)).set(bytes, quarter);
    } else if (holding) holdings.delete(holding);
    else return;
    const { unit, uid } = counter;
    this.emit('holding', holder, { unit, uid, bytes: Math.max(0, bytes), quarter });
  }

  /** The result may be read over many turns. A holding that is added meanwhile may be missed. */
  *heldBy(holder: Holder): Generator<Held> {
    for (const { counterRow, bytes, quarter } of this.holdings.of(holder)) {
      const { unit, uid } = this.counters.at(counterRow);
      yield { unit, uid, bytes, quarter };
    }
  }

  /** This starts a full list of an agent's holdings: `endList` drops those not `set` in between. */
  beginList(holder: Holder): void {
    holder.generation++;
  }

  endList(holder: Holder): void {
    for (const { counterRow, generation } of this.holdings.of(holder)) {
      if (generation !== holder.generation) this.set(holder, this.counters.at(counterRow), 0, 0);
    }
  }

  /** The other partitions have gone to another master, to which agents declare their grants. */
  keepOnly(owned: PartitionSet): void {
    for (const row of this.holdings.heldCounterRows()) {
      const counter = this.counters.at(row);
      if (owned.hasCounter(counter.unit, counter.uid)) continue;
      for (let one; (one = this.holdings.firstOf(row));) this.set(one.holder, counter, 0, 0);
    }
  }

  forget(holder: Holder): void {
    this.beginList(holder);
    this.endList(holder);
    this.byName.delete(holder.name);
    this.emit('names');
  }

  /** An agent that has been silent for `SET_ASIDE_MS` has given up its grants, so they are freed. */
  tick(): void {
    const oldestMs = this.clock.monotonicMs() - SET_ASIDE_MS;
    for (const holder of this.byName.values()) if (holder.seenAtMs < oldestMs) this.forget(holder);
  }
}
