import { join } from 'node:path';
import { expect, onTestFinished, vi } from 'vitest';
import { cluster } from '../../support/cluster.js';
import { download } from '../../support/download.js';
import { askSite, basic, type Ask } from '../../support/http-client.js';
import * as peers from '../../support/other-proxies.js';
import { freePort } from '../../support/ports.js';
import { scratch } from '../../support/scratch.js';
import { until } from '../../support/wait.js';
import { startSite } from '../../support/wire.js';

// A test starts five processes or more, which alone can take a busy machine a minute.
vi.setConfig({ testTimeout: 180_000 });

interface Extra {
  /** For `weir config`. */
  options?: string[];
  /** The proxy's own config, before and after Weir's. */
  before?: string;
  after?: string;
  /** Changes what was printed. */
  edit?: (printed: string) => string;
  /** For the agent. */
  config?: string;
}

/** Squid takes any password, as its `basic_fake_auth` does. */
export const ANY_LOGIN = 'auth_param basic program /usr/lib/squid/basic_fake_auth';

/** A master and a site, and ways to add real proxies, each with an agent of its own. */
export async function rig(rules: string, config?: string) {
  const fleet = cluster();
  const [master, sitePort] = await Promise.all([fleet.master({ rules, config }), startSite()]);

  async function loggingAgent(config = '') {
    const dir = scratch();
    const log = join(dir, 'weir.log');
    return {
      dir,
      log,
      agent: await fleet.agent(master, { config: `access_log ${log}\n${config}` }),
    };
  }

  async function squid({
    options = [],
    before = '',
    after = '',
    config,
    edit = String,
  }: Extra = {}) {
    const { dir, log, agent } = await loggingAgent(config);
    const printed = edit(await peers.weirConfig('squid', agent, ...options));
    const { port, stop, child } = await peers.startSquid(dir, [before, printed, after].join('\n'));
    onTestFinished(stop);
    const get = (user: string, path: string, { headers, body }: Ask = {}, host = 'a.example') =>
      askSite(port, `http://${host}:${sitePort}${path}`, {
        headers: { 'proxy-authorization': basic(`${user}:x`), ...headers },
        body,
      });
    return { agent, log, port, child, get };
  }

  async function caddy({
    options = [],
    before = '',
    after = '',
    config,
    edit = String,
  }: Extra = {}) {
    const { dir, log, agent } = await loggingAgent(config);
    const port = await freePort();
    const site = ['--site', `http://a.example:${port}`, '--upstream', `127.0.0.1:${sitePort}`];
    const printed = edit(await peers.weirConfig('caddy', agent, ...site, ...options));
    const caddyfile =
      printed.replace(/^ +log$/m, `${before}\n$&`) + after.replace('PORT', `${port}`);
    onTestFinished((await peers.startCaddy(dir, caddyfile)).stop);
    return { agent, log, port, get: (path: string, more?: Ask) => askSite(port, path, more) };
  }

  async function shadowsocks(passwords: Record<number, string>, config = '') {
    const managerPort = await freePort();
    const manager = await peers.startSsManager(scratch(), managerPort, passwords);
    onTestFinished(manager.stop);
    const agent = await fleet.agent(master, {
      config: `shadowsocks 127.0.0.1:${managerPort} dst=a.example\n${config}`,
    });
    const tunnels = new Map<number, number>();
    for (const [port, password] of Object.entries(passwords)) {
      const tunnel = await peers.startSsTunnel(Number(port), password, sitePort);
      onTestFinished(tunnel.stop);
      tunnels.set(Number(port), tunnel.port);
    }
    /** Rejects when the port is closed. */
    const get = (port: number, bytes: number) =>
      download(`http://127.0.0.1:${tunnels.get(port)}/bytes/${bytes}`);
    const isOpen = async (port: number) => port in (await manager.totals());
    return { agent, manager, get, isOpen };
  }

  async function topUp(uid: string, size: string) {
    const { status, stderr } = await master.cli(
      'topup',
      '--uid',
      uid,
      '--unit',
      '*',
      '--bytes',
      size,
    );
    expect({ status, stderr }).toEqual({ status: 0, stderr: '' });
  }

  return { fleet, master, sitePort, squid, caddy, shadowsocks, topUp };
}

/** Repeats a request that costs nothing until it gets `status`. */
export function untilStatus<Answer extends { status: number }>(
  status: number,
  request: () => Promise<Answer>,
) {
  return until(`a ${status}`, async () => {
    const answer = await request();
    return answer.status === status && answer;
  }) as Promise<Answer>;
}
