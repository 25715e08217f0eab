import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { createServer, request } from 'node:http';
import { join } from 'node:path';
import { hashSync } from 'bcryptjs';
import { expect, onTestFinished, test } from 'vitest';
import { caddyLine } from '../../../local/front-ends/caddy/log-line.js';
import { newStamp } from '../../../local/front-ends/stamp.js';
import { KIB, MIB } from '../../../shared/bytes.js';
import { askSite, basic } from '../../support/http-client.js';
import { listenDuringTest } from '../../support/listen.js';
import { weirConfig, startCaddy } from '../../support/other-proxies.js';
import { freePort } from '../../support/ports.js';
import { describeWith } from '../../support/programs.js';
import { scratch } from '../../support/scratch.js';
import { until } from '../../support/wait.js';
import { startOrigin } from '../nginx/edge.js';
import { rig, untilStatus } from './rig.js';

const BY_QUERY = { options: ['--uid', 'query:u'] };

/** Release 0.2.0 read the stamp from the latest proxied response. */
const asIn020 = (printed: string) =>
  printed
    .replace('&admit=304', '')
    .replace(/^.*@weir_admitted status[^]*?^\s*\}\n/m, '')
    .replace(/^.*(copy_headers|@weir_stamped).*\n/gm, '')
    .replace('http.regexp.weir_stamp.1', 'http.reverse_proxy.header.X-Weir-Stamp');

/**
 * Config for a site that says which stamp it was sent. With `handle_response`, its response
 * overwrites the placeholder of the agent's stamp, as every proxied response does from Caddy 2.11.3.
 */
async function stampWipingSite() {
  const port = await freePort();
  const server = createServer(({ headers }, response) =>
    response.setHeader('X-Weir-Stamp', '?').end(headers['x-weir-stamp'] ?? 'none'),
  );
  await once(server.listen(port, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  return `reverse_proxy /wipe 127.0.0.1:${port} {\nhandle_response {\ncopy_response\n}\n}`;
}

describeWith(['caddy'], 'Caddy', () => {
  test('the stamp outlasts a proxied response, and the site sees none', async () => {
    const { master, caddy } = await rig('* * CHECK 0 1h - - -');
    const { get } = await caddy({ before: await stampWipingSite() });
    const headers = { 'x-weir-stamp': newStamp('eve', 'a.example')!.word };
    expect((await get('/wipe', { headers })).text).toBe('none');
    expect(await master.usedOnce(4, '127.0.0.1')).toBe(4);
  });

  test('an error page has its stamp, and so has a request that breaks off in a handle block', async () => {
    const { master, caddy } = await rig('* * CHECK 0 1h - - -');
    const silent = createServer();
    const before = `handle /silent {\nreverse_proxy 127.0.0.1:${await listenDuringTest(silent)}\n}`;
    const failing = 'error /fails 500\nhandle_errors {\nrespond sorry 500\n}';
    const { get, port, log } = await caddy({ before: `${before}\n${failing}` });
    expect((await get('/fails')).text).toBe('sorry');
    expect(await master.usedOnce(5, '127.0.0.1')).toBe(5);
    const headers = { host: 'a.example', 'content-length': MIB };
    const upload = request({ host: '127.0.0.1', port, path: '/silent', method: 'POST', headers });
    upload.on('error', () => {}).write(Buffer.alloc(64 * KIB));
    await once(silent, 'request');
    upload.destroy();
    const line = () => /^.*\/silent.*(?=\n)/m.exec(readFileSync(log, 'utf8'))?.[0];
    await until('the line', line);
    expect(caddyLine(line()!)).toMatchObject({ uid: '127.0.0.1' });
  });

  test("0.2.0's config counts, and the agent warns where it loses the stamp", async () => {
    const { master, caddy } = await rig('* * CHECK 0 1h - - -');
    const { get, agent, log } = await caddy({ before: await stampWipingSite(), edit: asIn020 });
    await get('/bytes/10');
    expect(await master.usedOnce(10, '127.0.0.1')).toBe(10);
    await get('/wipe');
    await expect
      .poll(async () => (await fetch(`${agent.url}/metrics`)).text(), { timeout: 30_000 })
      .toContain(`weir_agent_not_counting{source="access_log ${log}"} 1`);
  });

  test('traffic is counted, a spent user is refused for free, and a top-up lets them in', async () => {
    const { master, caddy, topUp } = await rig('* * CHECK 0 1h 1m - -');
    const { get } = await caddy(BY_QUERY);
    expect((await get(`/bytes/${MIB}?u=zo%C3%AB+1`)).status).toBe(200);
    const { headers, text } = await untilStatus(429, () => get('/bytes/0?u=zo%C3%AB+1'));
    expect(Number(headers['retry-after'])).toBeGreaterThan(0);
    expect(text).toContain('Your monthly quota of 1 MiB is used up');
    await get('/bytes/7?u=bob');
    expect(await master.usedOnce(7, 'bob')).toBe(7);
    expect(await master.used('zoë+1')).toBe(MIB);
    expect(await master.used(null)).toBe(MIB + 7);

    await topUp('zoë+1', '1m');
    expect((await untilStatus(200, () => get('/bytes/5?u=zo%C3%AB+1'))).complete).toBe(true);
  });

  test('no header changes who or what is charged', async () => {
    const { master, caddy } = await rig(
      '* * CHECK 0 1h - - -\n* a.example/bytes/* CHECK 0 1h - - -\n* a.example/shut/* DENY',
    );
    const { get, port } = await caddy({
      options: ['--dst', 'host+path'],
      before: 'redir /moved /elsewhere',
      after: 'http://b.example:PORT {\nrespond hello\n}',
    });
    const stamp = newStamp('eve', 'b.example')!.word;
    const forged = { 'x-weir-stamp': stamp, 'x-weir-uid': 'eve', 'x-weir-target': '/' };
    const refused = await get('/a/..//%73hut/x', { headers: forged });
    expect([refused.status, refused.headers['x-weir-stamp']]).toEqual([403, '-']);
    expect((await get('/moved', { headers: forged })).headers['x-weir-stamp']).toBe('-');
    const tries: Record<string, string>[] = [
      { ...forged, 'x-weir-host': 'b.example', 'x-forwarded-for': '192.0.2.1' },
      { connection: 'x-weir-uid, x-weir-host, x-weir-target, x-weir-stamp' },
      { host: `A.Example:${port}` },
      { origin: 'https://b.example', 'sec-fetch-site': 'cross-site' },
      { origin: 'x'.repeat(300 * KIB), connection: 'origin' },
      { expect: '100-continue' },
      { connection: 'upgrade', upgrade: 'other' },
    ];
    for (const [index, headers] of tries.entries()) {
      const label = Object.keys(headers).join();
      expect((await get('/bytes/10?uid=header:x', { headers })).status, label).toBe(200);
      const bytes = 10 * (index + 1);
      expect(await master.usedOnce(bytes, '127.0.0.1', 'a.example/bytes/*'), label).toBe(bytes);
    }
    expect(await master.used(null)).toBe(0);
  });

  test.each([
    ['header:X-User', { 'x-user': 'ann' }],
    ['cookie:who', { cookie: 'a=b; who=ann' }],
  ])('the UID comes from %s, or is anonymous', async (source, headers) => {
    const { master, caddy } = await rig('* * CHECK 0 1h - - -');
    const { get } = await caddy({ options: ['--uid', source] });
    await get('/bytes/5', { headers: { 'x-weir-uid': 'ann' } });
    await get('/bytes/10', { headers });
    expect([await master.usedOnce(10, 'ann'), await master.usedOnce(5, '-1')]).toEqual([10, 5]);
  });

  test('the UID is the name that basicauth checked, and there is none without it', async () => {
    const { master, caddy } = await rig('* * CHECK 0 1h - - -');
    const before = `basicauth /bytes/* {\nann ${hashSync('x', 4)}\n}`;
    const { get } = await caddy({ options: ['--uid', 'basic'], before });
    const headers = { authorization: basic('ann:x') };
    expect((await get('/bytes/9')).status).toBe(401);
    expect((await get('/unguarded', { headers })).status).toBe(500);
    await get('/bytes/10', { headers });
    expect(await master.usedOnce(10, 'ann')).toBe(10);
  });

  test('an offer to upgrade is passed on, unless it would hide further requests', async () => {
    const { caddy } = await rig('* * CHECK 0 1h - - -');
    const { get } = await caddy({ before: `reverse_proxy /origin ${await startOrigin()}` });
    const offer = (upgrade: string) =>
      get('/origin', { headers: { connection: 'upgrade', upgrade } });
    expect((await offer('h2c')).headers['x-offered']).toBe('nothing');
    expect((await offer('other')).text).toBe('Invalid Upgrade header');
  });

  test('the parts meter files inside handle blocks, through a Unix socket', async () => {
    const { fleet, master } = await rig('* * CHECK 0 1h - - -');
    const [dir, port] = [scratch(), await freePort()];
    writeFileSync(join(dir, 'file'), Buffer.alloc(MIB));
    const config = `access_log "${dir}/a b.log"\nlocal_server_path ${dir}/agent.sock`;
    const agent = await fleet.agent(master, { config, start: false });
    agent.spawn();
    const part = (name: string) => weirConfig('caddy', agent, '--part', name);
    const site = `${await part('site')}\nhandle_path /files/* {\nroot * ${dir}\nfile_server\n}`;
    const caddyfile = `{\n${await part('global')}\n}\nhttp://:${port} {\n${site}\n}`;
    onTestFinished((await startCaddy(dir, caddyfile)).stop);
    await untilStatus(200, () => askSite(port, '/files/file'));
    expect(await master.usedOnce(MIB, '127.0.0.1')).toBe(MIB);
    await agent.kill();
    expect((await askSite(port, '/files/file')).status).toBe(502);
  });
});
