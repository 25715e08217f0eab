import { readFileSync, writeFileSync } from 'node:fs';
import { setTimeout as pause } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { KIB, MIB } from '../../../shared/bytes.js';
import { cluster } from '../../support/cluster.js';
import { totalBytes } from '../../support/download.js';
import { startEdge } from '../../support/edge.js';
import type { Fleet, Master } from '../../support/fleet.js';
import { freePort } from '../../support/ports.js';
import { until } from '../../support/wait.js';
import { startEcho, startSite, Wire } from '../../support/wire.js';
import { connectTo, httpTo, metric, untilWorkers } from '../../support/workers.js';

/** Each of `uids` gets a `tcp_proxy` to an echo. */
async function startAgent(fleet: Fleet, master: Master, uids: string[], config: string) {
  const [site, echo] = await Promise.all([startSite(), startEcho()]);
  const ports: Record<string, number> = {};
  for (const uid of uids) ports[uid] = await freePort();
  const lines = uids.map((uid) => `tcp_proxy 127.0.0.1:${ports[uid]} 127.0.0.1:${echo} uid=${uid}`);
  const edge = await startEdge(fleet, master, site, { config: [config, ...lines].join('\n') });
  const tunnel = async (worker: number, uid: string, from?: string) =>
    admitted(new Wire(await connectTo(edge, worker, ports[uid], from)));
  const edit = (from: RegExp, to: string) => {
    writeFileSync(edge.configFile, readFileSync(edge.configFile, 'utf8').replace(from, to));
    edge.signal('SIGHUP');
  };
  return Object.assign(edge, { ports, tunnel, edit });
}

/** Gives the tunnel if it was admitted. */
async function admitted(wire: Wire) {
  wire.socket.write('x');
  await until(
    'an echo or a close',
    () => wire.length > 0 || wire.socket.readableEnded || wire.socket.destroyed,
  );
  if (wire.length > 0) return wire;
  wire.socket.destroy();
}

test('three agents with two workers each keep a quota exactly, and connections and addresses within their limits', async () => {
  const fleet = cluster();
  const master = await fleet.master({
    rules: '* * CHECK 0 1h 10m - -\nconns * CHECK 1 1g - -\nphones * CHECK 2 1g - -',
    config: 'zone 1 connections=3 scope=fleet\nzone 2 addresses=2 scope=fleet',
  });
  const start = () => startAgent(fleet, master, ['conns', 'phones'], 'worker_threads 2');
  const edges = await Promise.all([start(), start(), start()]);
  await Promise.all(edges.map((edge) => untilWorkers(edge, 2)));
  const workers = edges.flatMap((edge) => [1, 2].map((worker) => ({ edge, worker })));

  const gets = [];
  for (const { edge, worker } of workers) {
    for (let i = 0; i < 4; i++) gets.push(await httpTo(edge, worker, edge.proxyPort));
  }
  const downloads = await Promise.all(gets.map((get) => get(`/bytes/${8 * MIB}?uid=ann`)));
  expect(totalBytes(downloads)).toBe(10 * MIB);
  expect(await master.usedOnce(10 * MIB, 'ann')).toBe(10 * MIB);

  const held = [];
  for (const { edge, worker } of workers) held.push(await edge.tunnel(worker, 'conns'));
  expect(held.map(Boolean)).toEqual([true, true, true, false, false, false]);
  for (const wire of held) wire?.socket.destroy();

  // A client counts its connection only between the echo and its own close, when it has a slot.
  const seen = { open: 0, most: 0, admitted: 0, refused: 0 };
  async function churn(port: number) {
    while (seen.admitted < 45) {
      const wire = await admitted(await Wire.open(port));
      seen[wire ? 'admitted' : 'refused']++;
      if (wire) seen.most = Math.max(seen.most, ++seen.open);
      await pause(30);
      if (wire) seen.open--;
      wire?.socket.destroy();
    }
  }
  await Promise.all([...workers, ...workers].map(({ edge }) => churn(edge.ports.conns)));
  expect(seen.most).toBeLessThanOrEqual(3);
  expect(seen.refused).toBeGreaterThan(0);

  const addressOf = (i: number) => `127.0.0.${11 + i}`;
  const race = await Promise.all(
    edges.map(async (edge, i) => [
      await edge.tunnel(1, 'phones', addressOf(2 * i)),
      await edge.tunnel(2, 'phones', addressOf(2 * i + 1)),
    ]),
  );
  const winners = race.flat().flatMap((wire, i) => (wire ? addressOf(i) : []));
  expect(winners).toHaveLength(2);
  for (const { edge, worker } of workers) {
    expect(await edge.tunnel(worker, 'phones', winners[worker - 1])).toBeDefined();
    expect(await edge.tunnel(worker, 'phones', addressOf(9))).toBeUndefined();
  }
}, 180_000);

test('a zone holds for the agent as a whole through reloads, a killed worker and an outage', async () => {
  const fleet = cluster();
  const users = ['conns', 'phones', 'fleet', 'fast', 'often'];
  const master = await fleet.master({
    rules: users.map((uid, i) => `${uid} * CHECK ${i + 1} 1g - -`).join('\n') + '\n* * DENY',
    config: `zone 2 addresses=1\nzone 3 connections=1 scope=fleet
      zone 4 user_rate=200k\nzone 5 requests=1r/m burst=3 nodelay`,
  });
  const own = 'worker_threads 1\nmaster_timeout 1\nzone 1 connections=1';
  const edge = await startAgent(fleet, master, users.slice(0, 3), own);

  // The connection from before there were workers still counts.
  const first = await edge.tunnel(1, 'conns');
  edge.edit(/worker_threads 1/, 'worker_threads 2');
  await edge.says('worker 2 is listening');
  expect(await edge.tunnel(2, 'conns')).toBeUndefined();
  first!.socket.destroy();
  const pids = await untilWorkers(edge, 2);
  await until('the slot on the other worker', () => edge.tunnel(2, 'conns'));
  expect(await edge.tunnel(1, 'conns')).toBeUndefined();

  edge.edit(/connections=1/, 'connections=2');
  process.kill(pids[1], 'SIGKILL');
  await until('a restart', () => metric(edge, 'weir_agent_worker_restarts_total'));
  await untilWorkers(edge, 2);
  const tries = [];
  for (const worker of [2, 2, 1, 2]) tries.push(await edge.tunnel(worker, 'conns'));
  expect(tries.map(Boolean)).toEqual([true, true, false, false]);
  tries[0]!.socket.destroy();
  const before = await edge.tunnel(1, 'fleet');

  await master.kill();
  await until('the loss', () => metric(edge, 'weir_agent_master_lost'));
  await until('the free slot', () => edge.tunnel(1, 'conns'));
  expect(await edge.tunnel(2, 'conns')).toBeUndefined();
  expect(await edge.tunnel(1, 'phones', '127.0.0.11')).toBeDefined();
  expect(await edge.tunnel(2, 'phones', '127.0.0.12')).toBeUndefined();
  expect(await edge.tunnel(2, 'phones', '127.0.0.11')).toBeDefined();

  const gets = [await httpTo(edge, 1, edge.proxyPort), await httpTo(edge, 2, edge.proxyPort)];
  const statuses = [];
  for (let i = 0; i < 12; i++) statuses.push((await gets[i % 2]('/bytes/1?uid=often')).status);
  expect(statuses.filter((status) => status === 200)).toHaveLength(4);
  // Each worker alone would take 1.5 s. A busy machine can only make this longer.
  const startMs = performance.now();
  const downloads = await Promise.all(gets.map((get) => get(`/bytes/${300 * KIB}?uid=fast`)));
  expect(totalBytes(downloads)).toBe(600 * KIB);
  expect(performance.now() - startMs).toBeGreaterThan(2400);

  expect(await edge.tunnel(2, 'fleet')).toBeUndefined();
  before!.socket.destroy();
  await until("the fleet's slot", () => edge.tunnel(2, 'fleet'));
  expect(await edge.tunnel(1, 'fleet')).toBeUndefined();

  // Back at one worker, worker 1 has the whole limit, of which it uses one connection.
  tries[1]!.socket.destroy();
  process.kill((await untilWorkers(edge, 2))[1], 'SIGKILL');
  edge.edit(/worker_threads 2/, 'worker_threads 1');
  await untilWorkers(edge, 1);
  expect(await edge.tunnel(1, 'conns')).toBeDefined();
  expect(await edge.tunnel(1, 'conns')).toBeUndefined();
}, 180_000);

test('workers that run no proxy take no part of a limit in an outage', async () => {
  const fleet = cluster();
  const master = await fleet.master({
    rules: '* * ALLOW 1',
    config: 'zone 1 addresses=2 scope=fleet',
  });
  const agent = await fleet.agent(master, { config: 'worker_threads 2\nmaster_timeout 1' });
  const check = async (uid: string, address: string) =>
    (await fetch(`${agent.url}/check?uid=${uid}&dst=a&address=${address}`)).status;
  await untilWorkers(agent, 2);
  // The master tells the number of its members within 100 ms.
  await pause(500);
  await master.kill();
  await until('the loss', () => metric(agent, 'weir_agent_master_lost'));
  const statuses = [];
  for (const host of [1, 2, 3]) statuses.push(await check('ann', `10.0.0.${host}`));
  expect(statuses).toEqual([204, 204, 429]);
}, 180_000);
