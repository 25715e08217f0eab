import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Fleet } from '../support/fleet.js';
import type { Benchmark } from './harness/bench.js';
import { cpuMs, peakMib, timedMs } from './harness/gauges.js';
import { grantWaitsMs } from './harness/grant-waits.js';

export default {
  title: 'an import of 100,000 accounts',
  async run(bench) {
    const count = bench.size(100_000, 5000);
    const fleet = new Fleet();
    bench.defer(() => fleet.close());

    const importWith = (password: (row: number) => string) => async () => {
      const master = await fleet.master({ rules: '* * CHECK 0 1h 10g - -' });
      const agent = await fleet.agent(master);
      await master.send('PUT', 'plans/basic', { month: '100g' });
      const rows = Array.from({ length: count }, (_, i) => {
        const end = `2099-0${1 + (i % 9)}-${10 + (i % 19)}`;
        return `user-${(i * 7919) % count},basic,${1 + (i % 500)} GB,${end},${i % 900} MB,${password(i)}\n`;
      });
      const file = join(master.dir, 'accounts.csv');
      writeFileSync(file, `name,plan,total,expires_at,used,password\n${rows.join('')}`);
      const cpuBefore = cpuMs(master.child);
      const importing = timedMs(async () => {
        const { stdout, stderr } = await master.cli('account', 'import', file);
        if (!stdout.includes(`${count} new`)) throw new Error(stderr);
      });
      const { longest } = await grantWaitsMs(agent, importing);
      const cpu = (cpuMs(master.child) - cpuBefore) / 1000;
      const result = { seconds: (await importing) / 1000, cpu, longest, memory: peakMib(master) };
      await Promise.all([agent.kill(), master.kill()]);
      return result;
    };
    const ways = {
      'without passwords': importWith(() => ''),
      'with plain passwords': importWith((row) => `secret-${row}`),
    };
    for (const [way, rounds] of Object.entries(await bench.rounds(ways, bench.size(2, 1)))) {
      const of = (name: keyof (typeof rounds)[0]) => rounds.map((round) => round[name]);
      bench.figure(`the command, ${way}`, of('seconds'), 's', { atMost: 20 });
      bench.figure("the master's processor time", of('cpu'), 's');
      bench.figure("a new user's longest first request", of('longest'), 'ms');
      bench.figure("the master's peak memory", of('memory'), 'MiB', { atMost: 768 });
    }
  },
} satisfies Benchmark;
