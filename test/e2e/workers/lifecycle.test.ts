import { existsSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { MIB } from '../../../shared/bytes.js';
import { cluster } from '../../support/cluster.js';
import { totalBytes } from '../../support/download.js';
import { startEdge } from '../../support/edge.js';
import { freePort } from '../../support/ports.js';
import { until } from '../../support/wait.js';
import { startEcho, startSite, Wire } from '../../support/wire.js';
import {
  childrenOf,
  connectTo,
  hasEnded,
  httpTo,
  metric,
  untilWorkers,
  workerPids,
} from '../../support/workers.js';

// A test starts up to eight processes, one after another.
vi.setConfig({ testTimeout: 180_000 });

const BYTES = 'weir_agent_bytes_total{direction="down"}';

async function start(workers: number, config = '') {
  const fleet = cluster();
  const master = await fleet.master({ rules: '* * CHECK 0 1h 10m - -' });
  const edge = await startEdge(fleet, master, await startSite(), {
    name: 'edge',
    config: `${config}\nworker_threads ${workers}`,
  });
  const pids = await untilWorkers(edge, workers);
  const write = (count: number) => {
    const text = readFileSync(edge.configFile, 'utf8');
    writeFileSync(edge.configFile, text.replace(/worker_threads \d+/, `worker_threads ${count}`));
  };
  const reload = (count: number) => {
    write(count);
    edge.signal('SIGHUP');
  };
  const get = async (worker: number, uid: string, bytes: number) =>
    (await httpTo(edge, worker, edge.proxyPort))(`/bytes/${bytes}?uid=${uid}`);
  const shows = (fields: object) =>
    until(`the status ${JSON.stringify(fields)}`, async () => {
      const status = await master.status();
      expect(status).toMatchObject({ agents: [{ name: 'edge', ...fields }], stopped_agents: [] });
      return true;
    });
  return { master, edge, pids, write, reload, get, shows };
}

test('a reload changes the number of workers, and cuts no transfer', async () => {
  const port = await freePort();
  const { master, edge, reload, get, shows } = await start(
    1,
    `pid_file weir.pid\nlog_common common.log\ntcp_proxy 127.0.0.1:${port} 127.0.0.1:${await startEcho()} uid=tcp`,
  );
  const file = (name: string) => join(edge.dir, name);
  const supervisor = edge.child.process.pid!;
  expect(childrenOf(supervisor)).toEqual([]);
  const early = await Wire.open(port, 'early');
  await early.sees('early');
  reload(3);
  await shows({ workers: 3 });
  await until('the move', () =>
    readFileSync(file('common.log'), 'utf8').includes('worker 1 moves'),
  );
  early.socket.write(' and late');
  (await early.sees('early and late')).socket.end();
  const pids = await untilWorkers(edge, 3);
  await shows({ workers: 3 });
  expect(readFileSync(file('weir.pid'), 'utf8')).toBe(`${supervisor}\n`);
  const tunnels = [new Wire(await connectTo(edge, 1, port))];
  for (const worker of [1, 2, 3]) expect((await get(worker, 'ann', 100)).bytes).toBe(100);
  tunnels.push(new Wire(await connectTo(edge, 3, port)));

  const justAccepted = await httpTo(edge, 2, edge.proxyPort);
  renameSync(file('common.log'), file('common.log.1'));
  reload(1);
  await until('the end of accepting', async () => (await metric(edge, 'weir_agent_workers')) < 3);
  expect((await justAccepted('/bytes/0?uid=ann')).status).toBe(200);
  await until('the idle worker to end', () => hasEnded(pids[1]));
  for (const tunnel of tunnels) {
    tunnel.socket.write('still open');
    await tunnel.sees('still open');
  }
  master.writeRules('* * CHECK 0 1h 20m - -');
  master.signal('SIGHUP');
  const line = /"worker":3.*new rules in force/;
  await until('a line in the new log', () => line.test(readFileSync(file('common.log'), 'utf8')));
  tunnels[1].socket.end();
  await untilWorkers(edge, 1);
  await shows({ workers: 1, workers_away: 0 });
  expect(await master.usedOnce(300, 'ann')).toBe(300);
  expect(await metric(edge, BYTES)).toBe(334);
  expect(await metric(edge, 'weir_agent_worker_restarts_total')).toBe(0);
  expect(edge.child.stderr).toBe('');
});

test('a killed worker is replaced while the other serves, and a killed supervisor leaves none', async () => {
  const { master, edge, pids, get, shows } = await start(2, 'pid_file weir.pid');
  await get(2, 'ann', 1000);
  expect(await master.usedOnce(1000, 'ann')).toBe(1000);
  expect(await metric(edge, BYTES)).toBe(1000);
  // The new worker must run by the config that the agent has, not by this one.
  const config = readFileSync(edge.configFile);
  writeFileSync(edge.configFile, 'nonsense');
  process.kill(pids[1], 'SIGKILL');
  await until('its end', () => !workerPids(edge).includes(pids[1]));
  expect(await edge.get('bob', 10)).toMatchObject({ status: 200, complete: true });
  const [, successor] = await untilWorkers(edge, 2);
  expect(await metric(edge, 'weir_agent_worker_restarts_total')).toBe(1);
  expect(await metric(edge, BYTES)).toBe(1010);
  // The grant that the killed worker held is free again.
  expect((await get(1, 'ann', 20 * MIB)).bytes).toBe(10 * MIB - 1000);

  await get(2, 'cat', 500);
  await edge.kill();
  await until('no orphan', () => hasEnded(successor));
  expect(await master.usedOnce(500, 'cat')).toBe(500);
  writeFileSync(edge.configFile, config);
  await edge.start();
  const last = await untilWorkers(edge, 2);
  await shows({ workers: 2, workers_away: 0 });
  expect(await edge.stop()).toBe(0);
  expect(last.filter((pid) => !hasEnded(pid))).toEqual([]);
  expect(existsSync(join(edge.dir, 'weir.pid'))).toBe(false);
  expect(await master.status()).toMatchObject({ agents: [], stopped_agents: [{ name: 'edge' }] });
});

test('without the master, workers divide the allowance, and lowering their number loses no spool', async () => {
  const outage = 'master_timeout 1\noutage_allowance 3m';
  const { master, edge, write, reload, get, shows } = await start(3, outage);
  await master.kill();
  const downloads = [];
  for (const worker of [1, 2, 3]) downloads.push(await get(worker, 'ann', 4 * MIB));
  expect(downloads.map(({ bytes }) => bytes)).toEqual([MIB, MIB, MIB]);

  reload(2);
  await untilWorkers(edge, 2);
  await edge.kill();
  write(1);
  await edge.start();
  await master.start();
  expect(await master.usedOnce(totalBytes(downloads), 'ann')).toBe(3 * MIB);
  await shows({ workers: 1, workers_away: 0 });
  expect(workerPids(edge)).toHaveLength(1);
});

test('a new worker takes no clients before it has the rules, and a lost one can be retired', async () => {
  const { master, edge, write, reload, shows } = await start(1, 'master_timeout 1');
  await master.kill();
  reload(2);
  await until('the new worker', () => existsSync(join(edge.stateDir, 'worker-2/agent.db')));
  const downloads = await Promise.all(Array.from({ length: 40 }, () => edge.get('ann', 10)));
  expect(totalBytes(downloads)).toBe(400);
  expect(await metric(edge, 'weir_agent_ready')).toBe(1);
  expect(await metric(edge, 'weir_agent_workers')).toBe(1);
  await master.start();
  const pids = await untilWorkers(edge, 2);

  for (const pid of pids) process.kill(pid, 'SIGSTOP');
  edge.signal('SIGKILL');
  for (const pid of pids) process.kill(pid, 'SIGKILL');
  await shows({ linked: false });
  rmSync(join(edge.stateDir, 'worker-2'), { recursive: true });
  write(1);
  await edge.start();
  await shows({ linked: true, workers: 1, workers_away: 1 });
  expect((await master.cli('status')).stdout).toContain('1 worker and 1 AWAY');
  expect((await master.cli('retire', 'edge')).status).toBe(0);
  await shows({ linked: true, workers: 1, workers_away: 0 });
});

test('a worker that cannot start is named in the status, and is tried again', async () => {
  const { master, edge, reload } = await start(1);
  writeFileSync(join(edge.stateDir, 'worker-2'), 'in the way');
  reload(2);
  const warning = await until(
    'a warning',
    async () => (await master.status()).agents[0].warnings[0],
  );
  expect(warning).toMatch(/^Worker 2 ends again and again: .*worker-2/);
  expect((await edge.get('ann', 10)).bytes).toBe(10);
  rmSync(join(edge.stateDir, 'worker-2'));
  await untilWorkers(edge, 2);
});
