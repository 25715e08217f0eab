// Real nginx, Caddy, HAProxy and Squid, each with the config that `--in-path` prints.
import { once } from 'node:events';
import { chmodSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { createServer as createHttp2Server } from 'node:http2';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { expect, onTestFinished, test, vi } from 'vitest';
import { MIB } from '../../../shared/bytes.js';
import { certificateAuthority } from '../../support/certificates.js';
import { sharedCluster } from '../../support/cluster.js';
import { download, type Download, totalBytes } from '../../support/download.js';
import { ask, basic, head } from '../../support/http-client.js';
import { connectHttp2, downloadStream, tunnelHttp2 } from '../../support/http2.js';
import { type InPath, startInPath, type Tool } from '../../support/in-path.js';
import { listenDuringTest } from '../../support/listen.js';
import { startNginx } from '../../support/nginx.js';
import { startCaddy, weirConfig } from '../../support/other-proxies.js';
import { freePort } from '../../support/ports.js';
import { describeWith } from '../../support/programs.js';
import { scratch } from '../../support/scratch.js';
import { until } from '../../support/wait.js';
import { pattern, site, startSite, Wire } from '../../support/wire.js';
import { ANY_LOGIN, untilStatus } from './rig.js';

vi.setConfig({ hookTimeout: 120_000 });

const QUOTA = 4 * MIB;
const RULES = `* * CHECK 0 1h 4m - -
  * files.example CHECK 0 1h - - -
  * a.example/bytes/* CHECK 0 1h - - -
  * a.example/shut/* DENY`;
const NAMED = 'uid=header:X-Weir-Uid dst_header=X-Weir-Dst';
const FORGED = {
  'X-Forwarded-For': '198.51.100.1',
  'X-Real-IP': '198.51.100.1',
  'X-Weir-Uid': 'eve',
  'X-Weir-Dst': 'files.example',
  'X-Weir-Counted': '204',
};
const WEB: Tool[] = ['nginx', 'caddy', 'haproxy'];

describeWith(['nginx', 'caddy', 'haproxy', 'squid'], 'proxies in the path', () => {
  const shared = sharedCluster(async (fleet, sitePort) => {
    const master = await fleet.master({ rules: RULES, config: 'count download' });
    const origin = `127.0.0.1:${sitePort}`;
    const local = async () => `127.0.0.1:${await freePort()}`;
    const unix = (name: string) => `unix:${join(fleet.dir, name)}`;
    const root = join(fleet.dir, 'files');
    mkdirSync(join(root, 'folder'), { recursive: true });
    writeFileSync(join(root, 'folder/index.html'), 'index');
    writeFileSync(join(root, 'large'), pattern(3 * MIB));
    writeFileSync(join(fleet.dir, 'secret'), 's3cret\n');
    const at = {
      query: await local(),
      named: unix('named.sock'),
      files: await local(),
      socketFiles: unix('socket-files.sock'),
      tcp: await local(),
      parent: await local(),
    };
    const trust = 'trust=127.0.0.1';
    const config = `reverse_proxy ${at.query} ${origin} ${trust} uid=query:u
      reverse_proxy ${at.named} ${origin} trust=unix ${NAMED}
      reverse_proxy ${at.files} ${await local()} ${trust} uid=query:u
      reverse_proxy ${at.socketFiles} ${unix('files.sock')} trust=unix ${NAMED}
      tcp_proxy ${at.tcp} ${origin} ${trust} proxy_protocol=on
      forward_proxy ${at.parent} ${trust} allow=127.0.0.1 dst=host+path
        trust_secret_file=${join(fleet.dir, 'secret')}`;
    return { master, agent: await fleet.agent(master, { config }), at, origin, root };
  });

  async function start(tool: Tool, options: string[], more: Partial<InPath> = {}) {
    const { agent } = shared;
    const { port, stop } = await startInPath(tool, { dir: scratch(), agent, options, ...more });
    onTestFinished(stop);
    return port;
  }

  /** Eight downloads at once get the quota and no more, and those that are cut look cut. */
  async function expectExact(uid: string, get: () => Promise<Download>, size = 3 * MIB) {
    const closed = { status: 0, bytes: 0, complete: false };
    const all = await Promise.all(Array.from({ length: 8 }, () => get().catch(() => closed)));
    expect(totalBytes(all)).toBeLessThanOrEqual(QUOTA);
    expect(totalBytes(all)).toBeGreaterThan(0.9 * QUOTA);
    expect(all.filter((one) => one.status === 200 && one.complete && one.bytes < size)).toEqual([]);
    expect(await shared.master.usedOnce(QUOTA, uid)).toBe(QUOTA);
  }

  test.each(WEB)('%s delivers no byte past the quota, and then refuses', async (tool) => {
    const port = await start(tool, [shared.at.query]);
    const get = (path: string) => download(`http://127.0.0.1:${port}${path}?u=${tool}`);
    await expectExact(tool, () => get(`/bytes/${3 * MIB}`));
    expect(await get('/bytes/1')).toMatchObject({ status: 429, retryAfter: expect.any(String) });
  });

  // Caddy 2.6 ends such a response as if it were whole, whenever its upstream breaks off.
  test.each(['nginx', 'haproxy'] as const)(
    'through %s, a cut response of unknown length looks cut',
    async (tool) => {
      const port = await start(tool, [shared.at.query]);
      const url = `http://127.0.0.1:${port}/chunks/${3 * MIB}?u=chunks-${tool}`;
      await expectExact(`chunks-${tool}`, () => download(url));
    },
  );

  test.each(WEB)("%s does so for HTTP/2, and spares another user's stream", async (tool) => {
    const port = await start(tool, [shared.at.query], { http2: true });
    const session = connectHttp2(`http://127.0.0.1:${port}`);
    onTestFinished(() => session.destroy());
    const get = (uid: string) => downloadStream(session, `/bytes/${3 * MIB}?u=${uid}-${tool}`);
    const [other] = await Promise.all([get('other'), expectExact(`h2-${tool}`, () => get('h2'))]);
    expect(other).toEqual({ status: 200, bytes: 3 * MIB, complete: true });
    expect((await get('h2')).status).toBe(429);
  });

  test.each([
    ['nginx', 'files'],
    ['nginx', 'socketFiles'],
    ['caddy', 'files'],
    ['caddy', 'socketFiles'],
  ] as const)('%s serves %s with ranges and index files, up to the quota', async (tool, way) => {
    const port = await start(tool, [shared.at[way], '--root', shared.root, '--uid', 'query:u']);
    const u = `?u=${tool}-${way}`;
    const range = await ask(port, `/large${u}`, { headers: { range: 'bytes=1000-1999' } });
    expect([range.status, range.bytes]).toEqual([206, pattern(2000).subarray(1000)]);
    expect(String((await ask(port, `/folder/${u}`)).bytes)).toBe('index');
    expect(await shared.master.usedOnce(1005, `${tool}-${way}`)).toBe(1005);
    expect((await ask(port, `/folder${u}`)).headers.location).toMatch(/^\/folder\//);
    await expectExact(`${tool}-${way}`, () => download(`http://127.0.0.1:${port}/large${u}`));
  });

  test.each(WEB)('behind %s, a client cannot choose its user, address or DST', async (tool) => {
    const port = await start(tool, [shared.at.named]);
    const localAddress = `127.0.3.${WEB.indexOf(tool) + 1}`;
    const { json, bytes } = await ask(port, '/', { localAddress, headers: FORGED });
    expect(json().headers['x-real-ip']).toBe(localAddress);
    expect(Object.keys(json().headers).join()).not.toMatch(/weir-(dst|counted|uid-form)/);
    expect(await shared.master.usedOnce(bytes.length, localAddress)).toBe(bytes.length);
    expect(shared.agent.child.output).not.toContain('count twice');
  });

  test.each(
    WEB.flatMap((tool) => [
      [tool, 'query:u', '?xu=no&u=NAME%40a+b&u=second', {}, 'NAME@a+b'],
      [tool, 'cookie:id', '', { cookie: 'xid=no; id=NAME%40; b=c' }, 'NAME%40'],
      [tool, 'header:X-User', '', { 'x-user': 'NAME,%40', 'x-weir-uid-form': 'query' }, 'NAME,%40'],
    ]) as [Tool, string, string, object, string][],
  )('%s names the user by --uid %s as the agent would', async (tool, uid, query, headers, name) => {
    const port = await start(tool, [shared.at.named, '--uid', uid]);
    const own = (text: string) => text.replace('NAME', tool);
    await ask(port, `/bytes/7${own(query)}`, { headers: JSON.parse(own(JSON.stringify(headers))) });
    expect(await shared.master.usedOnce(7, own(name))).toBe(7);
    const before = await shared.master.used('-1');
    await ask(port, '/bytes/3', { headers: FORGED });
    expect(await shared.master.usedOnce(before + 3, '-1')).toBe(before + 3);
  });

  test.each(WEB)('%s names the user by a login', async (tool) => {
    const dir = scratch();
    writeFileSync(join(dir, 'users'), `${tool}-login:{PLAIN}secret\n`);
    const hash = '$2y$04$4jAeBYggC7O/Hx3ryuBgl.1BoDH2LTgW.RqudsVtQd/flPmW3Raai';
    const options = tool === 'nginx' ? ['--htpasswd', join(dir, 'users')] : ['--uid', 'basic'];
    const edit = (printed: string) =>
      printed.replace(/^http:.*\{$/m, `$&\nbasicauth /bytes/* {\ncaddy-login ${hash}\n}`);
    const port = await start(tool, [shared.at.named, ...options], { edit });
    const as = (login: string, path = '/bytes/7') =>
      ask(port, path, { headers: { authorization: basic(login) } });
    expect((await as(`${tool}-login:secret`)).status).toBe(200);
    expect(await shared.master.usedOnce(7, `${tool}-login`)).toBe(7);
    expect((await as('a\r\nb:secret')).status).toBe(tool === 'haproxy' ? 400 : 401);
    if (tool === 'caddy') expect((await as('caddy-login:secret', '/')).status).toBe(500);
  });

  test.each(WEB)('%s relays WebSockets and uploads, and unpacks no response', async (tool) => {
    const [key, accept] = [
      'Sec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==',
      'Sec-WebSocket-Accept: s3pPLMBiTxaQ9kYGzzhZRbK+xOo=',
    ];
    const packed = gzipSync(Buffer.alloc(MIB));
    const server = createServer((request, response) => {
      if (request.method === 'POST') return site(request, response);
      response.writeHead(200, { 'content-encoding': 'gzip' }).end(packed);
    }).on('upgrade', (_, socket) => {
      socket.write(head('HTTP/1.1 101 OK', 'Connection: Upgrade', 'Upgrade: websocket', accept));
      socket.on('error', () => {}).pipe(socket);
    });
    const config = `reverse_proxy 127.0.0.1:${await freePort()} 127.0.0.1:${await listenDuringTest(server)} uid=query:u`;
    const agent = await shared.fleet.agent(shared.master, { config });
    onTestFinished(async () => void (await agent.kill()));
    const port = await start(tool, [], { agent });
    expect((await ask(port, '/?u=packed')).bytes).toEqual(packed);
    const upload = await ask(port, '/?u=upload', { method: 'POST' }, Buffer.alloc(2 * MIB));
    expect(upload.json().received).toBe(2 * MIB);
    const upgrade = ['Host: a', 'Connection: Upgrade', 'Upgrade: websocket'];
    const wire = await Wire.open(port, head(`GET /?u=ws-${tool} HTTP/1.1`, ...upgrade, key));
    await wire.sees('\r\n\r\n');
    wire.socket.write('hello');
    await wire.sees('hello');
    expect(await shared.master.usedOnce(5, `ws-${tool}`)).toBe(5);
    wire.socket.destroy();

    await agent.kill();
    expect((await ask(port, '/?u=packed')).status).toBe(tool === 'haproxy' ? 503 : 502);
    await agent.start();
    expect((await ask(port, '/?u=packed')).status).toBe(200);
  });

  test('HAProxy serves HTTP/2 over TLS', async () => {
    const { ca, issue } = certificateAuthority();
    const pem = join(scratch(), 'a site.pem');
    writeFileSync(pem, Buffer.concat(Object.values(issue()).map((file) => readFileSync(file))));
    const port = await start('haproxy', [shared.at.query, '--cert', pem]);
    const session = connectHttp2(`https://127.0.0.1:${port}`, { ca: readFileSync(ca) } as never);
    onTestFinished(() => session.destroy());
    await expectExact('tls', () => downloadStream(session, `/bytes/${3 * MIB}?u=tls`));
  });

  test("HAProxy in TCP mode passes on each client's address", async () => {
    const port = await start('haproxy', [shared.at.tcp]);
    await expectExact('127.0.4.1', async () => {
      const got = await ask(port, `/bytes/${3 * MIB}`, { localAddress: '127.0.4.1' });
      return { status: got.status!, bytes: got.bytes.length, complete: got.complete };
    });
    expect((await ask(port, '/bytes/1', { localAddress: '127.0.4.2' })).status).toBe(200);
  });

  test('Squid delivers no byte past the quota, in plain HTTP or with HTTP/2 in a tunnel', async () => {
    const edit = (printed: string) => `${ANY_LOGIN}\n${printed}`;
    const port = await start('squid', [shared.at.parent, '--uid', 'login'], { edit });
    const as = (name: string) => ({ 'proxy-authorization': basic(`${name}:x`) });
    const get = (headers = {}) =>
      ask(port, `http://${shared.origin}/bytes/${3 * MIB}`, { headers });
    expect((await get()).status).toBe(407);
    await expectExact('squid', async () => {
      const { status, bytes, complete } = await get(as('squid'));
      return { status: status!, bytes: status === 200 ? bytes.length : 0, complete };
    });
    expect((await get(as('squid'))).status).toBe(429);

    const server = createHttp2Server((_, response) => {
      response.writeHead(200, { 'content-length': 3 * MIB }).end(pattern(3 * MIB));
    }).on('session', (session) => onTestFinished(() => session.destroy()));
    await once(server.listen(await freePort(), '127.0.0.1'), 'listening');
    onTestFinished(() => void server.close());
    const target = `127.0.0.1:${(server.address() as { port: number }).port}`;
    const session = await tunnelHttp2(port, target, as('squid-h2'));
    onTestFinished(() => session.destroy());
    await expectExact('squid-h2', () => downloadStream(session, '/'));
  });

  test('Squid names clients by address, judges paths, and answers nothing from its cache', async () => {
    const cacheable = await startSite((request, response) => {
      response.setHeader('cache-control', 'public, max-age=1000');
      site(request, response);
    });
    const port = await start('squid', [shared.at.parent]);
    const get = (url: string) => ask(port, url, { localAddress: '127.0.5.1', headers: FORGED });
    for (let i = 0; i < 3; i++) await get(`http://127.0.0.1:${cacheable}/bytes/7`);
    expect(await shared.master.usedOnce(21, '127.0.5.1')).toBe(21);
    const { headers } = (await get(`http://${shared.origin}/`)).json();
    expect(Object.keys(headers).join()).not.toMatch(/counted|forwarded|authorization/);
    const denied = await get(`http://a.example:${cacheable}/x/../shut/y`);
    expect([denied.status, String(denied.bytes)]).toEqual([403, expect.stringMatching(/^403 /)]);
    expect(shared.agent.child.output).not.toContain('count twice');
  });

  test('Squid fails closed while the agent is down, and serves as soon as it is back', async () => {
    const config = `forward_proxy 127.0.0.1:${await freePort()} trust=127.0.0.1 allow=127.0.0.1`;
    const agent = await shared.fleet.agent(shared.master, { config });
    const port = await start('squid', [], { agent });
    const get = async () => (await ask(port, `http://${shared.origin}/bytes/1`)).status;
    await agent.kill();
    for (let i = 0; i < 12; i++) expect([502, 503]).toContain(await get());
    await agent.start();
    expect(await get()).toBe(200);
  });

  /** An existing site with the three parts, and any `http` and `server` lines of its own. */
  async function existingSite(
    address: string,
    options: string[],
    own = ['', ''],
    agent = shared.agent,
  ) {
    const part = (name: string, ...more: string[]) =>
      weirConfig('nginx', agent, '--in-path', address, '--part', name, ...more);
    const [http, server, location] = await Promise.all([
      part('http', ...options),
      part('server'),
      part('location'),
    ]);
    const port = await freePort();
    const nginx = await startNginx({
      dir: scratch(),
      http: `${http}\n${own[0]}
        server {
          ${own[1]}\n${server}
          listen 127.0.0.1:${port};
          set $limit_proxy_xuid $cookie_user;
          location = /free { return 200 free; }
          location /folder/ { ${location}\n set $limit_proxy_host files.example; }
          location / { ${location}\n set $limit_proxy_host $host$uri; }
        }`,
    });
    onTestFinished(nginx.stop);
    return (user: string, path: string) =>
      ask(port, path, { headers: { ...FORGED, host: 'a.example', cookie: `user=${user}` } });
  }

  test("an existing nginx site names the user and the DST with the original's variables", async () => {
    const { master, at } = shared;
    const get = await existingSite(at.named, []);
    expect(String((await get('parts', '/free')).bytes)).toBe('free');
    await get('parts', '/bytes/7');
    expect(await master.usedOnce(7, 'parts', 'a.example/bytes/*')).toBe(7);
    const { json, bytes } = await get('parts', '/folder/');
    expect(json().headers.host).toBe('a.example');
    expect(await master.usedOnce(bytes.length, 'parts', 'files.example')).toBe(bytes.length);
    for (const path of ['/shut/x', '/a/%2e%2e//%73hut/%ff']) {
      expect((await get('parts', path)).status, path).toBe(403);
    }
    expect((await get('parts', '/%2573hut/x')).status).toBe(200);
    expect((await get('parts', '/x%0d%0aX-Weir-Dst:%20files.example')).status).toBe(400);
  });

  test('the http part serves the files of an existing nginx site', async () => {
    const get = await existingSite(shared.at.socketFiles, ['--root', shared.root]);
    expect(String((await get('part-files', '/folder/')).bytes)).toBe('index');
    expect(await shared.master.usedOnce(5, 'part-files', 'files.example')).toBe(5);
  });

  test('without dst_header=, $limit_proxy_host travels as the Host', async () => {
    const listen = `127.0.0.1:${await freePort()}`;
    const config = `reverse_proxy ${listen} ${shared.origin} uid=header:X-Weir-Uid`;
    const agent = await shared.fleet.agent(shared.master, { config });
    const { bytes } = await (await existingSite(listen, [], undefined, agent))('host', '/folder/');
    expect(await shared.master.usedOnce(bytes.length, 'host', 'files.example')).toBe(bytes.length);
  });

  test.each(['nginx', 'caddy', 'squid'] as const)(
    'the agent warns when %s also has the lines for the set-up beside it',
    async (tool) => {
      const [dir, listen] = [scratch(), `127.0.0.1:${await freePort()}`];
      chmodSync(dir, 0o777);
      const proxy =
        tool === 'squid'
          ? `forward_proxy ${listen} allow=127.0.0.1`
          : `reverse_proxy ${listen} ${shared.origin} ${NAMED}`;
      const config = `${proxy} trust=127.0.0.1\naccess_log ${dir}/weir.log`;
      const agent = await shared.fleet.agent(shared.master, { config });
      const part = (name: string) => weirConfig(tool, agent, '--part', name);
      if (tool === 'nginx') {
        const own = [await part('http'), `${await part('server')}\n${await part('location')}`];
        await (
          await existingSite(listen, [], own, agent)
        )('twice', '/bytes/1');
      } else if (tool === 'caddy') {
        const port = await freePort();
        const inPath = await weirConfig(tool, agent, '--in-path', '--part', 'site');
        const file = `{\n${await part('global')}}\nhttp://:${port} {\n${await part('site')}${inPath}}`;
        onTestFinished((await startCaddy(dir, file)).stop);
        await ask(port, '/bytes/1');
      } else {
        const beside = await weirConfig(tool, agent);
        const port = await start(tool, [], { agent, edit: (printed) => beside + printed });
        await untilStatus(200, () =>
          download(`http://127.0.0.1:${port}`, undefined, `http://${shared.origin}/bytes/1`),
        );
      }
      const warning = `${listen}: bytes count twice, because the proxy in front`;
      await agent.says(warning);
      await until('the master', async () =>
        JSON.stringify(await shared.master.status()).includes(warning),
      );
      expect((await shared.master.cli('status')).stdout).toContain(warning);
    },
  );
});
