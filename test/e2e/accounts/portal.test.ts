import { expect, test } from 'vitest';
import { MAX_GUESSES_A_MINUTE, MAX_VIEWS_A_MINUTE } from '../../../master/portal/server.js';
import { sharedCluster } from '../../support/cluster.js';
import { freePort } from '../../support/ports.js';
import { startServers } from '../../support/servers.js';
import { until } from '../../support/wait.js';

const PUBLIC = 'https://shop.example/usage';

const shared = sharedCluster(async (fleet) => {
  const ports = [await freePort(), await freePort()];
  const config = async (index) =>
    `portal_port ${ports[index]}\nportal_url ${PUBLIC}/\nlog_level debug\nzone 1 addresses=2 scope=fleet`;
  const servers = await startServers(fleet, { rules: '* * CHECK 0 1h - - -', count: 2, config });
  return { ports, master: servers[0], agent: await fleet.agent(servers) };
});

async function add(name, fields = {}) {
  const { account } = await shared.master.send(
    'PUT',
    `accounts/${encodeURIComponent(name)}`,
    fields,
  );
  expect(account.link.startsWith(`${PUBLIC}/`)).toBe(true);
  return account.link.slice(PUBLIC.length);
}

function open(path, { client = '192.0.2.1', server = 0, method = 'GET', headers = {} } = {}) {
  const url = `http://127.0.0.1:${shared.ports[server]}${path}`;
  return fetch(url, { method, headers: { 'x-forwarded-for': client, ...headers } });
}

test("a link shows one account's balance as HTML, JSON and a header, on every server", async () => {
  const { master, agent } = shared;
  await add('private-pool', { total: 5000 });
  const fields = { total: 10_000, expires_at: '2027-01-31', note: 'private', pool: 'private-pool' };
  const path = await add('<b>ann', { ...fields, uids: ['private-uid'] });
  await agent.use('<b>ann', 900, { up: 100 });
  const statement = async (server) => (await open(`${path}.json`, { server })).json();
  await until('the usage', async () => (await master.api('accounts/<b>ann')).usage.total.used);
  const page = await open(`/usage${path}`);
  expect(page.headers.get('subscription-userinfo')).toBe(
    'upload=100; download=900; total=10000; expire=1801440000',
  );
  expect(page.headers.get('cache-control')).toBe('no-store');
  const html = await page.text();
  for (const text of ['&#60;b&#62;ann', '8.78 KiB left', 'the end of 31 January 2027', '10 Jun']) {
    expect(html).toContain(text);
  }
  expect(await statement(0)).toMatchObject({
    ...{ name: '<b>ann', state: 'active', expires_at: '2027-02-01T00:00:00Z' },
    usage: { total: { used: 1000, limit: 10_000, resets_at: null } },
    history: [{ day: '2026-06-10', down: 900, up: 100, charged: 1000 }],
  });
  const asJson = await open(path, { headers: { accept: 'application/json' } });
  expect(html + JSON.stringify(await asJson.json())).not.toMatch(/private|<b>ann</);

  await master.api('accounts/<b>ann/renew', { from: 'now', expires_at: '1d' });
  await master.send('PATCH', 'accounts/private-pool', { suspended: true });
  expect(await statement(1)).toMatchObject({
    ...{ state: 'suspended', state_of_pool: true, usage: { total: { used: 0 } } },
    history: [{ charged: 1000 }],
  });
});

test('the page lists the addresses that the account has in use, and those of no other', async () => {
  const [path, other] = [await add('roamer', { zone: 1, uids: ['phone'] }), await add('idle')];
  const check = (uid, address) =>
    fetch(`${shared.agent.url}/check?uid=${uid}&dst=a.example&address=${address}`);
  const listed = async (link, server = 0) =>
    (await (await open(`${link}.json`, { server })).json()).addresses;
  expect(await listed(path)).toEqual([]);
  await check('roamer', '198.51.100.7');
  await check('phone', '2001:db8::1');
  expect(await listed(path)).toEqual([
    { address: '198.51.100.7', free_in_seconds: expect.any(Number) },
    { address: '2001:db8::/64', free_in_seconds: expect.any(Number) },
  ]);
  expect(await (await open(path)).text()).toMatch(/<td>198\.51\.100\.7<\/td><td>free in \d+ s/);
  expect(await (await open(other)).text()).not.toContain('Addresses in use');
  // A replica has no agents to ask, and must not claim that no address is in use.
  expect(await listed(path, 1)).toBeNull();
});

test('a link ends when it is replaced or its account removed, and outlasts a rename', async () => {
  const { master } = shared;
  const first = await add('bob');
  await master.api('accounts/bob/rename', { name: 'rob' });
  expect((await open(first)).status).toBe(200);
  const { account } = await master.send('PATCH', 'accounts/rob', { new_link: true });
  const second = account.link.slice(PUBLIC.length);
  expect([(await open(first)).status, (await open(second)).status]).toEqual([404, 200]);
  await master.send('DELETE', 'accounts/rob');
  expect((await open(second)).status).toBe(404);
});

test('the port serves nothing else, limits guessing, and logs no link', async () => {
  const [known, fresh] = [await add('cy'), await add('di')];
  const client = '192.0.2.2';
  const headers = { authorization: `Bearer ${shared.master.token}` };
  const statusOf = async (path, more = {}) =>
    (await open(path, { client, headers, ...more })).status;
  expect([await statusOf(known), await statusOf(known, { method: 'POST' })]).toEqual([200, 405]);
  const wrong = ['/', '/api/accounts', '/metrics', '/healthz', '/%', fresh.slice(0, -1)];
  for (let i = 0; i < MAX_GUESSES_A_MINUTE; i++)
    expect(await statusOf(wrong[i % wrong.length])).toBe(404);
  expect([await statusOf('/x'), await statusOf(fresh), await statusOf(known)]).toEqual([
    429, 429, 200,
  ]);
  expect(await statusOf(fresh, { client: '192.0.2.3' })).toBe(200);

  const views = Array.from({ length: MAX_VIEWS_A_MINUTE }, () => statusOf(fresh));
  expect((await Promise.all(views)).filter((status) => status === 429)).toHaveLength(1);
  await shared.master.says('guessing links');
  const written = shared.fleet.logs() + JSON.stringify(await shared.master.api('audit'));
  for (const path of [known, fresh]) expect(written).not.toContain(path.slice(-20, -1));
});
