// The workers of an agent share the limits of its zones as agents share those with `scope=fleet`,
// but the coordinator runs in the primary. So these limits hold while the master is away too.
import { systemClock as clock } from '../../shared/clock.js';
import { Coordinator, type CoordinatorEnd } from '../../shared/shares/coordinator.js';
import type { FromMember, ToMember } from '../../shared/wire/shares.js';
import type { ShapedGate } from '../shaping/shaped-gate.js';
import { ShareClient } from '../shaping/share-client.js';

/** If the primary does not answer for this long, a worker takes an equal part of each limit. */
const ANSWER_WAIT_MS = 5000;

/** From now on, the gate's ordinary zones take their shares from the coordinator behind `send`. */
export function shareZones(gate: ShapedGate, send: (message: FromMember) => void): ShareClient {
  const client = new ShareClient(clock, ANSWER_WAIT_MS);
  client.linked(send);
  gate.setCoordinator('agent', client);
  return client;
}

/** This exists only while the agent has further workers. The primary is its first member. */
export class WorkerShares {
  private readonly coordinator = new Coordinator(clock);
  private readonly client: ShareClient;
  private readonly own: CoordinatorEnd;

  constructor(private readonly gate: ShapedGate) {
    // Neither side expects a message while it is sending one.
    this.own = this.join(1, (message) => clock.soon(() => this.client.message(message)));
    this.client = shareZones(gate, (message) => clock.soon(() => this.own.message(message)));
  }

  join(slot: number, send: (message: ToMember) => void): CoordinatorEnd {
    return this.coordinator.join(String(slot), send);
  }

  stop(): void {
    this.gate.setCoordinator('agent', undefined);
    this.client.stop();
    this.own.close(true);
    this.coordinator.stop();
  }
}
