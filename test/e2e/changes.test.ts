// The bill through changes of clocks, state and settings, with real processes and disks.
import { cpSync, rmSync } from 'node:fs';
import { expect, test, vi } from 'vitest';
import { MIB } from '../../shared/bytes.js';
import { DAY_MS } from '../../shared/calendar.js';
import { cluster } from '../support/cluster.js';
import { clockAt } from '../support/date.js';
import { outsider } from '../support/disks.js';
import { startEdge } from '../support/edge.js';
import { seedMaster } from '../support/seed.js';
import { startServers, untilInStep } from '../support/servers.js';
import { until } from '../support/wait.js';
import { startSite } from '../support/wire.js';

vi.setConfig({ testTimeout: 180_000 });

const rules = '* * CHECK 0 1h 10m - -';

async function pair() {
  const fleet = cluster();
  const master = await fleet.master({ rules });
  return {
    fleet,
    master,
    edge: await startEdge(fleet, master, await startSite(), { config: 'master_timeout 1s' }),
  };
}

test('an agent that restarts 40 days behind, without its master, keeps the time', async () => {
  const { master, edge } = await pair();
  await edge.get('spent', 20 * MIB);
  await master.stop();
  await edge.stop();
  edge.options.nodeArgs = clockAt(new Date(Date.now() - 40 * DAY_MS).toJSON());
  await edge.start();
  expect((await edge.get('spent', MIB)).status).toBe(429);
  expect((await edge.get('ann', 8 * MIB)).bytes).toBe(8 * MIB);
  await edge.says("this machine's clock has jumped");
  await master.start();
  expect(await master.usedOnce(8 * MIB, 'ann')).toBe(8 * MIB);
});

test('a copy of state_dir that is put back counts nothing again', async () => {
  const { master, edge } = await pair();
  await master.stop();
  await edge.get('ann', 4 * MIB);
  await edge.stop();
  const copy = `${edge.stateDir}.copy`;
  cpSync(edge.stateDir, copy, { recursive: true });
  await Promise.all([master.start(), edge.start()]);
  await master.usedOnce(4 * MIB, 'ann');
  await edge.stop();
  rmSync(edge.stateDir, { recursive: true });
  cpSync(copy, edge.stateDir, { recursive: true });
  await edge.start();
  await edge.use('last', 1);
  await master.usedOnce(1, 'last');
  expect(await master.used('ann')).toBe(4 * MIB);
});

test("limits hold while the master's database is locked for more reports than fit a window", async () => {
  const fleet = cluster();
  const master = await fleet.master({ rules });
  const site = await startSite();
  const [edge, other] = [
    await startEdge(fleet, master, site),
    await startEdge(fleet, master, site),
  ];
  await other.get('spent', 20 * MIB);
  const lock = outsider(master.dbFile).exec('BEGIN IMMEDIATE');
  for (let report = 0; report < 400; report++) await edge.use('light', 1);
  for (const uid of ['spent', 'good']) await edge.use(uid, 1);
  expect((await edge.get('spent', MIB)).status).toBe(429);
  expect((await edge.get('good', 20 * MIB)).bytes).toBe(10 * MIB - 1);
  expect(edge.child.output).not.toContain('counts as lost');
  lock.close();
  expect(await master.usedOnce(400, 'light')).toBe(400);
});

test('a server that is added after a change of time zone has the same history, and knows who is away', async () => {
  const fleet = cluster();
  const servers = await startServers(fleet, { rules, count: 2, config: 'timezone Asia/Tokyo' });
  await Promise.all(servers.map((server) => server.stop()));
  for (const { dbDir } of servers) rmSync(dbDir, { recursive: true });
  // In UTC, as it was counted, this is May. In Tokyo it would be June.
  seedMaster(servers[0], [{ uids: ['ann'], down: 5, at: '2026-05-31T23:00:00Z' }]);
  await servers[0].start();
  const away = await fleet.agent(servers);
  await away.kill();
  await fleet.agent(servers);
  await servers[1].start();
  await untilInStep(servers);
  const names = async () => (await servers[1].status()).agents.map(({ name }) => name);
  await until('the roster', async () => (await names()).includes(away.name));
  for (const server of servers) {
    expect(await server.api('history?by=month&uid=ann')).toMatchObject({
      items: [{ period: '2026-05', charged: 5 }],
    });
    expect(await server.used('ann')).toBe(0);
  }
});
