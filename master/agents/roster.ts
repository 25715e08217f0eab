import type { Logger } from 'pino';
import type { Clock } from '../../shared/clock.js';
import { getOrAdd } from '../../shared/collections.js';
import type { Progress } from '../../shared/wire/agent.js';
import { MAX_AGENT_RECORDS, type AgentRecord } from '../../shared/wire/peer.js';
import type { Journal } from '../ledger/journal.js';
import { AgentTraffic } from './agent-traffic.js';

/** An agent's progress may wait this long for the disk, because an older figure is still true. */
const SAVE_EVERY_MS = 5000;

/**
 * The roster lists every agent that the servers have met, and through when its bytes are in the
 * ledger. A silent agent may have unreported bytes, so it stays until it returns or is retired.
 */
export class Roster {
  /** It rises when an agent comes or goes, which other servers should hear of at once. */
  changes = 0;
  /** This has the agents that have linked to this server since it started. */
  readonly traffic = new Map<string, AgentTraffic>();

  private readonly records = new Map<string, AgentRecord>();
  private readonly linked = new Set<string>();
  private saveAtMs = Infinity;
  private saving = false;

  constructor(
    private readonly journal: Journal,
    private readonly clock: Clock,
    private readonly log: Logger,
    private readonly maxRecords = MAX_AGENT_RECORDS,
  ) {
    const { meta } = journal.store.read;
    const saved = meta('roster') as AgentRecord[] | undefined;
    for (const record of saved ?? []) this.records.set(record.name, record);
    // A server of 0.2.0 kept only the names of agents that might hold grants.
    if (!saved)
      for (const name of (meta('agents') as string[] | undefined) ?? []) this.update(name, {});
  }

  /** This returns the agents that are linked or may have unreported bytes. */
  list(): AgentRecord[] {
    return this.all().filter(({ mayOwe }) => mayOwe);
  }

  all(): AgentRecord[] {
    return [...this.records.values()];
  }

  /** Every byte that moved before this time is in the ledger. It is null if some agent has not said. */
  completeThroughMs(): number | null {
    let throughMs = this.clock.wallMs();
    for (const storedMs of this.list().map(storedThroughOf)) {
      if (storedMs === null) return null;
      throughMs = Math.min(throughMs, storedMs);
    }
    return throughMs;
  }

  /** Each worker has a link, a record and grants of its own, but users see only the agent's name. */
  agentOf(name: string): string {
    return this.records.get(name)?.workerOf ?? name;
  }

  /** This gives the sorted names of the agents that these workers belong to, each once. */
  agentsOf(names: Iterable<string>): string[] {
    return [...new Set(Array.from(names, (name) => this.agentOf(name)))].sort();
  }

  progressOf(name: string): Progress | undefined {
    const { state, completeThroughMs: throughMs = null } = this.records.get(name) ?? {};
    return state && throughMs !== null ? { throughMs, state } : undefined;
  }

  setLinked(
    name: string,
    linked: boolean,
    link?: Pick<AgentRecord, 'address' | 'release' | 'workerOf'>,
  ): void {
    getOrAdd(this.traffic, name, () => new AgentTraffic(this.clock));
    if (linked) this.linked.add(name);
    else this.linked.delete(name);
    this.changed(name, {
      lastContactMs: this.clock.wallMs(),
      ...(linked && { mayOwe: true }),
      ...link,
    });
  }

  /** The reports that `throughMs` speaks of must be safely stored. */
  progressed(name: string, { throughMs, state, storedMs }: Partial<Progress>): void {
    const record = this.records.get(name);
    const { state: before, mayOwe } = record ?? {};
    if (mayOwe && before && state && before.id !== state.id) {
      this.log.warn(
        { agent: name },
        'this agent has a new state_dir; any bytes that the old one had not reported are missing',
      );
    }
    const storedThroughMs = storedMs === null && record ? storedThroughOf(record) : storedMs;
    const progress = throughMs !== undefined && {
      completeThroughMs: throughMs,
      storedThroughMs,
      state,
    };
    this.update(name, { lastContactMs: this.clock.wallMs(), ...progress });
  }

  /** The agent has stopped with everything reported, or the operator has given it up. */
  stopWaitingFor(name: string): void {
    if (this.records.has(name)) this.changed(name, { mayOwe: false });
  }

  /** Another server's newer record wins, except for an agent that is linked to this server. */
  merge(records: readonly AgentRecord[]): void {
    for (const theirs of records) {
      const ours = this.records.get(theirs.name);
      if (ours && !isNewer(theirs, ours)) continue;
      this.put(
        ours && this.linked.has(ours.name) ? { ...ours, version: theirs.version + 1 } : theirs,
      );
    }
  }

  tick(): void {
    if (!this.saving && this.clock.monotonicMs() >= this.saveAtMs) this.save();
  }

  save(): void {
    if (this.saveAtMs === Infinity) return;
    this.saveAtMs = Infinity;
    this.saving = true;
    this.journal.write(
      'setMeta',
      { key: 'roster', value: this.all() },
      () => (this.saving = false),
    );
  }

  private changed(name: string, fields: Partial<AgentRecord>): void {
    this.update(name, fields);
    this.changes++;
    this.saveAtMs = 0;
  }

  private update(name: string, fields: Partial<AgentRecord>): void {
    const fresh = {
      name,
      version: 0,
      mayOwe: true,
      lastContactMs: this.clock.wallMs(),
      completeThroughMs: null,
    };
    const before = this.records.get(name) ?? fresh;
    this.put({ ...before, ...fields, version: before.version + 1 });
  }

  private put(record: AgentRecord): void {
    this.records.set(record.name, record);
    this.saveAtMs = Math.min(this.saveAtMs, this.clock.monotonicMs() + SAVE_EVERY_MS);
    if (this.records.size <= this.maxRecords) return;
    const [oldest] = this.all()
      .filter(({ name }) => !this.linked.has(name))
      .sort((a, b) => Number(a.mayOwe) - Number(b.mayOwe) || a.lastContactMs - b.lastContactMs);
    this.records.delete(oldest!.name);
    this.traffic.delete(oldest!.name);
    if (oldest!.mayOwe && oldest !== record) {
      this.log.warn(
        { agent: oldest!.name },
        'too many agents are away; the one away longest is retired',
      );
    }
  }
}

/** The ledger has, in all partitions, every byte that moved at this agent before this time. */
export function storedThroughOf({
  storedThroughMs,
  completeThroughMs,
}: AgentRecord): number | null {
  return storedThroughMs === undefined ? completeThroughMs : storedThroughMs;
}

/** Two servers may reach one version apart, and all must then choose the same record. */
function isNewer(one: AgentRecord, other: AgentRecord): boolean {
  const rank = one.version - other.version || one.lastContactMs - other.lastContactMs;
  return (rank || Number(one.mayOwe) - Number(other.mayOwe)) > 0;
}
