// These front ends remember something between requests, so worker 1 alone runs them.
import { systemClock } from '../../shared/clock.js';
import type { AgentConfig } from '../../shared/config/types.js';
import type { Teardown } from '../../shared/daemon/teardown.js';
import { startApi } from '../api/server.js';
import { startAccessLog } from '../front-ends/access-log/follow.js';
import { caddyRoute } from '../front-ends/caddy/admission.js';
import type { FrontEnd, FrontEndContext, WatchedContext } from '../front-ends/front-end.js';
import { startGost } from '../front-ends/gost/plugins.js';
import { startLiveCut } from '../front-ends/live-cut/live-cut.js';
import { startShadowsocks } from '../front-ends/shadowsocks/poller.js';
import { startUdpProxy } from '../front-ends/udp/udp-proxy.js';
import { UsageWatch } from '../monitoring/usage-watch.js';

/** Adds the parts that these front ends share. `teardown` must run after they have closed. */
export function watchedContext(
  config: AgentConfig,
  context: FrontEndContext,
  teardown: Teardown,
): WatchedContext {
  const { gate, metrics, log } = context;
  const liveCut = config.liveCut ? startLiveCut({ gate, metrics, log }) : undefined;
  teardown.defer(() => liveCut?.stop());
  const watch = new UsageWatch({ gate, metrics, log }, systemClock);
  teardown.defer(watch.stop);
  return { ...context, gate: liveCut?.gate ?? gate, watch, liveCut };
}

/** The API comes last, so that `/healthz` answers only when everything listens. */
export async function* startFrontEnds(
  config: AgentConfig,
  context: WatchedContext,
): AsyncGenerator<FrontEnd> {
  for (const proxy of config.udpProxies) yield startUdpProxy(proxy, context);
  for (const accessLog of config.accessLogs) yield startAccessLog(accessLog, context);
  for (const manager of config.shadowsocks) yield startShadowsocks(manager, context);
  const apiOwners = new Map<string, string>();
  for (const xray of config.xray) {
    // The gRPC library takes time and memory to load, which other agents are spared.
    const { startXray } = await import('../front-ends/xray/poller.js');
    yield startXray(xray, context, apiOwners);
  }
  const gost = await startGost(config.gost, context);
  yield gost;
  yield startApi(config, context, [caddyRoute(context), ...gost.routes]);
}
