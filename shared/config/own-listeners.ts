// This file finds traffic that one agent would count in two places.
import { endpointOfUrl, formatSocketAddress, isLocalOnly, reaches } from '../net/address.js';
import type { AgentConfig, ProxyConfig, SocketAddress } from './types.js';

export function listenersOf(agent: AgentConfig): ProxyConfig[] {
  return [...agent.reverseProxies, ...agent.forwardProxies, ...agent.tcpProxies];
}

/** This gives the proxy of this agent that a connection to `target` would arrive at. */
export function listenerAt(agent: AgentConfig, target: SocketAddress): ProxyConfig | undefined {
  return listenersOf(agent).find(({ listen }) => reaches(target, listen));
}

/** `origin` is a URL, or `unix:` and a path. */
export function addressOfOrigin(origin: string): SocketAddress {
  if (origin.startsWith('unix:')) return { path: origin.slice('unix:'.length) };
  return endpointOfUrl(new URL(origin));
}

/** This gives a sentence for each proxy that passes its traffic on to one of the agent's own. */
export function chainedListeners(agent: AgentConfig): string[] {
  const hops: (readonly [ProxyConfig, SocketAddress])[] = [
    ...agent.reverseProxies.map((proxy) => [proxy, addressOfOrigin(proxy.upstream)] as const),
    ...agent.tcpProxies.map((proxy) => [proxy, proxy.upstream] as const),
    ...agent.forwardProxies.flatMap((proxy) =>
      (proxy.via?.hops[0] ?? []).map((url) => [proxy, addressOfOrigin(url)] as const),
    ),
  ];
  return hops
    .filter(([, target]) => listenerAt(agent, target))
    .map(
      ([{ listen }, target]) =>
        `the proxy on ${formatSocketAddress(listen)} passes its traffic to this agent's own proxy on ${formatSocketAddress(target)}, so every byte would count twice`,
    );
}

/**
 * Warns of a log beside a proxy that expects another in front of it on this machine. Two sites may
 * well use one each, and the config cannot tell, so a running agent leaves this warning out.
 */
export function lintBothSetUps(agent: AgentConfig): string[] {
  const [log] = agent.accessLogs;
  const behindProxy = [
    ...agent.reverseProxies.filter(({ trust, uid }) => trust ?? uid.from !== 'ip'),
    ...agent.forwardProxies.filter(({ trust }) => trust),
  ].find(({ listen }) => isLocalOnly(listen));
  if (!log || !behindProxy) return [];
  return [
    `${agent.file}: warning: a request that passes through ${formatSocketAddress(behindProxy.listen)} and is also logged to ${log.file} counts twice; give each site only one of the two`,
  ];
}
