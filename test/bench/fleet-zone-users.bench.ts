import { fork } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { setTimeout as pause } from 'node:timers/promises';
import type { Benchmark } from './harness/bench.js';
import { peakMib } from './harness/gauges.js';
import { LoadedMaster } from './harness/loaded-master.js';
import { showGrantWaits, SteadyTraffic } from './harness/steady-traffic.js';

export default {
  title: 'the time of a grant, while 50,000 users on 20 agents are in a zone with scope=fleet',
  async run(bench) {
    const users = bench.size(50_000, 5000);
    await LoadedMaster.during(bench, {}, async (loaded) => {
      await loaded.admit(users);
      const members = fork(
        join(import.meta.dirname, 'harness/zone-members.ts'),
        [loaded.master.port, loaded.agents.length, users].map(String),
      );
      bench.defer(() => members.kill('SIGKILL'));
      const died = once(members, 'exit').then(() => []);
      const heard = async () => {
        const [message] = await Promise.race([once(members, 'message'), died]);
        if (message === undefined) throw new Error("The process of the zone's members has died.");
        return message;
      };
      await heard();

      const traffic = new SteadyTraffic(loaded, users);
      // Grants flow before the users arrive. The code for shares is still cold when they do.
      await traffic.during(() => pause(bench.size(4000, 200)));
      for (const [what, moves, count] of [
        ['their arrival', false, 1],
        ['their traffic', true, 3],
      ] as const) {
        const shareWaits: number[] = [];
        const work = async () => {
          members.send(moves);
          shareWaits.push(await heard());
        };
        const { rounds } = await bench.rounds({ rounds: () => traffic.during(work) }, count);
        showGrantWaits(bench, what, rounds);
        bench.figure('  a wait for a share, p99', shareWaits, 'ms');
      }
      bench.figure("the master's peak memory", [peakMib(loaded.master)], 'MiB');
      members.kill('SIGKILL');
    });
  },
} satisfies Benchmark;
