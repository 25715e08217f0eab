// These front ends remember nothing beyond a connection, so every worker runs them. All others run
// in the primary alone.
import type { AgentConfig, SocketAddress } from '../../shared/config/types.js';
import { startForwardProxy } from '../front-ends/forward-proxy/forward-proxy.js';
import type { FrontEnd, FrontEndContext } from '../front-ends/front-end.js';
import { startReverseProxy } from '../front-ends/reverse-proxy/reverse-proxy.js';
import { startTcpProxy } from '../front-ends/tcp-proxy/tcp-proxy.js';

export async function* startProxies(
  config: AgentConfig,
  context: FrontEndContext,
): AsyncGenerator<FrontEnd> {
  for (const proxy of config.reverseProxies) yield startReverseProxy(proxy, context);
  for (const proxy of config.forwardProxies) yield startForwardProxy(proxy, context);
  for (const proxy of config.tcpProxies) yield startTcpProxy(proxy, context);
}

export function proxyAddresses(config: AgentConfig): SocketAddress[] {
  const { reverseProxies, forwardProxies, tcpProxies } = config;
  return [...reverseProxies, ...forwardProxies, ...tcpProxies].map(({ listen }) => listen);
}

/** `live_cut` must see the socket over which a proxy asks, so the primary then serves the API alone. */
export function servesApi(config: AgentConfig): boolean {
  return !config.liveCut;
}
