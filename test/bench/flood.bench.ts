import { MAX_LOCAL_COUNTERS } from '../../local/grants/counter-table.js';
import { MAX_CACHED_COUNTERS } from '../../master/ledger/counter-cache.js';
import type { Benchmark } from './harness/bench.js';
import { metric, peakMib, timedMs } from './harness/gauges.js';
import { LoadedMaster } from './harness/loaded-master.js';

const AGENTS = 2;
const SAMPLE_EVERY_MS = 100;

export default {
  title: 'never-seen UIDs from two agents, as fast as the master grants',
  async run(bench) {
    const strangers = bench.size(1_000_000, 20_000);
    // A real agent gives back its oldest grants at this many.
    const kept = bench.size(MAX_LOCAL_COUNTERS, 2000);
    await LoadedMaster.during(bench, { agents: AGENTS }, async (loaded) => {
      const samples: Promise<number>[] = [];
      const sample = () => samples.push(metric(loaded.master, 'weir_counters_in_memory'));
      const timer = setInterval(sample, SAMPLE_EVERY_MS);
      const ms = await timedMs(() => loaded.admit(strangers, kept)).finally(() =>
        clearInterval(timer),
      );
      sample();
      const most = Math.max(...(await Promise.all(samples)));
      bench.figure('granted, reported and stored', [(strangers * 1000) / ms], 'UIDs/s');
      bench.figure('the most counters in memory', [most], 'counters', {
        atMost: AGENTS * kept + MAX_CACHED_COUNTERS,
      });
      bench.figure("the master's peak memory", [peakMib(loaded.master)], 'MiB', { atMost: 512 });
    });
  },
} satisfies Benchmark;
