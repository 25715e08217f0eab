import { hashSync } from 'bcryptjs';
import { expect, test } from 'vitest';
import { cluster } from '../../support/cluster.js';
import { ask, basic } from '../../support/http-client.js';
import { freePort } from '../../support/ports.js';
import { weir } from '../../support/process.js';
import { until } from '../../support/wait.js';
import { startSite } from '../../support/wire.js';

test('proxies and GOST check logins against accounts, also without their master', async () => {
  const fleet = cluster();
  const site = await startSite(({ headers }, response) =>
    response.end(headers.authorization ?? 'ok'),
  );
  const [forward, reverse] = [await freePort(), await freePort()];
  const master = await fleet.master({ rules: '* * CHECK 0 1h - - -' });
  const agent = await fleet.agent(master, {
    config: `master_timeout 2
      forward_proxy 127.0.0.1:${forward} auth=accounts allow=127.0.0.1/32
      reverse_proxy 127.0.0.1:${reverse} 127.0.0.1:${site} auth=accounts
      gost_auth accounts`,
  });
  const viaForward = async (login) => {
    const headers = { 'proxy-authorization': basic(login) };
    return (await ask(forward, `http://127.0.0.1:${site}/`, { headers })).status;
  };
  const viaGost = async (username, password) => {
    const body = JSON.stringify({ username, password, client: '127.0.0.1:9' });
    return (await fetch(`${agent.url}/gost/auther`, { method: 'POST', body })).json();
  };
  expect(await viaForward('ann:hush')).toBe(407);
  await master.send('PUT', 'accounts/ann', { password: 'hush', uids: ['phone'], total: '1g' });
  const body = `name,password\nbob,${hashSync('other', 4)}\nunseen,hush\nopen,\ncy,007`;
  const headers = { authorization: `Bearer ${master.token}` };
  await (await fetch(`${master.url}/api/import`, { method: 'POST', headers, body })).text();
  await until('the new account', async () => (await viaForward('ann:hush')) === 200);

  const logins = [
    'phone:hush',
    'bob:other',
    'cy:007',
    'ann:hush-not',
    'bob:hush',
    'open:',
    'open:x',
  ];
  expect(await Promise.all(logins.map(viaForward))).toEqual([200, 200, 200, 407, 407, 407, 407]);
  const page = await ask(reverse, '/', { headers: { authorization: basic('ann:hush') } });
  expect([page.bytes.toString(), (await ask(reverse, '/')).status]).toEqual(['ok', 401]);
  expect(await viaGost('phone', 'hush')).toEqual({ ok: true, id: 'phone' });
  expect(await viaGost('phone', 'x')).toEqual({ ok: false });
  expect((await weir(['config', 'gost', '--local', agent.configFile])).stdout).toContain(
    'auther: weir',
  );
  await until('the usage', async () => (await master.api('accounts/ann')).usage.total.used === 6);
  const metrics = await (await fetch(`${agent.url}/metrics`)).text();
  expect(metrics).toContain(`forward_proxy 127.0.0.1:${forward}",reason="wrong-password"} 2`);
  expect(agent.child.output).toContain('failed login');

  await master.send('PATCH', 'accounts/ann', { password: 'hush-new' });
  await until('the old password to fail', async () => (await viaForward('ann:hush')) === 407);
  expect(await viaForward('ann:hush-new')).toBe(200);
  await master.send('PATCH', 'accounts/bob', { suspended: true });
  await until('the suspension', async () => (await viaForward('bob:other')) === 403);

  await master.stop();
  await agent.stop();
  expect(fleet.logs()).not.toContain('hush');
  agent.spawn();
  await until('the agent', async () => (await viaForward('ann:hush-new').catch(() => 0)) === 200);
  const later = ['ann:hush', 'bob:other', 'unseen:hush'];
  expect(await Promise.all(later.map(viaForward))).toEqual([407, 403, 503]);
}, 120_000);
