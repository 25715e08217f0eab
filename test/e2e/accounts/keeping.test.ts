import { join } from 'node:path';
import { expect, test } from 'vitest';
import { MIB } from '../../../shared/bytes.js';
import { cluster } from '../../support/cluster.js';
import type { Master } from '../../support/fleet.js';
import { soleMaster, startServers } from '../../support/servers.js';
import { splittable } from '../../support/split.js';
import { until } from '../../support/wait.js';

const RULES = '* * CHECK 0 1h - - -';

async function everything(server: Master) {
  // The audit comes first, as it brings the tables up to date.
  const audit = await server.send('GET', 'audit');
  const [accounts, plans, tokens] = await Promise.all(
    ['accounts', 'plans', 'tokens'].map((route) => server.send('GET', route)),
  );
  // Each server has its own order for accounts of one name.
  accounts.items.sort((a: { name: string }, b: { name: string }) => a.name.localeCompare(b.name));
  return { audit, accounts, plans, tokens };
}

const usedOnce = (server: Master, name: string, bytes: number) =>
  until(
    'the reports',
    async () => (await server.send('GET', `accounts/${name}`)).usage.total.used === bytes,
  );

test('accounts, plans, tokens and ids survive a failover, a restart and a restore', async () => {
  const fleet = cluster();
  const servers = await startServers(fleet, { rules: RULES, count: 2 });
  const agent = await fleet.agent(servers);
  const master = await soleMaster(servers, 1);
  const replica = servers.find((server) => server !== master)!;
  const topup = { bytes: '1m', id: 'paid' };
  const renewal = { id: 'renewed' };
  await master.send('PUT', 'plans/basic', { total: '1m', length: '30d' });
  await master.send('PUT', 'accounts/ann', {
    plan: 'basic',
    password: 'a secret',
    uids: ['10.0.0.0/8'],
  });
  await master.send('PUT', 'accounts/gone', {});
  await master.send('DELETE', 'accounts/gone');
  const { token } = await master.send('PUT', 'tokens/shop', { role: 'support' });
  await master.api('accounts/ann/topup', topup);
  await master.api('accounts/ann/renew', renewal);
  await agent.use('10.1.2.3', 700);
  await Promise.all(servers.map((server) => usedOnce(server, 'ann', 700)));
  const before = await everything(master);
  await expect(replica.send('PUT', 'accounts/bob', {})).rejects.toThrow(
    '409 this server is a replica',
  );
  const backup = join(fleet.dir, 'backup.db');
  await master.cli('backup', backup);

  async function expectAllAt(server: Master) {
    await soleMaster([server], 1);
    expect((await server.send('POST', 'accounts/ann/topup', topup, token)).repeated).toBe(true);
    expect((await server.send('POST', 'accounts/ann/renew', renewal, token)).repeated).toBe(true);
    expect(await everything(server)).toEqual(before);
  }
  await master.kill();
  await expectAllAt(replica);

  await replica.kill();
  await master.start();
  await expectAllAt(master);

  await master.send('DELETE', 'accounts/ann?erase=1');
  await master.stop();
  expect((await master.cli('restore', backup)).status).toBe(0);
  await master.start();
  await expectAllAt(master);
}, 180_000);

test('both sides of a split change accounts, and all servers end with the same', async () => {
  const { servers, near, far, split, heal } = await splittable(
    RULES,
    'outage_allowance 0\nmaster_timeout 30',
  );
  const first = await soleMaster(servers, 2);
  for (const name of ['ann', 'bob'])
    await first.send('PUT', `accounts/${name}`, { total: '10m', expires_at: '30d' });
  await first.send('PUT', 'plans/old', { day: '1m' });
  const { master, others } = await split();
  const rival = await soleMaster(others, 1);
  await soleMaster([master], 1);

  for (const side of [master, rival]) {
    await side.api('accounts/ann/topup', { bytes: '1m', id: 'paid-once' });
    await side.api('accounts/ann/renew', { id: 'renewed-once' });
    await side.send('PUT', 'accounts/cy', { id: 'sold-once' });
    await side.send('PUT', 'accounts/twin', {});
  }
  await master.send('PATCH', 'accounts/ann', { note: 'from one side' });
  await rival.send('PATCH', 'accounts/ann', { day: '5m' });
  await master.send('DELETE', 'accounts/bob');
  await rival.send('PATCH', 'accounts/bob', { total: '1g' });
  await master.send('DELETE', 'plans/old');
  await rival.send('PATCH', 'accounts/cy', { plan: 'old' });
  expect([(await near.get('ann', MIB)).bytes, (await far.get('ann', 2 * MIB)).bytes]).toEqual([
    MIB,
    2 * MIB,
  ]);

  const healed = await heal();
  await Promise.all(servers.map((server) => usedOnce(server, 'ann', 3 * MIB)));
  const [merged, ...rest] = await Promise.all(servers.map(everything));
  expect(rest).toEqual([merged, merged]);
  const byName = Object.fromEntries(
    merged.accounts.items.map((one: { name: string }) => [one.name, one]),
  );
  const [twin] = Object.keys(byName).filter((name) => name.startsWith('twin~'));
  expect(Object.keys(byName).sort()).toEqual(['ann', 'cy', 'twin', twin]);
  expect(byName.ann).toMatchObject({
    note: 'from one side',
    day: 5 * MIB,
    usage: { total: { limit: 11 * MIB } },
  });
  expect(byName.ann.next_term.expires_at).toBe(byName.ann.expires_at);
  expect(byName.cy.effective.day).toBe(MIB);

  expect(
    (await healed.send('POST', `accounts/${twin}/rename`, { name: 'twin2' })).account.name,
  ).toBe('twin2');
  expect((await healed.send('PATCH', 'plans/old', {})).plan).toMatchObject({
    day: MIB,
    accounts: 1,
  });
}, 180_000);
