import type { Logger } from 'pino';
import { systemClock } from '../shared/clock.js';
import { loadAgentConfig } from '../shared/config/agent.js';
import type { AgentConfig } from '../shared/config/types.js';
import { type Daemon, warnOfRestart } from '../shared/daemon/run.js';
import { keepHeapTight } from '../shared/heap.js';
import { Teardown } from '../shared/daemon/teardown.js';
import { startApi } from './api/server.js';
import { startAccessLog } from './front-ends/access-log/follow.js';
import { caddyRoute } from './front-ends/caddy/admission.js';
import type { FrontEnd, WatchedContext } from './front-ends/front-end.js';
import { startGost } from './front-ends/gost/plugins.js';
import { startLiveCut } from './front-ends/live-cut/live-cut.js';
import { startShadowsocks } from './front-ends/shadowsocks/poller.js';
import { UsageWatch } from './monitoring/usage-watch.js';
import { startUdpProxy } from './front-ends/udp/udp-proxy.js';
import { startRuntime } from './runtime.js';
import { DRAIN_MS } from './workers/pool.js';
import { Primary } from './workers/primary.js';
import { startProxies } from './workers/proxies.js';

/** The API comes last, so that `/healthz` answers only when everything listens. */
async function* startFrontEnds(
  config: AgentConfig,
  context: WatchedContext,
  primary: Primary,
): AsyncGenerator<FrontEnd> {
  yield* startProxies(config, context);
  for (const proxy of config.udpProxies) yield startUdpProxy(proxy, context);
  for (const accessLog of config.accessLogs) yield startAccessLog(accessLog, context);
  for (const manager of config.shadowsocks) yield startShadowsocks(manager, context);
  const apiOwners = new Map<string, string>();
  for (const xray of config.xray) {
    // The gRPC library takes time and memory to load, which other agents are spared.
    const { startXray } = await import('./front-ends/xray/poller.js');
    yield startXray(xray, context, apiOwners);
  }
  const gost = await startGost(config.gost, context);
  yield gost;
  const api = await startApi(config, context, [caddyRoute(context), ...gost.routes]);
  yield api;
  primary.start(api.handlers);
}

/** Wires an agent to its front ends. */
export function startAgent(config: AgentConfig, log: Logger): Promise<Daemon> {
  keepHeapTight();
  return Teardown.guard(async (teardown) => {
    const runtime = await startRuntime(config, log);
    teardown.defer(() => runtime.stop());
    const { gate, metrics } = runtime;
    const liveCut = config.liveCut ? startLiveCut({ gate, metrics, log }) : undefined;
    teardown.defer(() => liveCut?.stop());
    const frontEnds: FrontEnd[] = [];
    const primary = new Primary(config, runtime, log);
    teardown.defer(() =>
      Promise.all([primary.stop(), ...frontEnds.map((frontEnd) => frontEnd.close(DRAIN_MS))]),
    );
    const watch = new UsageWatch({ gate, metrics, log }, systemClock);
    teardown.defer(watch.stop);
    const context = {
      gate: liveCut?.gate ?? gate,
      metrics,
      log,
      watch,
      liveCut,
      ...primary.context,
    };
    for await (const frontEnd of startFrontEnds(config, context, primary)) frontEnds.push(frontEnd);
    log.info({ name: config.name }, 'listening');
    return {
      async reload() {
        primary.reopenLogs();
        const fresh = loadAgentConfig(config.file).config;
        warnOfRestart(config, fresh, ['zones', 'workers'], log);
        runtime.reload(fresh.zones);
        primary.reload(fresh);
        log.info('zones reloaded');
      },
      stop: () => teardown.run(),
    };
  });
}
