import { ADDRESS_LINGER_MS } from '../../local/shaping/addresses.js';
import { ShapedGate } from '../../local/shaping/shaped-gate.js';
import { ShareClient } from '../../local/shaping/share-client.js';
import type { Slot, Slots } from './checks/slots.js';
import type { AgentLife, Fleet } from './fleet.js';
import { USERS, ZONED_SITE } from './rules.js';

const CLIENTS_A_WORKER = 2;
const ADDRESSES = ['10.0.0.1', '10.0.0.2', '10.0.0.3', '10.0.0.4', '10.0.0.5'];

/** Users who open and close connections in a zone with `scope=fleet`, from changing addresses. */
export class ZonedWorkload {
  private active = true;
  private readonly gates = new WeakMap<AgentLife, ShapedGate>();

  constructor(
    private readonly fleet: Fleet,
    private readonly slots: Slots,
  ) {
    fleet.on('agentStarted', (life) => {
      const { agent, process } = life;
      const gate = new ShapedGate(agent, process);
      const client = (agent.master.shares = new ShareClient(
        process,
        fleet.profile.masterTimeoutMs,
      ));
      gate.setCoordinator('fleet', client);
      this.gates.set(life, gate);
      slots.watch(life, client);
      for (let i = 0; i < CLIENTS_A_WORKER; i++) this.comeLater(life);
    });
  }

  /** Once all have left, no place may be lost: a user who goes round the workers gets each one. */
  finish(): void {
    const { fleet } = this;
    const { world, liveAgents } = fleet;
    this.active = false;
    world.run(ADDRESS_LINGER_MS + 5000);
    const { connections, addresses } = fleet.policy.zones.at(-1)!;
    const admitted = (uid: string, addressOf: (turn: number) => string): number => {
      const open: Slot[] = [];
      for (const [turn, life] of liveAgents.entries()) {
        this.open(life, uid, addressOf(turn), (slot) => slot && open.push(slot));
        world.run(400);
      }
      for (const slot of open) slot.close();
      return open.length;
    };
    const got = [
      admitted(USERS[0]!, () => ADDRESSES[0]!),
      admitted(USERS[1]!, (n) => `10.1.0.${n}`),
    ];
    if (got[0] !== connections || got[1] !== addresses) {
      world.fail(`users got ${got} places, where the limits are ${[connections, addresses]}`);
    }
  }

  private comeLater(life: AgentLife): void {
    const { random } = this.fleet.world;
    life.process.after(random.spread(5, 2000), () => {
      if (!this.active) return;
      // Some users stay at one worker, and most others at one agent.
      const place = this.fleet.agents.indexOf(life.node);
      const usual = random.chance(0.7) ? USERS[place >> 1]! : random.pick(USERS);
      const uid = random.chance(0.8) ? usual : `regular of ${place}`;
      this.open(life, uid, random.pick(ADDRESSES), (slot) => {
        if (slot) life.process.after(random.spread(5, 4000), slot.close);
        this.comeLater(life);
      });
    });
  }

  private open(life: AgentLife, uid: string, address: string, done: (slot?: Slot) => void): void {
    this.gates.get(life)!.admit({ uid, dst: ZONED_SITE, address }, (outcome) => {
      if (!outcome.ok) {
        this.fleet.world.count(`zone refusals: ${outcome.reason}`);
        return done();
      }
      const slot = this.slots.opened(life, outcome, address);
      outcome.onCut = slot.close;
      done(slot);
    });
  }
}
