import { connect } from 'node:net';
import { join } from 'node:path';
import { setTimeout as pause } from 'node:timers/promises';
import { KIB, MIB } from '../../shared/bytes.js';
import { download } from '../support/download.js';
import type { Fleet, Master } from '../support/fleet.js';
import { head } from '../support/http-client.js';
import { startNginx } from '../support/nginx.js';
import { weirConfig } from '../support/other-proxies.js';
import { freePort } from '../support/ports.js';
import { until } from '../support/wait.js';
import type { Bench, Benchmark } from './harness/bench.js';
import { Moved, siteFolder, startMaster } from './harness/edge.js';
import { cpuMs, metric } from './harness/gauges.js';
import { each, fromUsers } from './harness/wrk.js';

/** One nginx worker that serves files, beside an agent of its own. */
async function startEdge(bench: Bench, fleet: Fleet, master: Master, liveCut: 0 | 1) {
  const root = siteFolder(bench, { small: KIB, empty: 0, large: 64 * MIB });
  const [dir, port] = [bench.scratch(), await freePort()];
  const config = `access_log ${join(dir, 'weir.log')}\nlive_cut ${liveCut}`;
  const agent = await fleet.agent(master, { config });
  const site = ['--listen', `127.0.0.1:${port}`, '--root', root, '--uid', 'query:uid'];
  const printed = await weirConfig('nginx', agent, ...site);
  // nginx holds a slow download to its speed in steps of a second.
  const http = printed.replace('location / {', '$&\nif ($arg_slow) { limit_rate 4k; }');
  const main = 'worker_rlimit_nofile 16384;';
  bench.defer((await startNginx({ dir, http, main, workers: 1, connections: 8000 })).stop);
  const url = `http://127.0.0.1:${port}`;
  await until('nginx', async () => (await download(`${url}/empty`)).status === 200);
  return { agent, port, url };
}

type Edge = Awaited<ReturnType<typeof startEdge>>;

async function smallRequests(bench: Bench, moved: Moved, off: Edge, on: Edge, keepAlive: boolean) {
  const script = `${keepAlive ? '' : 'wrk.headers["Connection"] = "close"'}\n${fromUsers(1000)}`;
  const load = { connections: 64, seconds: bench.size(keepAlive ? 2 : 1, 1), script };
  async function round({ agent, url }: Edge) {
    const startMs = cpuMs(agent.child);
    const { perSecond, requests } = await moved.wrk(`${url}/small`, KIB, load);
    return { perSecond, agentUs: ((cpuMs(agent.child) - startMs) * 1000) / requests };
  }
  const contenders = { off: () => round(off), on: () => round(on) };
  const rounds = await bench.warmRounds(contenders, keepAlive ? 9 : 5);
  for (const [name, results] of Object.entries(rounds)) {
    bench.figure(`1 KiB, live_cut ${name}`, each(results, 'perSecond'), 'requests/s');
    bench.figure("  the agent's processor time", each(results, 'agentUs'), 'µs a request');
  }
  const [ours, plain] = [each(rounds.on, 'perSecond'), each(rounds.off, 'perSecond')];
  if (keepAlive) bench.ratio('requests, on / off', ours, plain, { atLeast: 0.95 });
  else bench.ratio('with a new connection for each, on / off', ours, plain);
}

async function openTransfers(bench: Bench, { agent, port }: Edge) {
  const count = bench.size(5000, 200);
  for (let user = 0; user < count; user++) {
    const socket = connect(port, '127.0.0.1').on('error', () => {});
    bench.defer(() => socket.destroy());
    socket.write(head(`GET /large?slow=1&uid=slow${user} HTTP/1.1`, 'Host: a.example'));
    const answered = new Promise((resolve) => socket.once('data', resolve));
    if (user % 100 === 0) await answered;
  }
  const watched = () => metric(agent, 'weir_live_cut_connections');
  await until('every transfer to be watched', async () => (await watched()) >= count);
  const periodMs = bench.size(3000, 500);
  async function sample() {
    const startMs = cpuMs(agent.child);
    await pause(periodMs);
    const cores = (cpuMs(agent.child) - startMs) / periodMs;
    return { cores, pauseMs: 1000 * (await metric(agent, 'weir_live_cut_interval_seconds')) };
  }
  const { open } = await bench.warmRounds({ open: sample });
  if ((await watched()) < count) throw new Error('Some transfers have ended');
  bench.figure(`the whole agent, ${count} open transfers`, each(open, 'cores'), 'cores', {
    atMost: 0.1,
  });
  bench.figure('  the pause between readings', each(open, 'pauseMs'), 'ms');
}

export default {
  title: 'what live_cut costs beside nginx: small requests, and open transfers of as many users',
  needs: ['nginx', 'wrk'],
  async run(bench) {
    const { fleet, master } = await startMaster(bench);
    const off = await startEdge(bench, fleet, master, 0);
    const on = await startEdge(bench, fleet, master, 1);
    const moved = new Moved(bench);
    for (const keepAlive of [true, false]) await smallRequests(bench, moved, off, on, keepAlive);
    await moved.checkLedger(master);
    await openTransfers(bench, on);
  },
} satisfies Benchmark;
