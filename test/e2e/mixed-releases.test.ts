// Servers and agents of 0.2.0, built from git, work together with those of this release.
import { expect } from 'vitest';
import { MIB } from '../../shared/bytes.js';
import { cluster } from '../support/cluster.js';
import { startEdge } from '../support/edge.js';
import { testWithRelease } from '../support/released.js';
import { soleMaster, startServers, untilInStep } from '../support/servers.js';
import { until } from '../support/wait.js';
import { startSite } from '../support/wire.js';

async function upgradeInTurn(script: string) {
  const fleet = cluster();
  const rules = '* * CHECK 0 1h 10m - -';
  const servers = await startServers(fleet, { rules, count: 2, config: 'count download', script });
  const site = await startSite();
  const edges = [
    await startEdge(fleet, servers, site, { script }),
    await startEdge(fleet, servers, site),
  ];
  let used = 0;
  const moveBytes = async () => {
    const master = await soleMaster(servers, 2);
    await untilInStep(servers);
    for (const edge of edges) {
      used += (await edge.get('ann', MIB / 2)).bytes;
      await edge.use('ann', 10, { up: 1000 });
      used += 10;
    }
    for (const server of servers) expect(await server.usedOnce(used, 'ann')).toBe(used);
    return master;
  };
  const upgrade = async (daemon) => {
    await daemon.stop();
    daemon.options.script = undefined;
    await daemon.start();
  };

  const first = await moveBytes();
  const second = servers.find((server) => server !== first)!;
  await upgrade(second);
  await moveBytes();
  await first.stop();
  await soleMaster([second], 2);
  await first.start();
  expect(await moveBytes()).toBe(second);

  // The old replica cannot apply an undo, but keeps it.
  await second.api('reset', { uid: 'ann', unit: '*' });
  used = 0;
  await second.api('topup', { uid: 'ann', unit: '*', bytes: '1g', id: 'slip' });
  await second.api('undo', { id: 'slip' });
  await moveBytes();
  await upgrade(first);
  await upgrade(edges[0]);
  await moveBytes();
  expect((await first.counter('ann'))!.month.limit).toBe(10 * MIB);
  expect((await edges[0].get('ann', 20 * MIB)).bytes).toBe(10 * MIB - used);
  const history = async (server) => (await server.api('history?by=month&uid=ann')).items;
  await until('the last bytes', async () => (await history(first))[0].charged === 13 * MIB + 60);
  expect(await history(second)).toEqual(await history(first));
  expect(fleet.logs()).not.toMatch(/a message is invalid|failed: /);
}

async function holdAlone(script: string) {
  const fleet = cluster();
  const [rules, config] = ['* * ALLOW 1', 'zone 1 scope=fleet requests=1r/m burst=0'];
  const masters = [
    await fleet.master({ rules, config }),
    await fleet.master({ rules, script, config: 'zone 1' }),
  ];
  const agents = await Promise.all([
    fleet.agent(masters[0]),
    fleet.agent(masters[0], { script, name: 'old' }),
    fleet.agent(masters[1], { config }),
  ]);
  for (const agent of agents) {
    expect([(await agent.check('ann')).status, (await agent.check('ann')).status]).toEqual([
      204, 429,
    ]);
  }
  await masters[0].says('this agent ignores scope=fleet, and holds such zones on its own');
  expect((await masters[0].cli('status')).stdout).toMatch(/old.*IGNORES scope=fleet/);
  await agents[2].says('the master is too old for scope=fleet');
  expect(fleet.logs()).not.toMatch(/a message is invalid|failed: /);
}

testWithRelease('an old replica keeps what it cannot apply, until its upgrade', upgradeInTurn);
testWithRelease('a fleet zone holds on an agent alone where it or its master is old', holdAlone);
