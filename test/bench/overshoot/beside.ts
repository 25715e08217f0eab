// Proxies that ask before a request, and tell of its bytes afterwards.
import { startNginx } from '../../support/nginx.js';
import * as peers from '../../support/other-proxies.js';
import { freePort } from '../../support/ports.js';
import { LUA_REDIS_PROGRAMS, startLuaRedis } from '../harness/lua-redis.js';
import { direct, QUOTA_BYTES, type Setting, type SetUp, throughProxy } from './set-up.js';

async function weirConfigFor(tool: string, { fleet, master, dir }: Setting, ...options: string[]) {
  const agent = await fleet.agent(master, { config: `access_log ${dir}/weir.log` });
  return peers.weirConfig(tool, agent, ...options);
}

export const BESIDE: SetUp[] = [
  {
    name: 'nginx beside the agent',
    needs: ['nginx'],
    ledger: 'received',
    async start(setting) {
      const { bench, dir, port, site } = setting;
      const options = ['--listen', `127.0.0.1:${port}`, '--upstream', site];
      const http = await weirConfigFor('nginx', setting, ...options);
      bench.defer((await startNginx({ dir, http })).stop);
      return direct(port);
    },
  },
  {
    name: 'Caddy beside the agent',
    needs: ['caddy'],
    ledger: 'received',
    async start(setting) {
      const { bench, dir, port, site } = setting;
      const options = ['--site', `http://:${port}`, '--upstream', site];
      const file = await weirConfigFor('caddy', setting, ...options);
      bench.defer((await peers.startCaddy(dir, file)).stop);
      return direct(port);
    },
  },
  {
    name: 'Squid beside the agent',
    needs: ['squid'],
    ledger: 'received',
    async start(setting) {
      const squid = await peers.startSquid(setting.dir, await weirConfigFor('squid', setting));
      setting.bench.defer(squid.stop);
      return throughProxy(squid.port, setting.site);
    },
  },
  {
    name: 'shadowsocks',
    needs: ['ss-manager', 'ss-tunnel'],
    // A port's last bytes before its removal are never told of.
    ledger: 'unchecked',
    async start({ bench, fleet, master, dir, port, sitePort }) {
      const managerPort = await freePort();
      await fleet.agent(master, { config: `shadowsocks 127.0.0.1:${managerPort}` });
      bench.defer((await peers.startSsManager(dir, managerPort, { [port]: 'secret' })).stop);
      const tunnel = await peers.startSsTunnel(port, 'secret', sitePort);
      bench.defer(tunnel.stop);
      return direct(tunnel.port);
    },
  },
  {
    name: 'nginx with Lua and Redis, without Weir',
    needs: LUA_REDIS_PROGRAMS,
    ledger: 'unchecked',
    async start({ bench, port, site }) {
      const content = `proxy_pass http://${site};`;
      await startLuaRedis(bench, { listen: `127.0.0.1:${port}`, content, limitBytes: QUOTA_BYTES });
      return direct(port);
    },
  },
];
