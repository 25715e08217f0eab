import {
  appendFileSync,
  existsSync,
  mkdirSync,
  readFileSync,
  renameSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { connect } from 'node:net';
import { dirname, join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { FROZEN_MS } from '../../../local/workers/supervised-worker.js';
import { MIB } from '../../../shared/bytes.js';
import { cluster, sharedCluster } from '../../support/cluster.js';
import { startEdge } from '../../support/edge.js';
import { ticket } from '../../support/nginx-wire.js';
import { freePort } from '../../support/ports.js';
import { udpEcho, udpPeer } from '../../support/udp.js';
import { until } from '../../support/wait.js';
import { startEcho, startSite, Wire } from '../../support/wire.js';
import {
  childrenOf,
  connectTo,
  hasEnded,
  httpOver,
  httpTo,
  metric,
  untilWorkers,
  workerPids,
} from '../../support/workers.js';

vi.setConfig({ testTimeout: 180_000 });

const LOOP_ON_SIGNAL = "data:text/javascript,process.on('SIGUSR2',()=>{for(;;);})";

const shared = sharedCluster(async (fleet) => ({
  master: await fleet.master({
    rules: '* * CHECK 0 1h 10m - -\none * CHECK 1 1g - -',
    config: 'zone 1 connections=1',
  }),
}));

test.each([
  ['at its start', 2],
  ['by a reload', 1],
])('with two workers %s, the death of worker 1 closes no port', async (_, workers) => {
  const { master } = shared;
  const fleet = cluster();
  const uid = `ann${workers}`;
  const log = join(fleet.dir, 'access.log');
  writeFileSync(log, '');
  const [udp, echo, tcpPort, udpPort] = await Promise.all([
    udpEcho(),
    startEcho(),
    freePort(),
    freePort(),
  ]);
  const edge = await startEdge(fleet, master, await startSite(), {
    name: `edge-${workers}`,
    config: `worker_threads ${workers}\npid_file weir.pid\naccess_log ${log}
      tcp_proxy 127.0.0.1:${tcpPort} 127.0.0.1:${echo} uid=one
      udp_proxy 127.0.0.1:${udpPort} 127.0.0.1:${udp.port} uid=udp`,
  });
  const logBytes = (bytes: number) => {
    const text = ticket({ uid, dst: 'a.example' });
    appendFileSync(log, `weir1 ${(Date.now() / 1000).toFixed(3)} 200 ${bytes} 80 "-" "${text}"\n`);
  };
  logBytes(100);
  await edge.use(uid, 7, { id: 'once' });
  expect(await master.usedOnce(107, uid)).toBe(107);
  const config = readFileSync(edge.configFile, 'utf8');
  writeFileSync(edge.configFile, config.replace(/worker_threads \d/, 'worker_threads 2'));
  edge.signal('SIGHUP');
  const [first, second] = await untilWorkers(edge, 2);
  const tunnel = new Wire(await connectTo(edge, 2, tcpPort));
  tunnel.socket.write('before');
  await tunnel.sees('before');
  const client = await udpPeer();

  // The paused supervisor starts no successor yet, so all that follows happens without worker 1.
  edge.signal('SIGSTOP');
  let retried: Promise<unknown>;
  try {
    process.kill(first, 'SIGKILL');
    await until('its end', () => hasEnded(first));
    const body = JSON.stringify({ uid, dst: 'a.example', down: 7, id: 'once' });
    retried = httpOver(connect(edge.port, '127.0.0.1'))('/usage', { body });
    client.send(udpPort, 'waits');
    logBytes(1000);
    tunnel.socket.write(' after');
    await tunnel.sees('before after');
    expect(await edge.get(uid, 10)).toMatchObject({ status: 200, complete: true });
  } finally {
    edge.signal('SIGCONT');
  }
  expect(await retried).toMatchObject({ status: 204 });
  await client.has(1);
  expect((await untilWorkers(edge, 2))[1]).toBe(second);
  expect(await master.usedOnce(1117, uid)).toBe(1117);
  expect(await metric(edge, 'weir_agent_worker_restarts_total')).toBe(1);
  expect(readFileSync(join(edge.dir, 'weir.pid'), 'utf8')).toBe(`${edge.child.process.pid}\n`);

  // The new worker knows of the connection that the other holds, and the quota is still exact.
  const refused = new Wire(await connectTo(edge, 1, tcpPort));
  refused.socket.write('x');
  await until('the refusal', () => refused.socket.readableEnded || refused.socket.destroyed);
  expect(refused.length).toBe(0);
  const get = await httpTo(edge, 1, edge.proxyPort);
  expect((await get(`/bytes/${20 * MIB}?uid=${uid}`)).bytes).toBe(10 * MIB - 1117);
  tunnel.socket.destroy();
  expect(await edge.stop()).toBe(0);
});

test('a stopped worker and one in an endless loop are killed and replaced, while a third serves', async () => {
  const edge = await startEdge(cluster(), shared.master, await startSite(), {
    name: 'frozen',
    config: 'worker_threads 3',
    nodeArgs: ['--import', LOOP_ON_SIGNAL],
  });
  const pids = await untilWorkers(edge, 3);
  const get = await httpTo(edge, 3, edge.proxyPort);
  const startMs = performance.now();
  process.kill(pids[0], 'SIGSTOP');
  process.kill(pids[1], 'SIGUSR2');
  expect((await get('/bytes/10?uid=bob')).bytes).toBe(10);
  await until('their end', () => pids.slice(0, 2).every(hasEnded), 4 * FROZEN_MS);
  expect(performance.now() - startMs).toBeGreaterThan(FROZEN_MS - 1000);
  expect((await untilWorkers(edge, 3))[2]).toBe(pids[2]);
  for (const worker of [1, 2]) {
    await edge.says(`worker ${worker} has ended, and is replaced: it was frozen for 15 s`);
  }
  expect(await shared.master.usedOnce(10, 'bob')).toBe(10);
});

test('Unix sockets outlive the move of worker 1, also if the number falls again meanwhile', async () => {
  const fleet = cluster();
  const [api, proxy] = ['api.sock', 'proxy.sock'].map((name) => join(fleet.dir, name));
  const config = `local_server_path ${api}\ntcp_proxy unix:${proxy} 127.0.0.1:${await startEcho()} uid=unix`;
  const agent = await fleet.agent(shared.master, { name: 'unix', config, start: false });
  const reload = (more: string) => {
    agent.setConfig(`${config}\n${more}`);
    agent.signal('SIGHUP');
  };
  const echoed = async () => {
    const wire = new Wire(connect(proxy));
    wire.socket.write('hello');
    return wire.sees('hello');
  };
  const supervisor = agent.spawn().process.pid!;
  await agent.says('new rules in force');
  await agent.says('"listening"');
  const open = await echoed();
  reload('worker_threads 2');
  await agent.says('worker 1 moves');
  reload('');
  await until('the reload', () => agent.child.stdout.split('zones reloaded').length > 2);
  (await echoed()).socket.end();
  open.socket.end();
  await agent.says('worker 1 is listening');
  await until('one worker', () => childrenOf(supervisor).length === 1);
  (await echoed()).socket.end();
  expect((await httpOver(connect(api))('/healthz')).status).toBe(200);
  expect(await agent.stop()).toBe(0);
  expect([api, proxy].filter(existsSync)).toEqual([]);
});

test('a fault at the start ends the command, and so does one that leaves no worker', async () => {
  const fleet = cluster();
  const users = join(fleet.dir, 'users');
  const taken = await startEcho();
  const configFor = (port: number) =>
    `worker_threads 2\nforward_proxy 127.0.0.1:${port} users=${users}`;
  const options = { name: 'faulty', config: configFor(taken), start: false };
  const agent = await fleet.agent(shared.master, options);
  const fails = async (cause: string) =>
    expect(await agent.failToStart()).toEqual({
      status: 1,
      stderr: expect.stringContaining(cause),
    });
  await fails(`${taken} (forward_proxy): another program is using it`);
  agent.setConfig(configFor(await freePort()));
  await fails(users);

  writeFileSync(users, 'ann secret\n');
  await agent.start();
  const [first, second] = await untilWorkers(agent, 2);
  rmSync(users);
  process.kill(first, 'SIGKILL');
  await until('a warning from the worker that is left', async () =>
    JSON.stringify(await shared.master.status()).includes('Worker 1 ends again and again'),
  );
  expect(workerPids(agent)[1]).toBe(second);
  process.kill(second, 'SIGKILL');
  expect(await agent.child.exited).toBe(1);
  expect(agent.child.stderr).toContain('the agent ends, because no worker can start');
});

test('without a proxy, the agent ends if worker 1 cannot start, as the others answer nobody', async () => {
  const fleet = cluster();
  const errors = join(fleet.dir, 'logs', 'error.log');
  mkdirSync(dirname(errors));
  const config = `worker_threads 2\nlog_error ${errors}`;
  const agent = await fleet.agent(shared.master, { name: 'api-only', config });
  const [first] = await untilWorkers(agent, 2);
  const moved = join(fleet.dir, 'moved');
  renameSync(dirname(errors), moved);
  process.kill(first, 'SIGKILL');
  await until('the end of the agent', () => !agent.child.running, 120_000);
  expect(await agent.child.exited).toBe(1);
  expect(readFileSync(join(moved, 'error.log'), 'utf8')).toContain('the agent ends, because');
});

test('a first worker that is killed before it serves is named in the error', async () => {
  const options = { name: 'unborn', config: 'worker_threads 2', start: false };
  const kill = "data:text/javascript,if(process.send)process.kill(process.pid,'SIGKILL')";
  const agent = await cluster().agent(shared.master, { ...options, nodeArgs: ['--import', kill] });
  expect(await agent.failToStart()).toEqual({
    status: 1,
    stderr: expect.stringContaining('worker 1 ended while starting (SIGKILL)'),
  });
});
