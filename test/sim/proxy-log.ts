import type { Booking } from './checks/books.js';
import type { Traffic } from './checks/traffic.js';
import type { AgentLife, AgentNode, Fleet } from './fleet.js';

const LOG_MARK = 'log';
/** How exactly an agent can tell on which side of a time a line lies. */
const TIME_ERROR_MS = 2000;

interface Line {
  readonly uid: string;
  readonly dst: string;
  readonly bytes: number;
  readonly atMs: number;
  /** It is saved once the line has been counted. */
  booking?: Booking;
}

/**
 * The access log of one agent's machine. The agent has a checkpoint for how far it is counted, so
 * a copy that is put back reads lines again. Those from before the time that the master then names
 * must not count again. Later ones may.
 */
export class ProxyLog {
  private readonly lines: Line[] = [];
  private read = 0;
  /** Undefined when the disk has been replaced. */
  private saved: number | undefined = 0;
  private putBackAtMs = -Infinity;
  /** The time that the master has named since then, as the agent and as its disk know it. */
  private through: { heardMs?: number; savedMs?: number } = {};
  /** What this process has read again before it heard that time. */
  private repeats: Booking[] = [];

  constructor(
    private readonly fleet: Fleet,
    node: AgentNode,
    private readonly traffic: Traffic,
  ) {
    const { world } = fleet;
    // The master's clock may have been set back since it noted a time, which is no younger for it.
    const mayBeSetBack = fleet.profile.faults.includes('server clock jump');
    const meantMs = new Map<number, number>();
    fleet.on('fromAgent', (_, from, message) => {
      if (!mayBeSetBack || from !== node || !('progress' in message) || !message.progress) return;
      const { throughMs } = message.progress;
      const ageMs = (node.life?.agent.master.time.nowMs() ?? throughMs) - throughMs;
      if (!meantMs.has(throughMs)) meantMs.set(throughMs, world.nowMs - Math.max(0, ageMs));
    });
    fleet.on('agentHeard', (life, message) => {
      if (life.node !== node || message.type !== 'welcome') return;
      const throughMs = message.progress?.throughMs ?? -Infinity;
      const ageMs = Math.max(message.nowMs, mayBeSetBack ? world.wallMs() : 0) - throughMs;
      const latestMs = Math.min(this.putBackAtMs, meantMs.get(throughMs) ?? Infinity);
      this.through.heardMs ??= Math.min(world.nowMs - ageMs, latestMs);
    });
    fleet.on('agentSaved', (which) => which === node && node.life && this.committed());
    fleet.on('copyPutBack', (copy) => {
      if (copy.node !== node) return;
      this.saved = undefined;
      this.putBackAtMs = world.nowMs;
      this.through = {};
    });
  }

  open({ node, agent }: AgentLife): void {
    this.through.heardMs = this.through.savedMs;
    this.repeats = [];
    this.read = Number(agent.getCheckpoint(LOG_MARK) ?? 0);
    if (this.read !== (this.saved ??= this.read)) {
      this.fleet.world.fail(`${node.host} saved a checkpoint apart from its bytes`);
    }
  }

  write(line: Line): void {
    this.lines.push(line);
  }

  count(life: AgentLife): void {
    const { world } = this.fleet;
    const { node, agent } = life;
    while (this.read < this.lines.length) this.charge(life, this.lines[this.read++]!);
    const { read } = this;
    agent.setCheckpoint(LOG_MARK, String(read));
    agent.flush((error) => {
      if (!error && this.saved! < read) world.fail(`${node.host} confirmed a flush too early`);
    });
  }

  private committed(): void {
    this.saved = this.read;
    if ((this.through.savedMs = this.through.heardMs) === undefined) return;
    for (const booking of this.repeats.splice(0)) {
      if (this.isReported(booking.movedAtMs)) booking.state = 'dropped';
    }
  }

  private isReported(atMs: number): boolean {
    return atMs < (this.through.heardMs ?? -Infinity) - TIME_ERROR_MS;
  }

  private charge(life: AgentLife, line: Line): void {
    const { world, policy } = this.fleet;
    const { uid, dst, bytes, atMs } = line;
    const ageMs = world.nowMs - atMs;
    life.agent.charge({ uid, dst, down: bytes, up: 0, ageMs });
    world.count('charges afterwards');
    const again = line.booking?.state === 'saved';
    if (again && this.isReported(atMs)) return world.count('log lines that must not count again');
    const units = policy.rules.decide(uid, dst).units.map(({ unit }) => unit);
    const movement = { life, uid, dst, units, direction: 'down', bytes, ageMs } as const;
    const booking = this.traffic.record({ ...movement, path: 'afterwards' });
    // A line that was written late can't be told from one that the original had read.
    booking.optional = again || atMs < this.putBackAtMs + TIME_ERROR_MS;
    if (again) this.repeats.push(booking);
    else line.booking = booking;
  }
}
