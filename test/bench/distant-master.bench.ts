import { GIB, KIB, MIB } from '../../shared/bytes.js';
import { download } from '../support/download.js';
import type { Benchmark } from './harness/bench.js';
import { ROUND_TRIP_MS, startDelay } from './harness/delay.js';
import { curlDownload, freeAddress, Moved, startMaster, startSite } from './harness/edge.js';
import { each, fromUsers } from './harness/wrk.js';

/** Few enough that each outruns several grants in a round. */
const KNOWN_USERS = 10;

export default {
  title: `reverse_proxy with a round trip of ${ROUND_TRIP_MS} ms to the master, and with none`,
  needs: ['nginx', 'curl', 'wrk'],
  async run(bench) {
    const site = await startSite(bench, { bulk: bench.size(2 * GIB, 16 * MIB), small: KIB });
    const { fleet, master } = await startMaster(bench);
    const startEdge = async (server: { port: number }) => {
      const address = await freeAddress();
      await fleet.agent(server, { config: `reverse_proxy ${address} ${site} uid=query:uid` });
      return `http://${address}`;
    };
    const near = await startEdge(master);
    const far = await startEdge(await startDelay(bench, master.port));
    const both = <T>(measure: (edge: string) => Promise<T>, count?: number) =>
      bench.warmRounds({ near: () => measure(near), far: () => measure(far) }, count);
    const moved = new Moved(bench);

    // Each download is a new user's, so it pays for the first grant and for the growth of the rest.
    let newcomers = 0;
    const speeds = await both(async (edge) => {
      const { bytes, mibPerSecond } = await curlDownload(`${edge}/bulk?uid=new${++newcomers}`);
      moved.bytes += bytes;
      return mibPerSecond;
    });
    bench.figure('one download, master near', speeds.near, 'MiB/s');
    bench.figure('one download, master far', speeds.far, 'MiB/s');
    bench.ratio('far / near', speeds.far, speeds.near, { atLeast: 0.9 });

    const firsts = await both(async (edge) => {
      const startedMs = performance.now();
      const { bytes } = await download(`${edge}/small?uid=new${++newcomers}`);
      moved.bytes += bytes;
      return performance.now() - startedMs;
    });
    bench.figure("a new user's first request, master far", firsts.far, 'ms');

    const load = { connections: 4, seconds: bench.size(2, 1), script: fromUsers(KNOWN_USERS) };
    const known = await both((edge) => moved.wrk(`${edge}/small`, KIB, load), 3);
    for (const name of ['near', 'far'] as const) {
      bench.figure(`known users' p99, master ${name}`, each(known[name], 'p99Ms'), 'ms');
    }
    // A request that had waited on the master would have taken a round trip.
    const slowestMs = Math.max(...each(known.far, 'slowestMs'));
    bench.figure('their slowest request, master far', [slowestMs], 'ms', { atMost: ROUND_TRIP_MS });
    await moved.checkLedger(master);
  },
} satisfies Benchmark;
