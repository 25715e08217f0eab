// Proxies beside an agent that has `live_cut 1`. Closing their connections needs root.
import { download } from '../../support/download.js';
import { basic } from '../../support/http-client.js';
import { startNginx } from '../../support/nginx.js';
import * as peers from '../../support/other-proxies.js';
import { freePort } from '../../support/ports.js';
import { direct, type Get, type Setting, type SetUp } from './set-up.js';
import type { SteadySetUp } from './steady.js';

async function weirConfigFor(tool: string, { fleet, master, dir }: Setting, ...options: string[]) {
  const agent = await fleet.agent(master, { config: `access_log ${dir}/weir.log\nlive_cut 1` });
  return peers.weirConfig(tool, agent, ...options);
}

function usersByQuery(port: number) {
  const as =
    (user: string): Get =>
    (path) =>
      direct(port)(`${path}?uid=${user}`);
  return { spender: as('spender'), other: as('other') };
}

const NGINX: SteadySetUp = {
  name: 'nginx with live_cut',
  needs: ['nginx'],
  edges: 2,
  async start(setting) {
    const { bench, dir, port, site } = setting;
    const options = ['--listen', `127.0.0.1:${port}`, '--upstream', site, '--uid', 'query:uid'];
    const http = await weirConfigFor('nginx', setting, ...options);
    bench.defer((await startNginx({ dir, http })).stop);
    return usersByQuery(port);
  },
};

/** Over loopback most of a burst has moved before the first reading, and this row shows that. */
export const LIVE_CUT: SetUp[] = [
  { ...NGINX, ledger: 'unchecked', start: async (setting) => (await NGINX.start(setting)).spender },
];

export const STEADY_LIVE_CUT: SteadySetUp[] = [
  NGINX,
  {
    name: 'Caddy with live_cut',
    needs: ['caddy'],
    edges: 2,
    async start(setting) {
      const { bench, dir, port, site } = setting;
      const options = ['--site', `http://:${port}`, '--upstream', site, '--uid', 'query:uid'];
      const file = await weirConfigFor('caddy', setting, ...options);
      bench.defer((await peers.startCaddy(dir, file)).stop);
      return usersByQuery(port);
    },
  },
  {
    name: 'Squid with live_cut',
    needs: ['squid'],
    edges: 2,
    async start(setting) {
      const login = 'auth_param basic program /usr/lib/squid/basic_fake_auth';
      const config = await weirConfigFor('squid', setting, '--uid', 'login');
      const { port, stop } = await peers.startSquid(setting.dir, `${login}\n${config}`);
      setting.bench.defer(stop);
      const as =
        (user: string): Get =>
        (path) =>
          download(`http://127.0.0.1:${port}`, undefined, `http://${setting.site}${path}`, {
            'proxy-authorization': basic(`${user}:x`),
          });
      return { spender: as('spender'), other: as('other') };
    },
  },
  {
    name: 'shadowsocks with live_cut',
    needs: ['ss-manager', 'ss-tunnel'],
    // The port is the user, and one machine has each port once.
    edges: 1,
    async start({ bench, fleet, master, dir, port, sitePort }) {
      const [managerPort, otherPort] = [await freePort(), await freePort()];
      const passwords = { [port]: 'secret', [otherPort]: 'secret' };
      bench.defer((await peers.startSsManager(dir, managerPort, passwords)).stop);
      await fleet.agent(master, { config: `shadowsocks 127.0.0.1:${managerPort}\nlive_cut 1` });
      async function through(serverPort: number) {
        const tunnel = await peers.startSsTunnel(serverPort, 'secret', sitePort);
        bench.defer(tunnel.stop);
        return direct(tunnel.port);
      }
      return { spender: await through(port), other: await through(otherPort) };
    },
  },
];
