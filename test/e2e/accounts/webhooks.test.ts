import { expect, test } from 'vitest';
import { cluster } from '../../support/cluster.js';
import { clockAt, testNowMs } from '../../support/date.js';
import { soleMaster, startServers, untilInStep } from '../../support/servers.js';
import { until } from '../../support/wait.js';
import { startReceiver } from '../../support/webhook.js';

const RULES = '* * CHECK 0 1h - - -';
const describe = ({ type, account, uid, percent = '', limit = '' }) =>
  `${account ?? uid} ${type} ${percent} ${limit}`.trim();

async function metric(server, name) {
  const text = await (await fetch(`${server.url}/metrics`)).text();
  return Number(
    text
      .split('\n')
      .find((line) => line.startsWith(name))
      .split(' ')
      .at(-1),
  );
}

test('thresholds and ends are told once, through a restart, and imported usage never', async () => {
  const receiver = await startReceiver(describe);
  const fleet = cluster();
  const config = `${receiver.directive} thresholds=50,100 expiry_notice=7d,1d`;
  const master = await fleet.master({ rules: RULES, config });
  const agent = await fleet.agent(master);
  const body = 'name,total,used,expires_at\nfull,1000 B,1000,\nhalf,1000 B,600,\nold,,,2026-06-09';
  const headers = { authorization: `Bearer ${master.token}` };
  await (await fetch(`${master.url}/api/import`, { method: 'POST', headers, body })).text();
  await master.send('PUT', 'accounts/ann', { total: 1000 });
  await agent.use('ann', 499);
  await agent.use('ann', 1);
  await receiver.events(1);
  await agent.use('half', 400);
  await receiver.events(2);
  await master.api('accounts/half/topup', { bytes: 100 });
  await agent.use('half', 100);
  await receiver.events(3);
  await master.send('PUT', 'accounts/soon', { expires_at: '2d' });
  await receiver.events(4);
  await master.send('PUT', 'accounts/brief', { expires_at: '3s' });
  await receiver.events(6);
  await master.api('accounts/ann/renew', { from: 'now' });
  await master.send('PUT', 'accounts/later', { expires_at: '8d' });
  await master.api('accounts/later/renew', { from: 'end' });

  await master.stop();
  master.options.nodeArgs = clockAt('2026-06-13T12:00:00Z');
  await master.start();
  await receiver.events(7);
  await agent.use('ann', 500);
  expect(await receiver.events(8)).toEqual([
    'ann account.nearing 50 1000',
    'half account.reached 100 1000',
    'half account.reached 100 1100',
    'soon account.expiring',
    'brief account.expiring',
    'brief account.expired',
    'soon account.expired',
    'ann account.nearing 50 1000',
  ]);
  expect(new Set(receiver.calls.map(({ event }) => event.id)).size).toBe(8);
});

test('the next master sends what waits, however old, and nothing that was delivered', async () => {
  const receiver = await startReceiver(describe);
  const fleet = cluster();
  const rules = `plain * CHECK 0 - - 1000\n${RULES}`;
  const servers = await startServers(fleet, { rules, count: 2, config: receiver.directive });
  const [master, replica] = servers;
  const agent = await fleet.agent(servers);
  await soleMaster(servers, 1);
  for (const name of ['told', 'waits']) await master.send('PUT', `accounts/${name}`, { day: 1000 });
  await agent.use('told', 800);
  await receiver.events(1);
  await replica.stop();
  receiver.statusFor = () => 503;
  await agent.use('plain', 800);
  await until('an event', async () => receiver.calls.length > 1);
  await agent.use('waits', 800);
  await until(
    'two events',
    async () => (await metric(master, 'weir_webhook_events_waiting')) === 2,
  );

  // Their windows are long over when the replica returns, so it cannot make these events itself.
  await agent.stop();
  await master.stop();
  for (const server of servers) {
    server.options.nodeArgs = clockAt(new Date(testNowMs() + 20 * 86_400_000).toISOString());
    await server.start();
  }
  await untilInStep(servers);
  await until(
    'the copies',
    async () => (await metric(replica, 'weir_webhook_events_waiting')) >= 2,
  );
  await master.kill();
  receiver.statusFor = () => 204;
  await receiver.events(3);
  await replica.send('PUT', 'accounts/last', { expires_at: '1d' });
  expect((await receiver.events(4)).sort()).toEqual([
    'last account.expiring',
    'plain limit.nearing 80 1000',
    'told account.nearing 80 1000',
    'waits account.nearing 80 1000',
  ]);
}, 180_000);

test('without a webhook, every server knows which accounts are spent', async () => {
  const fleet = cluster();
  const servers = await startServers(fleet, { rules: RULES, count: 2 });
  const [master] = servers;
  const agent = await fleet.agent(servers);
  const expectSpent = async (...names) => {
    for (const server of servers) {
      const spent = async () =>
        (await server.api('accounts?state=spent')).items.map(({ name }) => name);
      await expect.poll(spent, { timeout: 30_000 }).toEqual(names);
    }
  };
  await master.send('PUT', 'plans/small', { day: 1000 });
  await master.send('PUT', 'accounts/firm', { total: 2000 });
  await master.send('PUT', 'accounts/ann', { plan: 'small', pool: 'firm' });
  await master.send('PUT', 'accounts/bob', { pool: 'firm' });
  await agent.use('ann', 1000);
  await expectSpent('ann');
  await master.send('PATCH', 'plans/small', { day: 3000 });
  await expectSpent();
  await agent.use('ann', 1000);
  await expectSpent('ann', 'bob', 'firm');
  await master.send('PATCH', 'accounts/bob', { pool: null });
  await expectSpent('ann', 'firm');
  await master.api('accounts/firm/topup', { bytes: 1 });
  await expectSpent();
  await master.send('PATCH', 'plans/small', { day: 2000 });
  await expectSpent('ann');
  await master.api('accounts/ann/renew', { from: 'now' });
  await expectSpent();
});
