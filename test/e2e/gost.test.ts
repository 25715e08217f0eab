// The messages have the shapes of go-gost/x v0.8.1 and v0.15.5. GOST itself does not run here.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { cluster } from '../support/cluster.js';
import { weirConfig } from '../support/other-proxies.js';
import { freePort } from '../support/ports.js';
import { run } from '../support/process.js';
import { until } from '../support/wait.js';
import { startSite } from '../support/wire.js';

async function start(rules: string, config = '') {
  const fleet = cluster();
  writeFileSync(join(fleet.dir, 'users'), 'ann pw\n');
  writeFileSync(join(fleet.dir, 'secret'), 's3cret&\n');
  const master = await fleet.master({ rules });
  const agent = await fleet.agent(master, { config });
  const post = (route: string, body: unknown, headers = {}) =>
    fetch(`${agent.url}/gost/${route}`, { method: 'POST', body: JSON.stringify(body), headers });
  const call = async (route: string, body: unknown) => (await post(route, body)).json();
  const observe = async (...events: unknown[]) =>
    expect(await call('observer', { events })).toEqual({ ok: true });
  return { fleet, master, agent, post, call, observe };
}

test('in the path, the node that the hop plugin gives logs in under the name of the user', async () => {
  const [parent, sitePort] = [await freePort(), await startSite()];
  const { master, agent } = await start(
    '* * CHECK 0 1h 1k - -',
    `forward_proxy 127.0.0.1:${parent} allow=127.0.0.1 trust=127.0.0.1 trust_secret_file=../secret`,
  );
  const yaml = await weirConfig(
    'gost',
    agent,
    '--in-path',
    '--listen',
    `127.0.0.1:${await freePort()}`,
  );
  expect(yaml).not.toContain('observer');
  const [url] = /http:.*gost\/hop[^"]*/.exec(yaml)!;
  const curl = (...args: string[]) =>
    run('curl', ['-qs', '--noproxy', '', ...args, `http://127.0.0.1:${sitePort}/bytes/5000`]);
  for (const [client, uid] of [
    ['ann', 'ann'],
    ['', '192.0.2.7'],
  ]) {
    const body = JSON.stringify({
      network: 'tcp',
      addr: 'a.example:80',
      client,
      src: '192.0.2.7:9',
    });
    const { addr, connector } = (await (await fetch(url, { method: 'POST', body })).json()) as {
      addr: string;
      connector: { type: string; auth: object };
    };
    await curl('-x', `${connector.type}://${addr}`, '-U', Object.values(connector.auth).join(':'));
    expect(await master.usedOnce(1024, uid)).toBe(1024);
  }
  // If the plugin fails, the first hop hands the client's own bytes to the agent.
  expect((await curl('-x', `http://127.0.0.1:${parent}`)).stdout).toMatch(/^407/);
});

function stats(outputBytes: number, { client = 'ann', kind = 'handler', ...more } = {}) {
  const counts = { totalConns: 1, currentConns: 1, inputBytes: 0, outputBytes, totalErrs: 0 };
  return { kind, service: 'relay', client, type: 'stats', stats: { ...counts, ...more } };
}

function status(state: string) {
  const msg = `service relay is ${state}`;
  return { kind: 'service', service: 'relay', type: 'status', status: { state, msg } };
}

test('100, 250, 250, 300, a restart and 40 make 340, with the agent killed after each', async () => {
  const { master, agent, observe } = await start('* * CHECK 0 1h - - -');
  for (const total of [100, 250, 250, 300, 40]) {
    await observe(stats(total), stats(total, { kind: 'service', client: '' }));
    await agent.kill();
    await agent.start();
  }
  await observe(stats(40), stats(1, { client: 'last' }));
  expect(await master.usedOnce(1, 'last')).toBe(1);
  expect([await master.used('ann'), await master.used(null)]).toEqual([340, 341]);
}, 120_000);

test('"running" starts totals again, instances are apart, and a bad event stops nothing', async () => {
  const { master, observe, call } = await start('* * CHECK 0 1h - - -');
  await observe(stats(100));
  await observe(status('failed'), status('ready'), stats(110));
  await observe(status('running'));
  await observe(null, stats(-5), stats(1000), stats(3, { client: 'x'.repeat(256) }));
  await call('observer?instance=two', { events: [status('running'), stats(7)] });
  await observe(stats(1000), stats(1, { client: 'last' }));
  expect(await master.usedOnce(1, 'last')).toBe(1);
  expect([await master.used('ann'), await master.used('-1')]).toEqual([1117, 3]);
});

test('a spent user is blocked and slowed to 1 byte/s; DENY holds for the real destination', async () => {
  const { call, observe } = await start(
    '* * CHECK 0 1h 0 - -\n* relay CHECK 1 1h 1k - -\n* shut.example DENY',
    'zone 1 rate=1k/2k user_rate=8k/- requests=1r/m',
  );
  const asked = { service: 'relay', network: 'tcp', addr: 'a.example:443', client: 'ann' };
  const bypass = (more = {}) => call('bypass', { ...asked, host: '', path: '', ...more });
  const limiter = (more = {}) => call('limiter', { ...asked, scope: 'client', src: '', ...more });
  expect([await bypass(), await bypass()]).toEqual([{ ok: false }, { ok: false }]);
  expect(await bypass({ addr: 'Shut.Example.:443' })).toEqual({ ok: true });
  expect(await bypass({ addr: '192.0.2.1:443', host: 'shut.example' })).toEqual({ ok: true });
  expect(await limiter()).toEqual({ in: 2048, out: 8192 });

  await observe(stats(1000, { inputBytes: 24 } as object), stats(1024, { client: '' }));
  await expect.poll(bypass, { timeout: 30_000 }).toEqual({ ok: true });
  expect(await limiter()).toEqual({ in: 1, out: 1 });
  expect(await bypass({ client: 'bob' })).toEqual({ ok: false });
  await expect.poll(() => bypass({ client: '' }), { timeout: 30_000 }).toEqual({ ok: true });
  for (const scope of ['service', 'conn']) {
    expect(await limiter({ scope, client: '' })).toEqual({ in: 0, out: 0 });
  }
});

test('the auther names the user, and the secret is a token or in the URL', async () => {
  const { fleet, call, post } = await start(
    '* * CHECK 0 1h - - -',
    'gost_users ../users\ngost_secret_file ../secret\nlog_level debug',
  );
  const login = { service: 'relay', username: 'ann', password: 'pw', client: '127.0.0.1:1' };
  const route = 'auther?secret=s3cret%26';
  expect(await call(route, login)).toEqual({ ok: true, id: 'ann' });
  expect(await call(route, { ...login, password: '' })).toEqual({ ok: false });
  expect((await post('auther', login, { authorization: 'Bearer s3cret&' })).status).toBe(200);
  expect((await post(route, { username: 5 })).status).toBe(400);
  for (const plugin of ['auther', 'bypass', 'limiter', 'observer?secret=s3cret']) {
    expect((await post(plugin, login)).status).toBe(401);
  }
  await expect
    .poll(() => fleet.logs())
    .toMatch(/"user":"ann","client":"127.0.0.1".*gost: failed login/);
  expect(fleet.logs()).not.toContain('s3cret');
});

test('an agent without rules blocks, and has GOST send the batch again', async () => {
  const fleet = cluster();
  const master = await fleet.master({ rules: '* * CHECK 0 1h - - -', start: false });
  const agent = await fleet.agent(master, { start: false });
  agent.spawn();
  const post = (route: string, body: unknown) =>
    fetch(`${agent.url}/gost/${route}`, { method: 'POST', body: JSON.stringify(body) });
  const blocked = await until('the agent', () => post('bypass', { service: 'relay' }));
  expect(await blocked.json()).toEqual({ ok: true });
  expect((await post('observer', { events: [stats(9)] })).status).toBe(503);
  await master.start();
  await until('the batch', async () => (await post('observer', { events: [stats(9)] })).ok);
  expect(await master.usedOnce(9, 'ann')).toBe(9);
});
