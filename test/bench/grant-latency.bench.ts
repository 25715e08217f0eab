import { setTimeout as pause } from 'node:timers/promises';
import { QUARTER_MS } from '../../shared/calendar.js';
import type { Benchmark } from './harness/bench.js';
import { peakMib } from './harness/gauges.js';
import { LoadedMaster, quietClock, rulesFor } from './harness/loaded-master.js';
import { showGrantWaits, SteadyTraffic } from './harness/steady-traffic.js';

const SKIP_A_QUARTER = `process.on('SIGUSR2', () => {
  const { now } = Date;
  Date.now = () => now() + ${QUARTER_MS};
});`;

export default {
  title: 'the time of a grant, with a million users, 350,000 rules and 20 agents',
  async run(bench) {
    const users = bench.size(1_000_000, 20_000);
    const rules = rulesFor(bench.size(350_000, 5000));
    // Longer than the pause between rollups, so that each round has one.
    const roundMs = bench.size(12_000, 500);
    const preload = `data:text/javascript,${encodeURIComponent(SKIP_A_QUARTER)}`;
    const nodeArgs = [...quietClock(), '--import', preload];
    await LoadedMaster.during(bench, { rules, nodeArgs }, async (loaded) => {
      const { master, agents } = loaded;
      await loaded.admit(users);
      const traffic = new SteadyTraffic(loaded, users);
      let edition = 0;
      const { steady, reload } = await bench.rounds(
        {
          steady: () => traffic.during(() => pause(roundMs)),
          reload() {
            master.writeRules(`${rules}\n# edition ${++edition}`);
            return traffic.during(() => loaded.reload());
          },
        },
        3,
      );
      // These come last, as the grants that lapse here are not all renewed for a minute.
      const { turn } = await bench.rounds(
        {
          turn: () =>
            traffic.during(async () => {
              const [{ quarter }] = agents;
              master.signal('SIGUSR2');
              await pause(roundMs);
              if (agents[0].quarter !== quarter + 1) throw new Error('The quarter did not turn');
            }),
        },
        3,
      );
      showGrantWaits(bench, 'steady reporting', steady);
      showGrantWaits(bench, 'a reload', reload);
      bench.figure(
        '  the reload takes',
        reload.map(({ seconds }) => seconds),
        's',
      );
      showGrantWaits(bench, 'the turn of a quarter', turn);
      bench.figure("the master's peak memory", [peakMib(master)], 'MiB', { atMost: 512 });
    });
  },
} satisfies Benchmark;
