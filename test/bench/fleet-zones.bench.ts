import { once } from 'node:events';
import { Agent, createServer, get, type RequestListener } from 'node:http';
import { setTimeout as pause } from 'node:timers/promises';
import { KIB, MIB } from '../../shared/bytes.js';
import { sum } from '../../shared/collections.js';
import { download } from '../support/download.js';
import { startEdge } from '../support/edge.js';
import { Fleet } from '../support/fleet.js';
import { freePort } from '../support/ports.js';
import { streamSite } from '../support/streams.js';
import { until } from '../support/wait.js';
import type { Bench, Benchmark } from './harness/bench.js';
import { ROUND_TRIP_MS, startDelay } from './harness/delay.js';
import { percentile } from './harness/statistics.js';

const MAX_OPEN_REQUESTS = 32;
const PIECE = Buffer.alloc(64 * KIB);
const zones = (rate: number, perSecond: number) => [
  `zone 1 scope=fleet user_rate=${rate}`,
  `zone 2 scope=fleet requests=${perSecond}r/s burst=10 nodelay`,
  'zone 3 scope=fleet user_rate=1g requests=10000r/s burst=100 nodelay connections=8 addresses=2',
];
const RULES = '* * ALLOW 1\neven * ALLOW 2\nuneven * ALLOW 2\nalone * CHECK 3 1t - -';
/** Shares follow demand within this time, and a measurement starts after it. */
const SETTLE_MS = 2000;

type Edge = Awaited<ReturnType<typeof startEdge>>;
/** `count` is in bytes or in admitted requests. */
interface Load {
  count: number;
  stop(): void;
}

/** `/stream/0` sends as fast as the proxy reads. */
const serve: RequestListener = (request, response) => {
  if (!request.url!.startsWith('/stream/0?')) return streamSite(request, response);
  const fill = () => {
    while (!response.destroyed && response.write(PIECE));
  };
  response.on('drain', fill);
  fill();
};

/** Downloads from a source of so many KiB a second, or of any speed for 0. */
function stream({ proxyPort }: Edge, uid: string, kibPerSecond: number): Load {
  const url = `http://127.0.0.1:${proxyPort}/stream/${kibPerSecond}?uid=${uid}`;
  const request = get(url, { agent: false }, (response) =>
    response.on('data', ({ length }: Buffer) => (load.count += length)).on('error', () => {}),
  ).on('error', () => {});
  const load = { count: 0, stop: () => void request.destroy() };
  return load;
}

/** Sends requests on a schedule that waits for no answer, unless the agent falls far behind. */
function requests(edge: Edge, uid: string, perSecond: number): Load {
  const agent = new Agent({ keepAlive: true, scheduling: 'fifo' });
  const startMs = performance.now();
  let [sent, open] = [0, 0];
  const timer = setInterval(() => {
    for (; sent < ((performance.now() - startMs) * perSecond) / 1000; sent++) {
      if (open === MAX_OPEN_REQUESTS) continue;
      open++;
      get(edge.urlOf(uid, 1), { agent }, (response) => {
        if (response.resume().statusCode === 200) load.count++;
      })
        .on('error', () => {})
        .on('close', () => open--);
    }
  }, 2);
  const load = { count: 0, stop: () => (clearInterval(timer), agent.destroy()) };
  return load;
}

async function perSecond(loads: Load[], forMs: number) {
  const total = () => sum(loads.map(({ count }) => count));
  const [before, startMs] = [total(), performance.now()];
  await pause(forMs);
  return ((total() - before) * 1000) / (performance.now() - startMs);
}

async function startEdges(bench: Bench, lines: string[]) {
  const site = createServer(serve);
  const sitePort = await freePort();
  await once(site.listen(sitePort, '127.0.0.1'), 'listening');
  bench.defer(() => site.close().closeAllConnections());
  const fleet = new Fleet();
  bench.defer(() => fleet.close());
  const master = await fleet.master({ rules: RULES, config: lines.join('\n') });
  const far = await startDelay(bench, master.port);
  const config = (workers: number) => ({ config: `worker_threads ${workers}` });
  const edges = await Promise.all(
    [2, 2, 2, 1].map((n) => startEdge(fleet, far, sitePort, config(n))),
  );
  const linked = async () =>
    sum((await master.status()).agents.map(({ workers }) => workers)) === 7;
  await until('all workers', linked, 120_000);
  return { fleet, single: edges.pop()!, edges };
}

export default {
  title: `zones with scope=fleet on three agents of two workers, ${ROUND_TRIP_MS} ms from the master`,
  async run(bench) {
    const [rate, limit] = bench.size([4 * MIB, 200], [256 * KIB, 20]);
    const { fleet, edges, single } = await startEdges(bench, zones(rate, limit));
    const forMs = bench.size(10_000, 3000);
    async function measure(label: string, loads: Load[], aim: number, then?: () => Promise<void>) {
      const stop = () => loads.forEach((load) => load.stop());
      bench.defer(stop);
      await pause(SETTLE_MS);
      const part = (await perSecond(loads, forMs)) / aim;
      bench.figure(`${label}, of the limit`, [part], '×', { near: 1, within: 0.05 });
      await then?.();
      stop();
    }

    const even = edges.flatMap((edge) => [1, 2].map(() => stream(edge, 'ann', 0)));
    await measure('user_rate, even demand', even, rate, async () => {
      for (const load of even.slice(0, 2)) load.stop();
      await pause(SETTLE_MS);
      const part = (await perSecond(even.slice(2), 1000)) / rate;
      bench.figure('  the others, from 2 s after one agent stops', [part], '×', {
        near: 1,
        within: 0.05,
      });
    });
    const uneven = [0, 1 / 16, 1 / 128].map((part, i) =>
      stream(edges[i], 'bob', (part * rate) / KIB),
    );
    await measure('user_rate, demand of all, 6% and 1%', uneven, rate);

    const floods = edges.map((edge) => requests(edge, 'even', limit));
    await measure('requests, even demand', floods, limit, async () => {
      floods[0].stop();
      await pause(SETTLE_MS);
      const part = (await perSecond(floods.slice(1), 2000)) / limit;
      bench.figure('  the others, from 2 s after one agent stops', [part], '×', {
        near: 1,
        within: 0.05,
      });
    });
    const few = [2, 0.1, 0.01].map((part, i) => requests(edges[i], 'uneven', part * limit));
    await measure('requests, demand of 200 to 10 to 1', few, limit);

    // The pauses are longer than a user stays active, and the first request warms the proxy up.
    await download(single.urlOf('ann', 1));
    const timesMs: number[] = [];
    for (let i = 0; i <= bench.size(1000, 100); i++) {
      if (i % 500 === 50) await pause(2500);
      const startMs = performance.now();
      const { status } = await single.get('alone', KIB);
      if (status !== 200) throw new Error(`A user who is alone got ${status}`);
      timesMs.push(performance.now() - startMs);
    }
    bench.figure('a user on one agent, first request', timesMs.splice(0, 1), 'ms');
    bench.figure('  later requests, median', [percentile(timesMs, 0.5)], 'ms');
    // A request that had waited for the master would have taken a round trip.
    bench.figure('  the slowest', [Math.max(...timesMs)], 'ms', { atMost: ROUND_TRIP_MS });
    if (fleet.logs().includes('lost the link')) throw new Error('An agent lost its master');
  },
} satisfies Benchmark;
