import { createServer } from 'node:http';
import { describe, expect, onTestFinished, test } from 'vitest';
import { startAgent } from '../../local/library/index.js';
import type { AddressReport } from '../../master/admin/answers.js';
import { MIB } from '../../shared/bytes.js';
import { cluster, sharedCluster } from '../support/cluster.js';
import { totalBytes } from '../support/download.js';
import { startEdge } from '../support/edge.js';
import { admitted, CRAWL, hold } from '../support/hold.js';
import { ask } from '../support/http-client.js';
import { listenDuringTest } from '../support/listen.js';
import { scratch } from '../support/scratch.js';
import { soleMaster, startServers } from '../support/servers.js';
import { until } from '../support/wait.js';
import { startSite } from '../support/wire.js';

const RULES = [
  '* * ALLOW 1',
  'quota * CHECK 3 4m - -',
  ...['phone', 'app', 'asker'].map((uid) => `${uid} * ALLOW 2`),
].join('\n');
const zones = (connections: number) =>
  [
    `zone 1 scope=fleet ${CRAWL} connections=${connections}`,
    `zone 2 scope=fleet ${CRAWL} addresses=2`,
    'zone 3 scope=fleet user_rate=20m',
  ].join('\n');

describe('three agents of two workers each', { timeout: 120_000 }, () => {
  const live = sharedCluster(async (fleet, sitePort) => {
    const master = await fleet.master({ rules: RULES, config: zones(3) });
    const edges = await Promise.all(
      ['a', 'b', 'c'].map((name) =>
        startEdge(fleet, master, sitePort, { name, config: 'worker_threads 2' }),
      ),
    );
    const ready = async () => (await master.status()).agents.every(({ workers }) => workers === 2);
    await until('all workers', ready);
    return { master, edges };
  });
  const rush = (uid: string, from: (turn: number) => number = () => 1) =>
    Promise.all(Array.from({ length: 24 }, (_, i) => hold(live.edges[i % 3], uid, from(i))));

  test('keep a quota exact under a shared rate', async () => {
    const downloads = Array.from({ length: 12 }, (_, i) => live.edges[i % 3].get('quota', MIB));
    expect(totalBytes(await Promise.all(downloads))).toBe(4 * MIB);
    expect(await live.master.usedOnce(4 * MIB, 'quota')).toBe(4 * MIB);
  });

  test('admit exactly the connections of the limit, and follow a reload', async () => {
    const open = admitted(await rush('ann'));
    expect(open).toHaveLength(3);
    open[0].close();
    await until('the place', async () => (await hold(live.edges[2], 'ann')).status === 200);
    expect(admitted(await rush('ann'))).toHaveLength(0);

    live.master.setConfig(zones(5));
    await live.master.api('reload', {});
    let more = 0;
    await until('the new limit', async () => (more += admitted(await rush('ann')).length) >= 2);
    expect(more + admitted(await rush('ann')).length).toBe(2);
    live.master.setConfig(zones(3));
    await live.master.api('reload', {});
  });

  test('admit exactly the addresses of the limit, say why, and list them', async () => {
    const answers = await rush('phone', (i) => 2 + (i % 4));
    const from = new Set(answers.flatMap(({ status }, i) => (status === 200 ? 2 + (i % 4) : [])));
    expect([from.size, admitted(answers).length]).toEqual([2, 12]);
    const refusal = await ask(live.edges[0].proxyPort, '/?uid=phone');
    expect([refusal.status, refusal.headers['retry-after']]).toEqual([429, '15']);
    expect(refusal.bytes.toString()).toContain('Too many addresses: the limit for one user is 2');
    const addresses = [...from].sort().map((last) => ({
      address: `127.0.0.${last}`,
      zone: 2,
      limit: 2,
      agents: ['a', 'b', 'c'],
      transfers: 6,
      free_in_seconds: null,
    }));
    expect(await live.master.api('addresses?uid=phone')).toEqual({
      active: true,
      addresses,
      unanswered: [],
    });
  });

  test("hold an account's zone over all its UIDs", async () => {
    await live.master.send('PUT', 'accounts/firm', { uids: ['one', 'two', 'three'], zone: 2 });
    const known = ({ url }) => fetch(`${url}/check?uid=one&dst=a&address=127.0.0.2`);
    const list = (uid: string) => live.master.api<AddressReport>(`addresses?uid=${uid}`);
    await until('the account', async () => {
      await Promise.all(live.edges.map(known));
      return (await list('firm')).addresses[0]?.agents.length === 3;
    });
    expect((await hold(live.edges[1], 'two', 3)).status).toBe(200);
    expect((await hold(live.edges[2], 'three', 4)).status).toBe(429);
    expect((await list('three')).addresses).toMatchObject([
      { address: '127.0.0.2', transfers: 0 },
      { address: '127.0.0.3', transfers: 1 },
    ]);
  });

  test('take an address from /check, and warn when there is none', async () => {
    const check = async (edge: number, query: string) =>
      (await fetch(`${live.edges[edge].url}/check?uid=asker&dst=a&${query}`)).status;
    const addresses = ['2001:db8::1', '2001:db8::2', '::ffff:10.0.0.1', '10.0.0.2', 'nonsense'];
    const statuses: number[] = [];
    for (const [i, one] of addresses.entries()) statuses.push(await check(i % 3, `address=${one}`));
    expect(statuses).toEqual([204, 204, 204, 429, 400]);
    expect(await check(0, '')).toBe(204);
    const status = async () => JSON.stringify(await live.master.status());
    await until('the warning', async () => (await status()).includes('Zone 2 limits addresses'));
  });

  test("count the library's addresses with theirs", async () => {
    const settings = {
      main_server_port: live.master.port,
      state_dir: scratch(),
      log_level: 'silent',
    };
    const agent = await startAgent(settings, { readyWaitMs: 30_000 });
    onTestFinished(() => agent.close({ drainMs: 0 }));
    const quota = agent.middleware({ uid: () => 'app' });
    const port = await listenDuringTest(
      createServer((req, res) => quota(req, res, () => res.end())),
    );
    expect((await hold(live.edges[0], 'app', 2)).status).toBe(200);
    expect((await ask(port, '/', { localAddress: '127.0.0.3' })).status).toBe(200);
    expect((await ask(port, '/', { localAddress: '127.0.0.4' })).status).toBe(429);
    const from = (address: string) => agent.consume({ uid: 'app', dst: 'a', address });
    expect(await from('127.0.0.2')).toEqual({ ok: true });
    expect(await from('127.0.0.5')).toMatchObject({ reason: 'addresses' });
  });
});

test(
  'a slot outlives a failover, but not a frozen or a dead agent',
  { timeout: 120_000 },
  async () => {
    const fleet = cluster();
    const servers = await startServers(fleet, { rules: RULES, count: 2, config: zones(1) });
    const site = await startSite();
    const [one, other] = await Promise.all([1, 2].map(() => startEdge(fleet, servers, site)));
    const first = await soleMaster(servers, 2);
    expect((await hold(one, 'ann')).status).toBe(200);

    await first.kill();
    const during = hold(other, 'ann');
    await soleMaster(
      servers.filter((server) => server !== first),
      2,
    );
    expect([(await during).status, (await hold(other, 'ann')).status]).toEqual([429, 429]);

    const takes = (edge) => until('the slot', async () => (await hold(edge, 'ann')).status === 200);
    one.signal('SIGSTOP');
    await takes(other);
    await one.kill();
    await one.start();
    expect((await hold(one, 'ann')).status).toBe(429);
    await other.kill();
    await takes(one);
  },
);
