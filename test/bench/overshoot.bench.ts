import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { createServer, type RequestListener } from 'node:http';
import { join } from 'node:path';
import { setTimeout as pause } from 'node:timers/promises';
import { pino } from 'pino';
import { startAgent } from '../../local/library/index.js';
import { KIB, MIB } from '../../shared/bytes.js';
import { download, type Download, totalBytes } from '../support/download.js';
import { Fleet, type Master } from '../support/fleet.js';
import { startNginx } from '../support/nginx.js';
import * as peers from '../support/other-proxies.js';
import { freePort } from '../support/ports.js';
import { until } from '../support/wait.js';
import { Bench, type Benchmark } from './harness/bench.js';
import { LUA_REDIS_PROGRAMS, startLuaRedis } from './harness/lua-redis.js';

const QUOTA_BYTES = 10 * MIB;
const FILE = Buffer.alloc(8 * MIB);
const PARALLEL = 16;
/** Without a pause, the figure of a front end that refuses late would only tell this machine's speed. */
const PAUSE_MS = 500;
const MAX_FOLLOW_UPS = 60;
const HEADS_BYTES = 16 * KIB;
const LUA_REDIS = 'nginx with Lua and Redis, without Weir';

interface Setting {
  bench: Bench;
  fleet: Fleet;
  master: Master;
  dir: string;
  /** Free, for the front end to listen on. */
  port: number;
  site: string;
  sitePort: number;
}

const serveFile: RequestListener = (request, response) =>
  response.end(request.url === '/empty' ? '' : FILE);

async function serve(bench: Bench, port: number, listener: RequestListener) {
  const server = createServer(listener);
  await once(server.listen(port, '127.0.0.1'), 'listening');
  bench.defer(() => server.close().closeAllConnections());
}

function inPath(directive: (listen: string, site: string) => string) {
  return async ({ fleet, master, port, site }: Setting) => {
    await fleet.agent(master, { config: directive(`127.0.0.1:${port}`, site) });
    return port;
  };
}

async function weirConfigFor(tool: string, { fleet, master, dir }: Setting, ...options: string[]) {
  const agent = await fleet.agent(master, { config: `access_log ${dir}/weir.log` });
  return peers.weirConfig(tool, agent, ...options);
}

/** Each starts a front end to the site, and gives the port for clients. */
const FRONT_ENDS: Record<string, (setting: Setting) => Promise<number>> = {
  reverse_proxy: inPath((listen, site) => `reverse_proxy ${listen} ${site}`),
  forward_proxy: inPath((listen) => `forward_proxy ${listen} allow=127.0.0.1`),
  tcp_proxy: inPath((listen, site) => `tcp_proxy ${listen} ${site}`),
  async library({ bench, master, dir, port }) {
    writeFileSync(join(dir, 'agent.conf'), `main_server_port ${master.port}`);
    const agent = await startAgent(join(dir, 'agent.conf'), { log: pino({ level: 'silent' }) });
    bench.defer(() => agent.close());
    const meter = agent.middleware();
    await serve(bench, port, (request, response) =>
      meter(request, response, () => serveFile(request, response)),
    );
    return port;
  },
  async nginx(setting) {
    const { bench, dir, port, site } = setting;
    const http = await weirConfigFor(
      'nginx',
      setting,
      '--listen',
      `127.0.0.1:${port}`,
      '--upstream',
      site,
    );
    bench.defer((await startNginx({ dir, http })).stop);
    return port;
  },
  async [LUA_REDIS]({ bench, port, site }) {
    const content = `proxy_pass http://${site};`;
    await startLuaRedis(bench, { listen: `127.0.0.1:${port}`, content, limitBytes: QUOTA_BYTES });
    return port;
  },
  async Caddy(setting) {
    const { bench, dir, port, site } = setting;
    const file = await weirConfigFor(
      'caddy',
      setting,
      '--site',
      `http://:${port}`,
      '--upstream',
      site,
    );
    bench.defer((await peers.startCaddy(dir, file)).stop);
    return port;
  },
  async Squid(setting) {
    const squid = await peers.startSquid(setting.dir, await weirConfigFor('squid', setting));
    setting.bench.defer(squid.stop);
    return squid.port;
  },
  async shadowsocks({ bench, fleet, master, dir, port, sitePort }) {
    const managerPort = await freePort();
    await fleet.agent(master, { config: `shadowsocks 127.0.0.1:${managerPort}` });
    bench.defer((await peers.startSsManager(dir, managerPort, { [port]: 'secret' })).stop);
    const tunnel = await peers.startSsTunnel(port, 'secret', sitePort);
    bench.defer(tunnel.stop);
    return tunnel.port;
  },
};

const FORWARDING = ['forward_proxy', 'Squid'];
const EXACT = ['reverse_proxy', 'forward_proxy', 'tcp_proxy', 'library'];
/** One has no ledger, and a port's last bytes before its removal are never told of. */
const UNCHECKED = [LUA_REDIS, 'shadowsocks'];
const CLOSED: Download = { status: 0, bytes: 0, complete: false };

/** The body bytes that a client gets until it is refused. */
async function receivedBytes(get: (path: string) => Promise<Download>) {
  await until('the front end', async () => (await get('/empty')).status === 200);
  const downloads = await Promise.all(Array.from({ length: PARALLEL }, () => get('/file')));
  do {
    if (downloads.length >= PARALLEL + MAX_FOLLOW_UPS) throw new Error('It never refused.');
    await pause(PAUSE_MS);
    downloads.push(await get('/file'));
  } while (downloads.at(-1)!.status === 200);
  return totalBytes(downloads);
}

/** In path the ledger ends at the quota. After a log it has the bodies, and perhaps their heads. */
async function checkLedger(name: string, master: Master, received: number) {
  if (UNCHECKED.includes(name)) return;
  const least = EXACT.includes(name) ? QUOTA_BYTES : received;
  const most = EXACT.includes(name) ? least : least + HEADS_BYTES;
  const counted = await master.usedOnce(least, null);
  if (counted < least || counted > most) {
    throw new Error(`${name}: the ledger has ${counted} bytes, and ${received} arrived`);
  }
}

/** One round, with a master and a front end of its own. */
async function overshootBytes(bench: Bench, name: string, sitePort: number) {
  const part = new Bench(bench.quick);
  bench.defer(() => part.close());
  const fleet = new Fleet();
  part.defer(() => fleet.close());
  // Only downloads, so that what the client receives can be set against the quota.
  const master = await fleet.master({ rules: '* * CHECK 0 1h 10m - -', config: 'count download' });
  const [dir, free, site] = [part.scratch(), await freePort(), `127.0.0.1:${sitePort}`];
  const port = await FRONT_ENDS[name]({
    bench: part,
    fleet,
    master,
    dir,
    port: free,
    site,
    sitePort,
  });
  const received = await receivedBytes((path) =>
    (FORWARDING.includes(name)
      ? download(`http://127.0.0.1:${port}`, undefined, `http://${site}${path}`)
      : download(`http://127.0.0.1:${port}${path}`)
    ).catch(() => CLOSED),
  );
  await checkLedger(name, master, received);
  await part.close();
  return received - QUOTA_BYTES;
}

export default {
  title: `bytes past a 10 MiB quota: ${PARALLEL} downloads of 8 MiB at once, then more until refused`,
  needs: [...LUA_REDIS_PROGRAMS, 'caddy', 'squid', 'ss-manager', 'ss-tunnel'],
  async run(bench) {
    const sitePort = await freePort();
    await serve(bench, sitePort, serveFile);
    const contenders = Object.keys(FRONT_ENDS).map((name) => [
      name,
      () => overshootBytes(bench, name, sitePort),
    ]);
    const results = await bench.rounds<string, number>(Object.fromEntries(contenders), 3);
    for (const [name, samples] of Object.entries(results)) {
      const mib = samples.map((bytes) => bytes / MIB);
      if (EXACT.includes(name)) bench.figure(name, samples, 'bytes', { atMost: 0 });
      else bench.figure(name, mib, 'MiB');
    }
  },
} satisfies Benchmark;
