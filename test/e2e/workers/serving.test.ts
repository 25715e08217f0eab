import { appendFileSync, existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { connect as connectTls } from 'node:tls';
import { hashSync } from 'bcryptjs';
import { expect, test } from 'vitest';
import { HEAD } from '../../../local/front-ends/nginx/fast-path.js';
import { certificateAuthority } from '../../support/certificates.js';
import { cluster, sharedCluster } from '../../support/cluster.js';
import { startEdge } from '../../support/edge.js';
import { ticket } from '../../support/nginx-wire.js';
import { freePort } from '../../support/ports.js';
import { associate, socksHeader, udpEcho, udpPeer } from '../../support/udp.js';
import { until } from '../../support/wait.js';
import { startEcho, startSite, Wire } from '../../support/wire.js';
import {
  connectTo,
  httpOver,
  httpTo,
  metric,
  untilWorkers,
  workerPids,
} from '../../support/workers.js';

const rules = `* one.example CHECK 1 1h 10m - -
* * CHECK 0 1h 10m - -`;

const shared = sharedCluster(async (fleet, sitePort) => {
  const zones = 'zone 1 connections=1';
  const master = await fleet.master({ rules, config: zones });
  const [users, log] = ['users', 'access.log'].map((name) => join(fleet.dir, name));
  writeFileSync(users, `ann ${hashSync('right', 4)}\n`);
  writeFileSync(log, '');
  const [loginPort, accountPort] = [await freePort(), await freePort()];
  const config = `worker_threads 2\naccess_log ${log}
    reverse_proxy 127.0.0.1:${loginPort} http://127.0.0.1:${sitePort} uid=basic users=${users}
    reverse_proxy 127.0.0.1:${accountPort} http://127.0.0.1:${sitePort} uid=basic auth=accounts`;
  const edge = await startEdge(fleet, master, sitePort, { name: 'edge', config });
  await untilWorkers(edge, 2);
  return { master, edge, log, loginPort, accountPort };
});

const both = async <T>(open: (worker: number) => Promise<T>) => [await open(1), await open(2)];

test('the master shows one agent', async () => {
  const { master } = shared;
  const { agents } = await master.status();
  expect(agents).toMatchObject([{ name: 'edge', linked: true, workers: 2, workers_away: 0 }]);
  const { stdout } = await master.cli('status');
  expect(stdout).toContain('edge: linked, 2 workers,');
  const history = await master.api<object>('history?by=day');
  expect(stdout + JSON.stringify(history)).not.toContain('#');
  const headers = { authorization: `Bearer ${master.token}` };
  const metrics = await (await fetch(`${master.url}/metrics`, { headers })).text();
  expect(metrics).toContain('weir_agents{state="linked"} 1\n');
  expect((await master.fetch('retire', { name: 'edge' })).status).toBe(409);
});

test('the metrics are those of all workers', async () => {
  const { edge, master } = shared;
  const series = 'weir_agent_bytes_total{direction="down"}';
  const before = await metric(edge, series);
  for (const get of await both((n) => httpTo(edge, n, edge.proxyPort))) {
    expect((await get('/bytes/1000?uid=measured')).bytes).toBe(1000);
  }
  expect(await master.usedOnce(2000, 'measured')).toBe(2000);
  expect(await metric(edge, series)).toBe(before + 2000);
  expect(await metric(edge, 'weir_agent_ready')).toBe(1);
  expect((await master.status()).agents[0].traffic?.down).toBe(before + 2000);
});

test("a log line counts once, and frees the connection for another worker's proxy", async () => {
  const { master, edge, log } = shared;
  const text = ticket({ uid: 'logged', dst: 'one.example' });
  const nginx = await Wire.open(edge.port, `${HEAD}${text.length}\r\n\r\n${text}`);
  await nginx.sees('204 No Content');
  const get = await httpTo(edge, 2, edge.proxyPort);
  const status = async () =>
    (await get('/bytes/0?uid=logged', { headers: { host: 'one.example' } })).status;
  expect(await status()).toBe(429);
  appendFileSync(log, `weir1 ${(Date.now() / 1000).toFixed(3)} 200 500 80 "-" "${text}"\n`);
  expect(await master.usedOnce(500, 'logged', 'one.example')).toBe(500);
  await until('the free connection', async () => (await status()) === 200);
  const lines = `weir_access_log_lines_total{file="${log}",result="counted"}`;
  expect(await metric(edge, lines)).toBe(1);
});

test('failed logins are logged within one limit for all workers, and all are counted', async () => {
  const { edge, loginPort } = shared;
  const gets = await both((n) => httpTo(edge, n, loginPort));
  for (const get of gets) {
    expect((await get('/bytes/1', { auth: 'ann:wrong' })).status).toBe(401);
    expect((await get('/bytes/1', { auth: 'ann:right' })).status).toBe(200);
  }
  for (let i = 0; i < 60; i++) await gets[i % 2]('/', { auth: `nobody-${i}:x` });
  const labels = `front_end="reverse_proxy 127.0.0.1:${loginPort}",reason="unknown-user"`;
  const failures = () => metric(edge, `weir_login_failures_total{${labels}}`);
  await until('all failures', async () => (await failures()) === 60);
  expect(edge.child.stderr.match(/failed login/g)).toHaveLength(20);
});

test('an account logs in on any worker, has one exact quota, and shows one agent', async () => {
  const { master, edge, accountPort } = shared;
  const headers = { authorization: `Bearer ${master.token}` };
  const body = JSON.stringify({ total: 1000, password: 'a long password' });
  await fetch(`${master.url}/api/accounts/acme`, { method: 'PUT', headers, body });
  const [first, second] = await both((n) => httpTo(edge, n, accountPort));
  const login = { auth: 'acme:a long password' };
  expect((await second('/bytes/1', { auth: 'acme:wrong' })).status).toBe(401);
  expect((await second('/bytes/600', login)).bytes).toBe(600);
  expect((await first('/bytes/600', login)).bytes).toBe(400);
  const agents = async () => (await master.api<{ items }>('accounts/acme/agents')).items;
  await expect.poll(agents, { timeout: 30_000 }).toMatchObject([{ agent: 'edge', down: 1000 }]);
});

test('a worker that is frozen holds up neither clients nor the metrics', async () => {
  const { edge } = shared;
  const get = await httpTo(edge, 1, edge.port);
  const requests = async () =>
    /requests_total\{outcome="allowed"\} (\d+)/.exec((await get('/metrics')).text)![1];
  const before = Number(await requests());
  const [, pid] = workerPids(edge);
  process.kill(pid, 'SIGSTOP');
  try {
    expect((await edge.get('thaw', 10)).bytes).toBe(10);
    expect(Number(await requests())).toBe(before + 1);
  } finally {
    process.kill(pid, 'SIGCONT');
  }
});

test('TLS, Unix sockets, TCP and UDP keep their ports, and a TLS session resumes on any worker', async () => {
  const { master } = shared;
  const fleet = cluster();
  const authority = certificateAuthority();
  const { cert, key } = authority.issue();
  const [site, echo, udp] = await Promise.all([startSite(), startEcho(), udpEcho()]);
  const [tlsPort, tcpPort, udpPort, socksPort] = await Promise.all([1, 2, 3, 4].map(freePort));
  const [apiPath, proxyPath] = ['api.sock', 'proxy.sock'].map((name) => join(fleet.dir, name));
  const agent = await fleet.agent(master, {
    start: false,
    config: `worker_threads 2\nlocal_server_path ${apiPath}
      reverse_proxy 127.0.0.1:${tlsPort} http://127.0.0.1:${site} uid=query:uid cert=${cert} key=${key}
      reverse_proxy unix:${proxyPath} http://127.0.0.1:${site} uid=query:uid
      tcp_proxy 127.0.0.1:${tcpPort} 127.0.0.1:${echo} uid=tcp
      udp_proxy 127.0.0.1:${udpPort} 127.0.0.1:${udp.port} uid=udp
      forward_proxy 127.0.0.1:${socksPort} allow=127.0.0.1 udp=on`,
  });
  agent.spawn();
  await agent.says('worker 2 is listening');

  let session: Buffer | undefined;
  for (const worker of [1, 2]) {
    const socket = await connectTo(agent, worker, tlsPort);
    const tls = connectTls({ socket, session, host: '127.0.0.1', ca: readFileSync(authority.ca) });
    tls.once('session', (made) => (session = made));
    expect((await httpOver(tls)('/bytes/10?uid=web')).bytes).toBe(10);
    expect(tls.isSessionReused()).toBe(worker === 2);
    expect((await (await httpTo(agent, worker, proxyPath))('/bytes/5?uid=web')).bytes).toBe(5);
    const tcp = new Wire(await connectTo(agent, worker, tcpPort));
    tcp.socket.write('hello');
    (await tcp.sees('hello')).socket.end();
  }

  const client = await udpPeer();
  for (let i = 0; i < 20; i++) client.send(udpPort, 'ping');
  await client.has(20);
  expect(new Set(udp.senders).size).toBe(1);
  for (let i = 1; i <= 6; i++) {
    const { port, wire } = await associate(socksPort);
    client.send(port, socksHeader(udp.port), 'ping');
    await client.has(20 + i);
    wire.socket.end();
  }

  // A worker that stops must leave the files of the Unix sockets to the others.
  for (const worker of [1, 2]) {
    process.kill(workerPids(agent)[worker - 1], 'SIGTERM');
    const line = `worker ${worker} is listening`;
    await until('its successor', () => agent.child.stdout.split(line).length > 2);
  }
  expect((await (await httpTo(agent, 1, apiPath))('/healthz')).status).toBe(200);
  expect((await (await httpTo(agent, 2, proxyPath))('/bytes/0?uid=web')).status).toBe(200);
  expect(await master.usedOnce(30, 'web')).toBe(30);
  expect(await master.usedOnce(20, 'tcp')).toBe(20);
  expect(await master.usedOnce(160, 'udp')).toBe(160);
  expect(await agent.stop()).toBe(0);
  expect([apiPath, proxyPath].filter(existsSync)).toEqual([]);
});
