import { rmSync } from 'node:fs';
import { Fleet } from '../support/fleet.js';
import { startServers } from '../support/servers.js';
import { until } from '../support/wait.js';
import type { Benchmark } from './harness/bench.js';
import { peakMib } from './harness/gauges.js';
import { DEFAULT_RULE, LoadedMaster, quietClock } from './harness/loaded-master.js';
import { showGrantWaits, SteadyTraffic } from './harness/steady-traffic.js';

/** A real replica has a machine of its own, so this one gets only what the others leave. */
const LAST_IN_LINE = ['nice', '-n', '19'];

export default {
  title: "the time of a grant while an empty replica copies a million users' counters",
  needs: ['nice'],
  async run(bench) {
    const users = bench.size(1_000_000, 20_000);
    const fleet = new Fleet();
    bench.defer(() => fleet.close());
    const [master, replica] = await startServers(fleet, {
      rules: DEFAULT_RULE,
      count: 2,
      nodeArgs: quietClock(),
    });
    const inStep = async () => (await master.status()).replicas[0].state === 'in step';
    const loaded = new LoadedMaster(master);
    await loaded.link(20);
    await loaded.admit(users);
    // What the replica has confirmed leaves the journal, so an empty one then needs a snapshot.
    await until('the replica', inStep, 300_000);
    await loaded.settle();
    const traffic = new SteadyTraffic(loaded, users);

    async function catchUp() {
      const child = replica.spawn(LAST_IN_LINE);
      await until('a snapshot', () => child.output.includes('copied the counters'), 300_000);
      await until('the replica to be in step', inStep, 300_000);
    }

    const { rounds } = await bench.rounds(
      {
        async rounds() {
          await replica.kill();
          rmSync(replica.dbDir, { recursive: true });
          return traffic.during(catchUp);
        },
      },
      3,
    );
    await loaded.check(master);
    await loaded.check(replica);
    showGrantWaits(bench, "a replica's catch-up", rounds);
    bench.figure(
      '  the catch-up takes',
      rounds.map(({ seconds }) => seconds),
      's',
    );
    bench.figure("the master's peak memory", [peakMib(master)], 'MiB', { atMost: 512 });
  },
} satisfies Benchmark;
