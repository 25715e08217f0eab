import { once } from 'node:events';
import { chmodSync, mkdtempSync } from 'node:fs';
import { createServer, request, type IncomingMessage, type RequestOptions } from 'node:http';
import { connect, constants } from 'node:http2';
import { join } from 'node:path';
import { afterAll, beforeAll, onTestFinished, vi } from 'vitest';
import { metric } from '../../bench/harness/gauges.js';
import { sharedCluster } from '../../support/cluster.js';
import type { Agent } from '../../support/fleet.js';
import { basic } from '../../support/http-client.js';
import { startNginx } from '../../support/nginx.js';
import * as peers from '../../support/other-proxies.js';
import { freePort } from '../../support/ports.js';
import { streamSite } from '../../support/streams.js';
import { until } from '../../support/wait.js';

export { describeAsRoot } from '../../support/programs.js';

vi.setConfig({ testTimeout: 120_000, hookTimeout: 180_000 });

export type Tool = 'nginx' | 'caddy' | 'squid';

/** One request whose progress can be watched. It is ended with the running test. */
export class Stream {
  bytes = 0;
  status = 0;
  closed = false;
  response: IncomingMessage | undefined;
  readonly request;

  constructor(options: RequestOptions) {
    this.request = request({ host: '127.0.0.1', agent: false, ...options }, (response) => {
      this.response = response;
      this.status = response.statusCode!;
      response.on('data', (chunk: Buffer) => (this.bytes += chunk.length)).on('error', () => {});
    });
    this.request.on('error', () => {}).on('close', () => (this.closed = true));
    if (!options.method) this.request.end();
    onTestFinished(() => void this.request.destroy());
  }

  /** Waits until this much more has arrived. */
  async gains(bytes: number) {
    const goal = this.bytes + bytes;
    await until('the stream to go on', () => this.bytes >= goal || this.closed);
    if (this.bytes < goal) throw new Error(`The stream ended, with status ${this.status}`);
  }

  async ends() {
    await until('the stream to end', () => this.closed);
    return this;
  }
}

/** Several requests on one connection of HTTP/2 without TLS. */
export function http2Session(port: number) {
  const session = connect(`http://127.0.0.1:${port}`).on('error', () => {});
  onTestFinished(() => session.destroy());
  function open(user: string, path: string, host = 'a.example') {
    const stream = session
      .request({ ':path': path, ':authority': host, user })
      .on('error', () => {});
    const seen = { bytes: 0, cancel: () => stream.close(constants.NGHTTP2_CANCEL) };
    stream.on('data', (chunk: Buffer) => (seen.bytes += chunk.length));
    return seen;
  }
  return { session, open };
}

type Edit = (printed: string) => string | Promise<string>;
export type Edge = Awaited<ReturnType<ReturnType<typeof sharedRig>['edge']>>;

export interface EdgeOptions {
  /** It changes what `weir config` printed. */
  edit?: Edit;
  /** A command that becomes the agent. */
  launcher?: string[];
  /** More directives for the agent. */
  config?: string;
  /** The proxy reaches the agent's API on a Unix socket. */
  unixApi?: boolean;
  /** The proxy's config is printed before `live_cut` is set, as release 0.2.0 would print it. */
  oldConfig?: boolean;
}

/** A master and a site that all tests of a suite share. Users are named by a header, or a login. */
export function sharedRig(rules: string, config = 'count download') {
  const site = createServer(streamSite);
  const stops: (() => unknown)[] = [];
  const shared = sharedCluster(async (fleet) => {
    const sitePort = await freePort();
    await once(site.listen(sitePort, '127.0.0.1'), 'listening');
    return { sitePort, master: await fleet.master({ rules, config }) };
  });
  afterAll(async () => {
    site.close().closeAllConnections();
    await Promise.all(stops.map((stop) => stop()));
  });

  async function startProxy(tool: Tool, agent: Agent, dir: string, edit: Edit) {
    const print = async (...options: string[]) =>
      edit(await peers.weirConfig(tool, agent, ...options));
    if (tool === 'squid') {
      const login = 'auth_param basic program /usr/lib/squid/basic_fake_auth';
      return peers.startSquid(dir, `${login}\n${await print('--uid', 'login')}`);
    }
    const port = await freePort();
    const options = ['--upstream', `127.0.0.1:${shared.sitePort}`, '--uid', 'header:user'];
    if (tool === 'caddy') {
      const file = await print('--site', `http://:${port}`, ...options);
      return { port, ...(await peers.startCaddy(dir, file)) };
    }
    const http = await print('--listen', `127.0.0.1:${port}`, ...options);
    return { port, ...(await startNginx({ dir, http, workers: 1 })) };
  }

  /** A real proxy, with an agent of its own. */
  async function edge(tool: Tool, options: EdgeOptions = {}) {
    const { edit = String, launcher, unixApi, oldConfig, config = '' } = options;
    chmodSync(shared.fleet.dir, 0o755);
    const dir = mkdtempSync(join(shared.fleet.dir, `${tool}-`));
    const log = join(dir, 'weir.log');
    const base = `${config}\naccess_log ${log}\n${unixApi ? `local_server_path ${dir}/api.sock` : ''}`;
    const agent = await shared.fleet.agent(shared.master, { config: base, start: false });
    if (!oldConfig) agent.setConfig(`${base}\nlive_cut 1`);
    const { port, stop } = await startProxy(tool, agent, dir, edit);
    stops.push(stop);
    agent.setConfig(`${base}\nlive_cut 1`);
    agent.spawn(launcher);
    const said = (text: string) => agent.child.output.includes(text);
    await until('the agent', () => said('new rules in force') && said('listening'), 150_000);
    const open = (user: string, path: string, more: RequestOptions = {}) =>
      new Stream({
        port,
        path: tool === 'squid' ? `http://127.0.0.1:${shared.sitePort}${path}` : path,
        ...more,
        headers: { user, 'proxy-authorization': basic(`${user}:x`), ...more.headers },
      });
    const watched = () => metric(agent, 'weir_live_cut_connections');
    const closed = () => metric(agent, 'weir_live_cut_closed_total');
    return { agent, port, log, open, watched, closed };
  }

  /** An edge for all tests of the suite. */
  function sharedEdge(tool: Tool, options?: EdgeOptions) {
    const result = {} as Awaited<ReturnType<typeof edge>>;
    beforeAll(async () => void Object.assign(result, await edge(tool, options)));
    return result;
  }

  /** Waits until the master shows a warning. */
  async function warns(text: string) {
    await until(`a warning of "${text}"`, async () =>
      JSON.stringify(await shared.master.status()).includes(text),
    );
  }

  function reload(rules: string) {
    shared.master.writeRules(rules);
    shared.master.signal('SIGHUP');
  }

  return Object.assign(shared, { edge, sharedEdge, warns, reload });
}
