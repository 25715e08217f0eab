import { readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { certificateAuthority } from '../support/certificates.js';
import { cluster } from '../support/cluster.js';
import { ask, basic } from '../support/http-client.js';
import { linkRelay } from '../support/link-relay.js';
import { freePort } from '../support/ports.js';
import { weir } from '../support/process.js';
import { describeWith } from '../support/programs.js';
import { scratch } from '../support/scratch.js';
import { soleMaster, startServers } from '../support/servers.js';
import { startHttpProxy, startSocksProxy } from '../support/tunnel-proxies.js';
import { until } from '../support/wait.js';
import { startSite } from '../support/wire.js';

const rules = '* * CHECK 0 1h 10m - -';

function withSecret(secret: string) {
  const file = join(scratch(), 'secret');
  writeFileSync(file, secret);
  return `secret_file ${file}\nlog_level debug\n`;
}

test('an agent with the wrong secret gets no rules, and both logs say why', async () => {
  const fleet = cluster();
  const config = `${withSecret('hunter2')}listen_address 127.0.0.1`;
  const master = await fleet.master({ rules, config });
  const agent = await fleet.agent(master, { config: withSecret('hunter3'), start: false });
  for (const child of [agent.spawn(), master.child]) {
    await until('the reason', () => child.stderr.includes('wrong secret'));
  }
  expect((await until('the API', () => agent.check('ann'))).status).toBe(503);
  expect(fleet.logs()).not.toContain('hunter');
  for (const daemon of [agent, master]) await daemon.says('fewer than 20 characters');
});

test('a reload keeps the link, and a new secret loses no usage', async () => {
  const fleet = cluster();
  const file = join(fleet.dir, 'secret');
  const config = `secret_file ${file}\nlink_encryption required\n`;
  writeFileSync(file, 'the first secret, long enough');
  const master = await fleet.master({ rules, config: `${config}listen_address 127.0.0.1` });
  const agent = await fleet.agent(master, { config });
  writeFileSync(file, 'the second secret, long enough');
  master.writeRules(`eve * DENY\n${rules}`);
  master.signal('SIGHUP');
  await until('the new rules', async () => (await agent.check('eve')).status === 403);
  await master.stop();
  await master.start();
  await agent.says('wrong secret');
  await agent.use('ann', 512);
  await agent.stop();
  await agent.start();
  expect(await master.usedOnce(512, 'ann')).toBe(512);
});

test('weir secret makes a secret that weir check does not warn of, and replaces none', async () => {
  const cwd = scratch();
  const file = join(cwd, 'good');
  expect(await weir(['secret', file])).toEqual({ status: 0, stdout: '', stderr: '' });
  const secret = readFileSync(file, 'utf8');
  expect([secret, statSync(file).mode & 0o777]).toEqual([
    expect.stringMatching(/^[\da-f]{64}\n$/),
    0o600,
  ]);
  expect(await weir(['secret', file])).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('exists'),
  });
  expect(readFileSync(file, 'utf8')).toBe(secret);
  expect((await weir(['secret', cwd])).stderr).toContain('is a folder; name a new file');
  expect((await weir(['secret', join(cwd, 'a/b')])).stderr).toContain('make its folder first');

  const write = (name: string, text: string) => writeFileSync(join(cwd, name), text);
  write('short', 'hunter2');
  write('rules.txt', rules);
  write(
    'm',
    'secret_file good\nadmin_token_file short\nwebhook http://127.0.0.1:1 secret_file=short',
  );
  write(
    'a',
    'secret_file short\ngost_secret_file short\nforward_proxy 127.0.0.1:1 trust=127.0.0.1 trust_secret_file=short',
  );
  const { status, stderr } = await weir(['check', '-c', 'm', '--local', 'a'], { cwd });
  expect([status, stderr.match(/^\w:\d(?=.*fewer than 20)/gm)]).toEqual([
    0,
    ['m:2', 'm:3', 'a:1', 'a:2', 'a:3'],
  ]);
});

/** An agent's proxy that takes the logins of accounts, and a way to try one. */
async function loginProxy() {
  const [port, site] = [await freePort(), await startSite()];
  const headers = { authorization: basic('ann-uid:hush') };
  return {
    config: `reverse_proxy 127.0.0.1:${port} 127.0.0.1:${site} auth=accounts`,
    login: async () => (await ask(port, '/', { headers })).status,
  };
}

test('no link of a cluster shows a UID or a hash, before or after a failover', async () => {
  const fleet = cluster();
  const secured = `${withSecret('a secret that is long enough')}link_encryption required\n`;
  const relays: Awaited<ReturnType<typeof linkRelay>>[] = [];
  const watched = async (port: number) => {
    const relay = await linkRelay(port);
    relays.push(relay);
    return relay;
  };
  const servers = await startServers(fleet, {
    rules,
    count: 2,
    config: `${secured}listen_address 127.0.0.1`,
    route: async (_from, _to, port) => (await watched(port)).port,
  });
  const { config, login } = await loginProxy();
  const paths = await Promise.all(servers.map(({ port }) => watched(port)));
  const agent = await fleet.agent(paths, { config: secured + config });
  const master = await soleMaster(servers, 1);
  await master.send('PUT', 'accounts/ann-uid', { password: 'hush' });
  await until('the login', async () => (await login()) === 200);
  await agent.use('bob-uid', 512);
  await master.kill();
  const next = await soleMaster(
    servers.filter((one) => one !== master),
    1,
  );
  await agent.use('bob-uid', 512);
  expect(await next.usedOnce(1024, 'bob-uid')).toBe(1024);
  expect(await next.api('accounts/ann-uid')).toMatchObject({ name: 'ann-uid' });
  for (const relay of relays) {
    expect(relay.frames.some(({ binary }) => binary)).toBe(true);
    expect(relay.seen()).not.toMatch(/-uid|scrypt|agent-|"type"/);
  }
});

test('a plain link through a proxy gets no hash and both logs say so, until there is a secret', async () => {
  const fleet = cluster();
  const master = await fleet.master({ rules });
  await master.send('PUT', 'accounts/ann-uid', { password: 'hush' });
  const [relay, proxy] = [await linkRelay(master.port), await startSocksProxy({})];
  const { config, login } = await loginProxy();
  const distant = `${config}\nmain_server_via ${proxy.url}`;
  const agent = await fleet.agent(relay, { config: distant });
  expect(await login()).toBe(503);
  for (const daemon of [agent, master]) await daemon.says('password hashes are not sent');
  expect(relay.seen()).toContain('ann-uid');
  expect(relay.seen()).not.toContain('scrypt');

  const secured = withSecret('a secret that is long enough');
  await Promise.all([agent.stop(), master.stop()]);
  master.setConfig(`${secured}listen_address 127.0.0.1`);
  agent.setConfig(secured + distant);
  await Promise.all([master.start(), agent.start()]);
  await until('the login', async () => (await login()) === 200);
  expect(relay.seen()).not.toContain('scrypt');
});

describeWith(['openssl'], 'a secret, client certificates and a proxy together', () => {
  test.each([startHttpProxy, startSocksProxy])('carry usage (%#)', async (startProxy) => {
    const fleet = cluster();
    const { ca, issue } = certificateAuthority();
    const secured = ({ cert, key } = issue()) =>
      `${withSecret('hunter2')}tls_ca ${ca}\ntls_cert ${cert}\ntls_key ${key}\n`;
    const proxy = await startProxy({ login: 'ann:hunter4' });
    const master = await fleet.master({ rules, config: `${secured()}listen_address 127.0.0.1` });
    const agent = await fleet.agent(master, { config: `${secured()}main_server_via ${proxy.url}` });
    await agent.use('ann', 512);
    expect(await master.usedOnce(512, 'ann')).toBe(512);
    expect(proxy.targets).toContain(`127.0.0.1:${master.port}`);
    expect(fleet.logs()).not.toMatch(/hunter|PRIVATE KEY/);
  });
});
