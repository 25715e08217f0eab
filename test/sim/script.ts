import { onTestFinished } from 'vitest';
import type { Refusal } from '../../local/gate.js';
import { MIB } from '../../shared/bytes.js';
import { oneMaster } from './checks/convergence.js';
import { Fleet, type AgentLife } from './fleet.js';
import { pickProfile, type Profile } from './profile.js';
import { World } from './world/world.js';

const PLAIN = {
  agents: 2,
  floating: false,
  count: 'both',
  timezone: 'UTC',
  latencyMs: 1,
  allowanceBytes: MIB,
  masterTimeoutMs: 5000,
} as const;

export interface Download {
  bytes: number;
  refusal: Refusal | undefined;
  over: boolean;
}

/** The simulator's fleet with right clocks, for a test that makes its own traffic and faults. */
export class Script {
  readonly world = new World(1);
  readonly fleet: Fleet;

  /** Only the first `running` servers are started. */
  constructor(
    rules: string,
    profile: Pick<Profile, 'election' | 'servers'>,
    running = profile.servers,
  ) {
    const { world } = this;
    world.epochMs = Date.parse('2026-06-10T12:01:00Z');
    const whole = { ...pickProfile(world.random), ...PLAIN, ...profile };
    const fleet = (this.fleet = new Fleet(world, whole, { ...PLAIN, rules }));
    onTestFinished(() => fleet.close());
    for (const node of [...fleet.servers, ...fleet.agents]) Object.assign(node, { skewMs: 0 });
    for (const node of fleet.servers.slice(0, running)) fleet.startServer(node);
    for (const node of fleet.agents) fleet.startAgent(node);
    this.settle();
  }

  get isSettled(): boolean {
    return oneMaster(this.fleet) === undefined;
  }

  settle(): void {
    this.world.settle(20_000, () => oneMaster(this.fleet));
  }

  until(what: string, reached: () => unknown): void {
    this.world.settle(20_000, () => (reached() ? undefined : `waiting for ${what}`));
  }

  /** This gives what `start` calls back with, once agents have had a moment to hear of it. */
  await(start: (done: (result?: unknown) => void) => void): unknown {
    const results: unknown[] = [];
    start((result) => results.push(result));
    this.until('the answer', () => results.length > 0);
    this.world.run(20);
    return results[0];
  }

  /** A download moves `step` bytes every 20 ms, until it has `size` or is refused. */
  download(
    { agent, process }: AgentLife,
    uid: string,
    dst: string,
    step: number,
    size = Infinity,
  ): Download {
    const outcome: Download = { bytes: 0, refusal: undefined, over: false };
    const end = (refusal?: Refusal): void => void Object.assign(outcome, { refusal, over: true });
    agent.admit({ uid, dst }, (transfer) => {
      if (!transfer.ok) return end(transfer);
      transfer.onCut = end;
      const move = (): void => {
        const wanted = Math.min(step, size - outcome.bytes);
        const moved = transfer.spend('down', wanted);
        outcome.bytes += moved;
        if (outcome.bytes === size) {
          end();
          transfer.finish();
        } else if (moved < wanted) transfer.wait('down', move);
        else process.after(20, move);
      };
      move();
    });
    return outcome;
  }
}
