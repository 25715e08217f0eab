import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Registry } from 'prom-client';
import { expect, onTestFinished } from 'vitest';
import { startForwardProxy } from '../../../local/front-ends/forward-proxy/forward-proxy.js';
import type { FrontEnd, FrontEndContext } from '../../../local/front-ends/front-end.js';
import { TIMEOUTS, type Timeouts } from '../../../local/front-ends/relay/timeouts.js';
import { startReverseProxy } from '../../../local/front-ends/reverse-proxy/reverse-proxy.js';
import { startTcpProxy } from '../../../local/front-ends/tcp-proxy/tcp-proxy.js';
import type {
  Endpoint,
  ForwardProxyConfig,
  ReverseProxyConfig,
  TcpProxyConfig,
} from '../../../shared/config/types.js';
import { freePort } from '../../support/ports.js';
import { QuotaGate } from '../../support/quota-gate.js';
import { recordedLog } from '../../support/recorded-log.js';
import { scratch } from '../../support/scratch.js';
import { until } from '../../support/wait.js';

type Options<Config = unknown> = Partial<Config> & {
  limitBytes?: number;
  timeouts?: Partial<Timeouts>;
};

type Start = (listen: Endpoint, context: FrontEndContext, timeouts: Timeouts) => Promise<FrontEnd>;

/** Every test also shows that its proxy finished each transfer. */
async function run({ limitBytes, timeouts }: Options, start: Start) {
  const gate = new QuotaGate(limitBytes);
  const { log, text: logged } = recordedLog();
  const metrics = new Registry();
  const port = await freePort();
  const proxy = await start(
    { host: '127.0.0.1', port },
    { gate, log, metrics },
    { ...TIMEOUTS, tickMs: 20, flushMs: 100, ...timeouts },
  );
  onTestFinished(async () => {
    await proxy.close(0);
    expect(gate.open.size, 'unfinished transfers').toBe(0);
  });
  return { proxy, gate, port, logged, metrics };
}

export function reverseProxy(upstreamPort: number, options: Options<ReverseProxyConfig> = {}) {
  const upstream = `http://127.0.0.1:${upstreamPort}`;
  return run(options, (listen, ...rest) =>
    startReverseProxy({ listen, upstream, uid: { from: 'ip' }, dst: 'host', ...options }, ...rest),
  );
}

export function forwardProxy(options: Options<ForwardProxyConfig> = {}) {
  return run(options, (listen, ...rest) =>
    startForwardProxy({ listen, allow: ['127.0.0.1/32'], ...options }, ...rest),
  );
}

export function tcpProxy(port: number, options: Options<TcpProxyConfig> = {}) {
  const upstream = { host: '127.0.0.1', port };
  return run(options, (listen, ...rest) =>
    startTcpProxy({ listen, upstream, dst: 'tcp', ...options }, ...rest),
  );
}

/** Cuts a download once the buffers before its client are full, and gives the bytes spent. */
export async function cutWhenStalled(gate: QuotaGate) {
  let before = 0;
  await until('the download to stall', () => {
    const stalled = before > 0 && gate.used.down === before;
    before = gate.used.down;
    return stalled;
  });
  gate.cutAll();
  return gate.used.down;
}

export function fileWith(content: string | Buffer) {
  const path = join(scratch(), 'list.txt');
  writeFileSync(path, content);
  return path;
}
