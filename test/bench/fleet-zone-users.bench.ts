import { setTimeout as pause } from 'node:timers/promises';
import type { Gate, Transfer } from '../../local/gate.js';
import { ShapedGate } from '../../local/shaping/shaped-gate.js';
import { ShareClient } from '../../local/shaping/share-client.js';
import { MIB } from '../../shared/bytes.js';
import { systemClock } from '../../shared/clock.js';
import { zoneOf } from '../support/zone.js';
import type { Benchmark } from './harness/bench.js';
import { peakMib } from './harness/gauges.js';
import { LoadedMaster, uidOf } from './harness/loaded-master.js';
import { percentile } from './harness/statistics.js';
import { showGrantWaits, SteadyTraffic } from './harness/steady-traffic.js';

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

export default {
  title: 'the time of a grant, while 50,000 users on 20 agents are in a zone with scope=fleet',
  async run(bench) {
    const users = bench.size(50_000, 5000);
    await LoadedMaster.during(bench, {}, async (loaded) => {
      await loaded.admit(users);
      const gates = loaded.agents.map((agent) => {
        const [gate, client] = [
          new ShapedGate(OPEN_GATE, systemClock),
          new ShareClient(systemClock, 5000),
        ];
        gate.setCoordinator('fleet', client);
        agent.carry(client);
        bench.defer(() => [gate, client].forEach((part) => part.stop()));
        return gate;
      });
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
            if (moves && turn++ % MOVE_EVERY === 0)
              places[user] = (places[user] + 1) % gates.length;
            const [uid, askedMs] = [uidOf(user), performance.now()];
            let waits = false;
            waits = !!gates[places[user]].admit(
              { uid, dst: 'a', address: '10.0.0.1' },
              (outcome) => {
                answered++;
                if (outcome.ok) outcome.finish();
                else refused++;
                if (waits) waitsMs.push(performance.now() - askedMs);
              },
            );
          }
          await pause(2);
        }
        if (refused > 0) throw new Error(`${refused} users within their limits were refused`);
        return waitsMs;
      }

      const traffic = new SteadyTraffic(loaded, users);
      for (const [what, moves, count] of [
        ['their arrival', false, 1],
        ['their traffic', true, 3],
      ] as const) {
        const shareWaits: number[] = [];
        const work = async () => shareWaits.push(percentile(await round(moves), 0.99));
        const { rounds } = await bench.rounds({ rounds: () => traffic.during(work) }, count);
        showGrantWaits(bench, what, rounds);
        bench.figure('  a wait for a share, p99', shareWaits, 'ms');
      }
      bench.figure("the master's peak memory", [peakMib(loaded.master)], 'MiB');
    });
  },
} satisfies Benchmark;
