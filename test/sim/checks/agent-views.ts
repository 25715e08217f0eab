import { getOrAdd } from '../../../shared/collections.js';
import type { ToAgent } from '../../../shared/wire/agent.js';
import type { Count } from '../../../shared/zone.js';
import { SERVER_SKEW_MS, type AgentLife, type AgentNode, type Fleet } from '../fleet.js';

/** How far an agent's time may be from the truth: with links up, and after a message that came late. */
const TIME_ERROR_MS = { calm: SERVER_SKEW_MS + 100, faulty: 12_000 };
/** An agent that is running takes this long at most to put a policy in force. */
const INSTALL_MS = 100;

interface Machine {
  /** Each `count` that it has been told, or has found on its disk, oldest first. */
  readonly counts: { count: Count; atMs: number; told: AgentLife | undefined }[];
  /** The last time that it saved after hearing from a master, and in which boot. */
  saved?: { timeMs: number; bootId: string };
}

interface View {
  welcomed: boolean;
  /** Until its next save, an agent gives no byte a later date than that of its first welcome. */
  welcomeMs?: number;
  /** The machine had saved a confirmed time in this boot when the process started. */
  readonly continues: boolean;
  arriving?: { count: Count; parts: number };
}

/** The agent's own time, and the range of dates that a byte which moves now may end up with. */
export interface Time {
  readonly ownMs: number;
  readonly earliestMs: number;
  readonly latestMs: number;
}

/** Holds each agent's time and `count` to the true time and to what has reached the agent. */
export class AgentViews {
  private readonly machines = new Map<AgentNode, Machine>();
  private readonly views = new Map<AgentLife, View>();

  constructor(private readonly fleet: Fleet) {
    fleet.on('agentStarted', (life) => this.started(life));
    fleet.on('agentHeard', (life, message) => this.heard(life, message));
    fleet.on('agentSaved', (node) => {
      if (!node.life || !this.isWelcomed(node.life)) return;
      this.views.get(node.life)!.welcomeMs = undefined;
      const timeMs = Math.floor(node.life.agent.master.time.nowMs());
      this.machineOf(node).saved = { timeMs, bootId: node.boot.id };
    });
    fleet.on('copyPutBack', ({ node }) => (this.machineOf(node).saved = undefined));
  }

  isWelcomed(life: AgentLife): boolean {
    return this.views.get(life)!.welcomed;
  }

  timeAt(life: AgentLife): Time {
    const { world, profile } = this.fleet;
    const { welcomed, welcomeMs = Infinity, continues } = this.views.get(life)!;
    const errorMs = profile.faults.includes('server clock jump')
      ? Infinity
      : TIME_ERROR_MS[profile.faults.length === 0 ? 'calm' : 'faulty'];
    const [trueMs, ownMs] = [world.wallMs(), life.agent.master.time.nowMs()];
    if ((welcomed || continues) && Math.abs(ownMs - trueMs) > errorMs) {
      world.fail(`the time at ${life.node.host} is ${Math.round(ownMs - trueMs)} ms ahead`);
    }
    if (welcomed) return { ownMs, earliestMs: Math.min(ownMs, welcomeMs), latestMs: ownMs };
    return { ownMs, earliestMs: Math.max(0, trueMs - errorMs), latestMs: trueMs + errorMs };
  }

  /**
   * The `count` for bytes that moved `ageMs` ago. It is undefined for a log line that is read after
   * more than one change, or after a change and a restart.
   */
  countAt(life: AgentLife, ageMs: number): Count | undefined {
    const { world, profile } = this.fleet;
    const { counts } = this.machineOf(life.node);
    const installMs = profile.faults.includes('agent freeze') ? Infinity : INSTALL_MS;
    const last = counts.at(-1)!;
    if (counts.length === 1 || last.atMs < world.nowMs - ageMs - installMs) return last.count;
    if (ageMs === 0) return life.agent.master.reporter.count;
    const before = counts.at(-2)!;
    const isBetween =
      before.atMs < world.nowMs - ageMs - installMs && last.atMs > world.nowMs - ageMs;
    return isBetween && last.told === life ? before.count : undefined;
  }

  private started(life: AgentLife): void {
    const { counts, saved } = this.machineOf(life.node);
    this.views.set(life, { welcomed: false, continues: saved?.bootId === life.node.boot.id });
    const { ready, master } = life.agent;
    const { count } = master.reporter;
    if (saved && master.time.nowMs() < saved.timeMs - 1) {
      this.fleet.world.fail(`${life.node.host} starts at a time before the one that it saved`);
    }
    if (!ready) return;
    if (!counts.some((one) => one.count === count)) {
      this.fleet.world.fail(`${life.node.host} starts with "count ${count}", which nobody told it`);
    }
    this.note(life.node, count, undefined);
  }

  private heard(life: AgentLife, message: ToAgent): void {
    const view = this.views.get(life)!;
    if (message.type === 'welcome') {
      if (!view.welcomed) view.welcomeMs = message.nowMs;
      view.welcomed = true;
    } else if (message.type === 'policy') view.arriving = { ...message };
    else if (message.type === 'policy-part' && --view.arriving!.parts === 0) {
      this.note(life.node, view.arriving!.count, life.agent.ready ? life : undefined);
    }
  }

  private note(node: AgentNode, count: Count, told: AgentLife | undefined): void {
    const { counts } = this.machineOf(node);
    if (counts.at(-1)?.count !== count) counts.push({ count, atMs: this.fleet.world.nowMs, told });
  }

  private machineOf(node: AgentNode): Machine {
    return getOrAdd(this.machines, node, () => ({ counts: [] }));
  }
}
