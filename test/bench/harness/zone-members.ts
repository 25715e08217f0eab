// This process is the zone's side of 20 agents. Each real agent would collect a twentieth of its
// garbage, so its pauses must not hold up the process that times the grants.
import { setTimeout as pause } from 'node:timers/promises';
import type { Gate, Transfer } from '../../../local/gate.js';
import { ShapedGate } from '../../../local/shaping/shaped-gate.js';
import { ShareClient } from '../../../local/shaping/share-client.js';
import { MIB } from '../../../shared/bytes.js';
import { systemClock } from '../../../shared/clock.js';
import { zoneOf } from '../../support/zone.js';
import { LightAgent } from './light-agent.js';
import { uidOf } from './loaded-master.js';
import { percentile } from './statistics.js';

const zone = zoneOf({
  scope: 'fleet',
  userRate: { down: MIB, up: null },
  requestsPerSecond: 50,
  burst: 50,
  nodelay: true,
  connections: 8,
  addresses: 3,
});
const REQUESTS_A_SECOND = 5000;
/** One request in so many goes to another agent than its user's last, and makes the master divide. */
const MOVE_EVERY = 21;

/** The light agents deal with quotas, so this gate admits everybody. */
const OPEN_GATE = {
  admit: ({ uid }, done) =>
    void done({ ok: true, uid, units: [], zone, finish() {} } as unknown as Transfer),
} as Gate;

const [port, agents, users] = process.argv.slice(2).map(Number);
const gates: ShapedGate[] = [];
while (gates.length < agents) {
  const gate = new ShapedGate(OPEN_GATE, systemClock);
  const client = new ShareClient(systemClock, 5000);
  gate.setCoordinator('fleet', client);
  (await LightAgent.link(port, `member-${gates.length}`)).carry(client);
  gates.push(gate);
}
const places = Uint8Array.from({ length: users }, (_, user) => user % gates.length);
let turn = 0;

/** Each user makes one request. Gives the times of those that had to wait. */
async function round(moves: boolean) {
  const waitsMs: number[] = [];
  const startMs = performance.now();
  let [user, answered, refused] = [0, 0, 0];
  while (answered < users) {
    const due = Math.min(users, ((performance.now() - startMs) * REQUESTS_A_SECOND) / 1000);
    for (; user < due; user++) {
      if (moves && turn++ % MOVE_EVERY === 0) places[user] = (places[user] + 1) % gates.length;
      const [uid, askedMs] = [uidOf(user), performance.now()];
      let waits = false;
      waits = !!gates[places[user]].admit({ uid, dst: 'a', address: '10.0.0.1' }, (outcome) => {
        answered++;
        if (outcome.ok) outcome.finish();
        else refused++;
        if (waits) waitsMs.push(performance.now() - askedMs);
      });
    }
    await pause(2);
  }
  if (refused > 0) throw new Error(`${refused} users within their limits were refused`);
  return waitsMs;
}

process.on('message', async (moves: boolean) =>
  process.send!(percentile(await round(moves), 0.99)),
);
process.on('disconnect', () => process.exit());
process.send!('ready');
