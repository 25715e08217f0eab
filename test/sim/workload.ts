import type { Refusal, Transfer } from '../../local/gate.js';
import { every } from '../../shared/clock.js';
import { MAX_ROWS } from '../../shared/wire/fields.js';
import type { Direction } from '../../shared/zone.js';
import type { Limits } from './checks/limits.js';
import type { Traffic } from './checks/traffic.js';
import type { AgentLife, Fleet } from './fleet.js';
import { ProxyLog } from './proxy-log.js';
import { ROOMY_SITE, SITES, USERS } from './rules.js';

const CLIENTS_AN_AGENT = 3;
const CHUNK_EVERY_MS = 250;

/** The users. They are `paced`, so that limits are reached amid the faults, until they turn greedy. */
export class Workload {
  mood: 'paced' | 'greedy' | 'gone' = 'paced';
  private restsUntilMs = 0;
  private readonly chunkBytes: number;

  constructor(
    private readonly fleet: Fleet,
    private readonly traffic: Traffic,
    private readonly limits: Limits,
    /** Each client starts with a few whole requests, as from the library's `consume`. */
    private readonly consumes = false,
  ) {
    const { world, profile } = fleet;
    const chunks = (profile.agents * CLIENTS_AN_AGENT * profile.durationMs) / CHUNK_EVERY_MS;
    this.chunkBytes = (USERS.length * profile.quotaBytes * world.random.spread(0.7, 6)) / chunks;
    const logs = new Map(fleet.agents.map((node) => [node, new ProxyLog(fleet, node, traffic)]));
    fleet.on('agentStarted', (life) => {
      for (let i = 0; i < CLIENTS_AN_AGENT; i++) this.comeLater(life);
      this.probe(life);
      if (profile.chargesAfterwards) this.followLog(life, logs.get(life.node)!);
    });
  }

  unitsOf(uid: string, dst: string): string[] {
    return this.fleet.policy.rules.decide(uid, dst).units.map(({ unit }) => unit);
  }

  /** More users at one agent than fit a message, so that every list has to be sent in pieces. */
  crowd(): void {
    const life = this.fleet.liveAgents.find(({ process }) => process.running);
    for (let i = 0; life && i <= MAX_ROWS; i++) {
      life.agent.admit({ uid: `guest ${i}`, dst: ROOMY_SITE }, (outcome) => {
        if (!outcome.ok) return;
        this.spend(life, outcome, ROOMY_SITE, 'down', 1000);
        outcome.finish();
      });
    }
  }

  rest(forMs: number): void {
    this.restsUntilMs = this.fleet.world.nowMs + forMs;
  }

  /** A few bytes that are charged afterwards, and are enough to make a report. */
  trickle(life: AgentLife): void {
    const uid = 'regular';
    life.agent.charge({ uid, dst: ROOMY_SITE, down: 10, up: 0 });
    const units = this.unitsOf(uid, ROOMY_SITE);
    this.traffic.record({
      life,
      uid,
      dst: ROOMY_SITE,
      units,
      direction: 'down',
      bytes: 10,
      path: 'afterwards',
    });
  }

  private get restLeftMs(): number {
    return Math.max(0, this.restsUntilMs - this.fleet.world.nowMs);
  }

  private comeLater(life: AgentLife): void {
    const { random } = this.fleet.world;
    const delayMs = this.restLeftMs + random.between(1, this.mood === 'paced' ? 500 : 100);
    life.process.after(delayMs, () => {
      if (this.mood === 'gone') return;
      const [uid, dst] = [random.pick(USERS), random.pick(SITES)];
      const refused = (refusal: Refusal): void => {
        this.fleet.world.count(`refusals: ${refusal.reason}`);
        if (this.mood !== 'gone') this.limits.refused(life, uid, this.unitsOf(uid, dst), refusal);
        this.comeLater(life);
      };
      if (this.consumes) this.consume(life, uid, dst);
      if (this.consumes && random.chance(0.7)) return this.comeLater(life);
      life.agent.admit({ uid, dst }, (outcome) =>
        outcome.ok ? this.pump(life, outcome, dst, refused) : refused(outcome),
      );
    });
  }

  private consume(life: AgentLife, uid: string, dst: string): void {
    const { world } = this.fleet;
    const { random } = world;
    const { agent } = life;
    for (let left = random.spread(1, 20); left > 0; left--) {
      const direction = random.chance(0.6) ? 'down' : 'up';
      const bytes = Math.ceil(random.between(0.01, 0.3) * this.chunkBytes);
      const down = direction === 'down' ? bytes : 0;
      if (!agent.consume(uid, dst, down, bytes - down)) return;
      const units = agent.master.policy!.rules.decide(uid, dst).units.map(({ unit }) => unit);
      this.limits.spent(
        this.traffic.record({ life, uid, dst, units, direction, bytes, path: 'full speed' }),
      );
      world.count('whole requests');
    }
  }

  /** Moves a few chunks as a proxy would, and then lets the next client come. */
  private pump(
    life: AgentLife,
    transfer: Transfer,
    dst: string,
    refused: (refusal: Refusal) => void,
  ): void {
    const { world, profile } = this.fleet;
    const { random } = world;
    let chunks = random.spread(1, 20);
    let cancel = (): void => {};
    transfer.onCut = (refusal) => {
      cancel();
      refused(refusal);
    };
    const move = (direction: Direction, wanted: number): void => {
      const bytes = this.spend(life, transfer, dst, direction, wanted);
      if (bytes < wanted) return transfer.wait(direction, () => move(direction, wanted - bytes));
      const hurried = this.mood === 'greedy' || random.chance(0.2);
      cancel = life.process.after(hurried ? 5 : random.between(0, 2 * CHUNK_EVERY_MS), next);
    };
    const next = (): void => {
      if (chunks-- <= 0 || this.mood === 'gone') {
        transfer.finish();
        return this.comeLater(life);
      }
      const mostBytes = this.mood === 'greedy' ? profile.quotaBytes / 2 : 2 * this.chunkBytes;
      move(random.chance(0.6) ? 'down' : 'up', Math.ceil(random.between(0.01, 1) * mostBytes));
    };
    next();
  }

  private spend(
    life: AgentLife,
    transfer: Transfer,
    dst: string,
    direction: Direction,
    wanted: number,
  ): number {
    const bytes = transfer.spend(direction, wanted);
    if (bytes === 0) return 0;
    const { uid, units, zone } = transfer;
    const path = zone ? 'slowed' : 'full speed';
    this.limits.spent(this.traffic.record({ life, uid, dst, units, direction, bytes, path }));
    return bytes;
  }

  /** A user who holds a grant is let in from memory, whatever has become of the master. */
  private probe({ node, process, agent }: AgentLife): void {
    const { world, profile } = this.fleet;
    // A grant dies with its window, also with one that a wrong clock has ended.
    if (profile.faults.includes('server clock jump')) return;
    let knownIn: string | undefined;
    let probedAtMs = 0;
    // After a new link, or news of many accounts, an agent asks once more whose each UID is.
    let outdatedAtMs = -Infinity;
    const outdate = (life: AgentLife): void => {
      if (life.agent !== agent) return;
      knownIn = undefined;
      outdatedAtMs = world.nowMs;
    };
    // A master that cannot read its database takes accounts to be in use.
    if (profile.weights || this.fleet.database) {
      this.fleet.on('agentUnlinked', outdate);
      this.fleet.on('agentHeard', (life, message) => {
        if (
          message.type === 'welcome' ||
          (message.type === 'accounts-changed' &&
            (message.all || !agent.master.accounts.mode.inUse))
        )
          outdate(life);
      });
    }
    // A grant may also die with the time zone that its window was in.
    const period = (): string =>
      `${agent.master.quarter()} ${agent.master.policy?.header.timezone}`;
    every(process, 700, () => {
      if (this.restLeftMs > 0) return;
      // A grant does not outlast a long outage.
      if (probedAtMs < this.restsUntilMs) knownIn = undefined;
      probedAtMs = world.nowMs;
      let decided = false;
      const askedAtMs = world.nowMs;
      agent.check({ uid: 'regular', dst: ROOMY_SITE }, ({ ok }) => {
        decided = true;
        knownIn =
          ok && !agent.master.grants.lost && outdatedAtMs < askedAtMs ? period() : undefined;
      });
      if (decided) world.count('decisions from memory');
      else if (knownIn === period()) world.fail(`${node.host} asked about a known user`);
    });
  }

  /** A proxy that tells of its bytes afterwards. */
  private followLog(life: AgentLife, log: ProxyLog): void {
    const { world } = this.fleet;
    log.open(life);
    every(life.process, 600, () => {
      if (!life.agent.ready || this.mood !== 'paced' || this.restLeftMs > 0) return;
      log.write({
        uid: world.random.pick(USERS),
        dst: world.random.pick(SITES),
        bytes: Math.ceil(world.random.between(0.01, 3) * this.chunkBytes),
        atMs: world.nowMs - world.random.pick([0, 0, 3000]),
      });
      log.count(life);
    });
  }
}
