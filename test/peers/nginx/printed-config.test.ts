import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { readFileSync, renameSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { startApi } from '../../../local/api/server.js';
import { startAccessLog } from '../../../local/front-ends/access-log/follow.js';
import type { Refusal } from '../../../local/gate.js';
import { loadAgentConfig } from '../../../shared/config/agent.js';
import type { Zone } from '../../../shared/zone.js';
import { askSite, basic, type Ask } from '../../support/http-client.js';
import { printNginxConfig } from '../../support/printed-config.js';
import { freePort } from '../../support/ports.js';
import { describeWith } from '../../support/programs.js';
import { PASS, recordingContext } from '../../support/recording-gate.js';
import { until } from '../../support/wait.js';
import { runNginx, siteFolder, startOrigin } from './edge.js';

type WeirConfig = (...args: string[]) => string;
type Config = (site: { weirConfig: WeirConfig; listen: string; root: string }) => string;

const files =
  (...args: string[]): Config =>
  ({ weirConfig, listen, root }) =>
    weirConfig('--listen', listen, '--root', root, ...args);

/** Real nginx with the agent's API and log follower, around a gate that the test controls. */
async function start(config: Config, agentLines = 'local_server_path agent.sock') {
  const { dir, root } = siteFolder({ 'index.html': 10, small: 100, 'own.html': 7 });
  const agentFile = join(dir, 'agent.conf');
  writeFileSync(agentFile, `access_log weir.log\n${agentLines}`);
  const agent = loadAgentConfig(agentFile).config;
  const context = recordingContext();
  const api = await startApi(agent, context);
  const follower = await startAccessLog(agent.accessLogs[0], context);
  onTestFinished(async () => void (await Promise.all([api.close(0), follower.close(0)])));
  const port = await freePort();
  const weirConfig: WeirConfig = (...args) => printNginxConfig('--local', agentFile, ...args);
  const http = config({ weirConfig, listen: `127.0.0.1:${port}`, root });
  const nginx = await runNginx({ dir, http, dropRoot: true, workers: 1 });
  const { gate } = context;
  return {
    ...{ gate, api, nginx, port, dir },
    get: (path: string, options?: Ask) => askSite(port, path, options),
    charged: (count: number) =>
      until('charges', () => gate.charges.length >= count && gate.charges),
  };
}

const refusal = (status: number, more: Partial<Refusal> = {}) =>
  ({ ok: false, reason: 'quota', status, message: 'Nö, "$uri".', ...more }) as const;

describeWith(['nginx'], 'the config for nginx', () => {
  test.each(['Unix', 'TCP'])('asks on the fast path, over one %s connection', async (kind) => {
    const tcp = kind === 'TCP' ? `local_server_port ${await freePort()}` : undefined;
    const { get, gate, charged, nginx } = await start(files(), tcp);
    const events: unknown[] = [];
    const note = (_: unknown, name: unknown) => void events.push(name);
    for (const channel of ['net.server.socket', 'http.server.request.start']) {
      subscribe(channel, note);
      onTestFinished(() => void unsubscribe(channel, note));
    }
    gate.decide = () => (gate.checks.length === 2 ? refusal(429) : PASS);
    for (const status of [200, 429, 200]) expect((await get('/small')).status).toBe(status);
    const usage = { uid: '127.0.0.1', dst: 'a.example', down: 100, up: 0 };
    expect(await charged(2)).toMatchObject(
      [0, 2].map((i) => ({ ...usage, id: gate.checks[i].id })),
    );
    expect(events).toEqual(['net.server.socket']);
    expect(nginx.errors()).toBe('');
  });

  test('gives every refusal its status, reason and Retry-After', async () => {
    const { get, gate } = await start(files(), 'local_server_path agent.sock refuse_status 402');
    for (const status of [400, 401, 402, 403, 429, 500, 503]) {
      const retryAfterSeconds = status % 2 ? status : undefined;
      gate.decide = () => refusal(status, { retryAfterSeconds });
      const { headers, ...answer } = await get('/index.html', { body: Buffer.from('hello') });
      expect(answer).toMatchObject({ status, text: 'Nö, "$uri".\n' });
      expect(headers['retry-after']).toBe(retryAfterSeconds?.toString());
      expect(headers['content-type']).toBe('text/plain; charset=utf-8');
    }
  });

  const hostile = 'a"\\\r\nContent-Length= 0\r\n\r\n\0é';
  test.each([
    ['query:user', '?x=1&user=zo%C3%AB%20%0A+%zz&user=bob', {}, 'zoë \n+%zz'],
    ['query:user', '?xuser=bob', { 'X-Weir-Uid': 'bob', 'X-Weir-Dst': 'b', 'X-Weir': '1' }, ''],
    ['query:user-id', '?user-idx=1&user-id=a%2Bb', {}, 'a+b'],
    ['header:X-User', '', { 'X-User': 'a%41 "b"\t\xe9' }, 'a%41 "b"\té'],
    ['cookie:who', '', { Cookie: 'xwho=bob; who=ann; z=1' }, 'ann'],
    ['cookie:my.id', '', { Cookie: 'myxid=bob; my.id=ann; z=1' }, 'ann'],
    ['basic', '', { Authorization: basic(`${hostile}:pw`) }, hostile],
  ])('admits and charges one user for --uid %s %s', async (source, query, headers, uid) => {
    const { get, gate, charged } = await start(files('--uid', source, '--fail', 'open'));
    expect((await get(`/${query}`, { headers })).status).toBe(200);
    expect(gate.checks).toMatchObject([{ uid, dst: 'a.example' }]);
    expect(await charged(1)).toMatchObject([{ uid, dst: 'a.example', down: 10 }]);
  });

  test('takes a path resolved once, before any index file', async () => {
    const { get, charged } = await start(files('--dst', 'host+path'));
    await get('/x/..//?a=b');
    await get('/%C3%A9/%252e%252e/%0D%0A%FF');
    const dsts = (await charged(2)).map(({ dst }) => dst);
    expect(dsts).toEqual(['a.example/', 'a.example/é/%2e%2e/\r\n\ufffd']);
  });

  test('is not failed open by a huge UID', async () => {
    const site = files('--uid', 'header:X-User', '--fail', 'open');
    const { get } = await start((at) => `large_client_header_buffers 2 128k; ${site(at)}`);
    expect((await get('/', { headers: { 'X-User': 'x'.repeat(100_000) } })).status).toBe(400);
  });

  test('fails closed with 503, and open with the bytes counted', async () => {
    const [closed, open] = [await start(files()), await start(files('--fail', 'open'))];
    await Promise.all([closed.api.close(0), open.api.close(0)]);
    expect((await closed.get('/')).status).toBe(503);
    expect((await open.get('/')).status).toBe(200);
    expect(await open.charged(1)).toMatchObject([{ uid: '127.0.0.1', down: 10 }]);
    await closed.nginx.stop();
    expect(readFileSync(join(closed.dir, 'weir.log'), 'utf8')).toBe('');
  });

  test('withdraws a delayed check when the client leaves', async () => {
    const { gate, port } = await start(files());
    gate.decide = () => 'hold';
    const client = connect(port, '127.0.0.1');
    client.write('GET / HTTP/1.1\r\nHost: a\r\n\r\n');
    await until('the check', () => gate.held.size === 1);
    client.destroy();
    await until('the withdrawal', () => gate.held.size === 0);
    expect(gate.checks).toHaveLength(1);
  });

  test("holds a transfer to its zone's rate after rate_after, through a redirect", async () => {
    const { gate, port, dir } = await start(files());
    writeFileSync(join(dir, 'site', 'index.html'), Buffer.alloc(1_000_000));
    const zone = { rate: { down: 1, up: null }, rateAfterBytes: 50_000 } as Zone;
    gate.decide = () => ({ ...PASS, zone });
    const client = connect(port, '127.0.0.1');
    client.write('GET / HTTP/1.1\r\nHost: a\r\n\r\n');
    await until('the first bytes', () => client.resume().bytesRead >= 50_000);
    client.destroy();
    const { down } = await until('the charge', () => gate.charges[0]);
    expect(Math.round(down / 10_000)).toBe(5);
  });

  test("counts an upload's body exactly, and leaves the upstream's refusals alone", async () => {
    const origin = await startOrigin();
    const { get, charged } = await start(({ weirConfig, listen }) =>
      weirConfig('--listen', listen, '--upstream', origin),
    );
    for (const bytes of [5, 3_000_000]) {
      expect((await get('/', { body: Buffer.alloc(bytes) })).text).toBe(`origin got ${bytes}`);
    }
    for (const status of [401, 403, 502]) {
      expect(await get(`/status/${status}`)).toMatchObject({ status, text: 'origin got 0' });
    }
    expect((await charged(5)).map(({ up }) => up)).toEqual([5, 3_000_000, 0, 0, 0]);
  });

  test('passes on an offer to upgrade, unless it would hide further requests', async () => {
    const origin = await startOrigin();
    const { get } = await start(({ weirConfig, listen }) =>
      weirConfig('--listen', listen, '--upstream', origin),
    );
    const offer = (upgrade: string) => get('/', { headers: { connection: 'upgrade', upgrade } });
    for (const protocol of ['h2c', 'websocket, H2C', 'TLS/1.2']) {
      expect((await offer(protocol)).headers['x-offered'], protocol).toBe('nothing');
    }
    expect((await offer('other')).text).toBe('Invalid Upgrade header');
  });

  test('has nginx check passwords before the agent is asked', async () => {
    const { get, gate } = await start((site) => {
      writeFileSync(`${site.root}.users`, 'ann:{PLAIN}pw\n');
      return files('--htpasswd', `${site.root}.users`)(site);
    });
    expect(await get('/', { headers: { Authorization: basic('bob:pw') } })).toMatchObject({
      status: 401,
      headers: { 'www-authenticate': 'Basic realm="Weir"', 'content-type': 'text/html' },
    });
    expect((await get('/', { headers: { Authorization: basic('ann:pw') } })).status).toBe(200);
    expect(gate.checks).toMatchObject([{ uid: 'ann' }]);
  });

  test('keeps an odd folder name as text', async () => {
    const { get } = await start((site) => {
      const root = `${site.root} "x"; \\n} #'`;
      renameSync(site.root, root);
      return files()({ ...site, root });
    });
    expect((await get('/small')).text).toHaveLength(100);
  });

  test("fits into an existing site, with the original's set lines", async () => {
    const { get, gate, charged, nginx } = await start(
      ({ weirConfig, listen, root }) => `
      ${weirConfig('--part', 'http')}
      server {
        ${weirConfig('--part', 'server')}
        listen ${listen};
        root ${root};
        error_page 403 404 /own.html;
        set $limit_proxy_xuid $arg_uid;
        if ($arg_stop) { return 410; }
        location /metered/ {
          ${weirConfig('--part', 'location')}
          set $limit_proxy_host files.example;
          location /metered/try { try_files /none /metered/again; }
          location /metered/again { set $limit_proxy_host b; try_files /none /small; }
          location /metered/shut { deny all; }
        }
      }`,
    );
    expect((await get('/small?uid=free')).status).toBe(200);
    expect((await get('/.weir/admit')).status).toBe(404);
    expect(await get('/metered/shut')).toMatchObject({ status: 403, text: 'xxxxxxx' });
    expect(await get('/metered/none?uid=ann')).toMatchObject({ status: 404, text: 'xxxxxxx' });
    expect((await get('/metered/try?uid=bob')).text).toHaveLength(100);
    const users = [
      { uid: 'ann', dst: 'files.example' },
      { uid: 'bob', dst: 'a.example' },
    ];
    expect(gate.checks).toMatchObject(users);
    expect(await charged(2)).toMatchObject(users);
    expect(nginx.errors()).not.toContain('[warn]');
  });
});
