// What the set-ups share in which a tool passes every byte through one of the agent's proxies.
import { isDeepStrictEqual } from 'node:util';
import { Option } from 'commander';
import { UID_HEADER } from '../../local/front-ends/http/forwarded.js';
import { TIMEOUTS } from '../../local/front-ends/relay/timeouts.js';
import { addressOfOrigin, chainedListeners } from '../../shared/config/own-listeners.js';
import type {
  AgentConfig,
  ForwardProxyConfig,
  ProxyConfig,
  ReverseProxyConfig,
  SocketAddress,
  UidSource,
} from '../../shared/config/types.js';
import { Failure } from '../../shared/failure.js';
import { loadSecret } from '../../shared/link/credentials.js';
import {
  formatLocalEndpoint,
  formatSocketAddress,
  isLocalOnly,
  isLoopback,
  rangeMatcher,
  reaches,
  UNIX_PEER,
} from '../../shared/net/address.js';
import { asArgument } from '../arguments.js';
import { warn } from '../output.js';
import { parseListen } from './options.js';

/** A tool waits this much longer than the agent, so that the agent's time-outs are the ones in force. */
const TIMEOUT_MARGIN_SECONDS = 5;

export interface InPathOptions {
  /** An address picks one of several proxies. */
  readonly inPath?: true | string;
  readonly fail?: 'open' | 'closed';
  readonly upstream?: string;
  readonly root?: string;
}

export function inPathOption(directive: string): Option {
  return new Option('--in-path [address]', `pass all bytes through the agent's ${directive}`)
    .argParser(asArgument((text) => (text.startsWith('unix:/') ? text : parseListen(text))))
    .conflicts('log');
}

export const NO_FAIL_OPEN =
  '--fail open cannot be used with --in-path: bytes that went round the agent could never be counted';

/** `example` is a directive that would do, with LISTEN for its address. */
export function chooseProxy<Proxy extends ProxyConfig & { readonly upstream?: unknown }>(
  agent: AgentConfig,
  candidates: readonly Proxy[],
  { inPath = true, upstream }: InPathOptions,
  example: string,
): Proxy {
  const named = candidates.filter(
    ({ listen }) =>
      inPath === true ||
      inPath === formatSocketAddress(listen) ||
      ('port' in listen && inPath === `${listen.port}`),
  );
  const fitting = named.filter((proxy) => !upstream || passesTo(proxy.upstream, upstream));
  const [proxy, ...others] = preferringUnixSocket(fitting);
  if (!proxy) {
    const line = example
      .replace('LISTEN', inPath === true ? 'LISTEN' : inPath)
      .replace('UPSTREAM', upstream ?? 'UPSTREAM');
    throw new Failure(`--in-path needs a line such as "${line}" in ${agent.file}`);
  }
  if (others.length > 0) {
    const kind = candidates === (agent.reverseProxies as unknown) ? 'reverse proxies' : 'proxies';
    throw new Failure(`${agent.file} has several ${kind}; name one, as --in-path HOST:PORT`);
  }
  chainedListeners(agent).forEach(warn);
  if (agent.accessLogs.length > 0) {
    warn(
      `${agent.file} also has an access_log. Remove any lines that were printed for this site without --in-path, or its bytes will count twice`,
    );
  }
  return proxy;
}

function passesTo(own: unknown, wanted: string): boolean {
  return typeof own === 'string' ? own === wanted : isDeepStrictEqual(own, addressOfOrigin(wanted));
}

/** Of two ways to one site, the Unix socket is the faster. */
function preferringUnixSocket<Proxy extends ProxyConfig & { readonly upstream?: unknown }>(
  proxies: Proxy[],
): Proxy[] {
  const sockets = proxies.filter(({ listen }) => 'path' in listen);
  const site = sockets[0]?.upstream;
  return site && proxies.every(({ upstream }) => isDeepStrictEqual(upstream, site))
    ? sockets
    : proxies;
}

/** This chooses for a tool that speaks HTTP to the agent, and sends no PROXY header. */
export function chooseReverseProxy(
  agent: AgentConfig,
  options: InPathOptions,
  tool: string,
): ReverseProxyConfig {
  const example = `reverse_proxy LISTEN UPSTREAM uid=header:${UID_HEADER}`;
  const proxy = chooseProxy(agent, agent.reverseProxies, options, example);
  refuseProxyProtocol(proxy, tool);
  return proxy;
}

/** This chooses the parent of a forward proxy, which reaches it over TCP and must be trusted. */
export function chooseParent(
  agent: AgentConfig,
  options: InPathOptions,
  tool: string,
): { proxy: ForwardProxyConfig; address: string; secret: string | undefined } {
  const onPorts = agent.forwardProxies.filter(({ listen }) => 'port' in listen);
  const example = 'forward_proxy LISTEN trust=127.0.0.1 trust_secret_file=proxy.secret';
  const proxy = chooseProxy(agent, onPorts, options, example);
  refuseProxyProtocol(proxy, tool);
  if (!trustsTool(proxy)) {
    throw new Failure(
      `the agent would not believe whom ${tool} names; give the forward_proxy ${trustOption(proxy)}`,
    );
  }
  const file = proxy.trustSecretFile;
  const secret = file && loadSecret(file, 'trust_secret_file').toString();
  return { proxy, address: dialledAddress(proxy.listen), secret };
}

function refuseProxyProtocol(proxy: ProxyConfig, tool: string): void {
  if (proxy.proxyProtocol && trustsTool(proxy)) {
    throw new Failure(`${tool} sends no PROXY header; remove proxy_protocol=on`);
  }
}

/**
 * This gives `host:port` or `unix:PATH`, by which a tool on this machine connects to a listener.
 */
export function dialledAddress(listen: SocketAddress): string {
  return 'path' in listen ? formatSocketAddress(listen) : formatLocalEndpoint(listen);
}

/** This gives the address from which a tool on this machine connects to a listener. */
function peerAddressOf(listen: SocketAddress): string {
  if ('path' in listen) return UNIX_PEER;
  if (listen.host === '::' || listen.host === '::1') return '::1';
  return listen.host === '0.0.0.0' || isLoopback(listen.host) ? '127.0.0.1' : listen.host;
}

export function trustsTool({ trust = [], listen }: ProxyConfig): boolean {
  return rangeMatcher(trust)(peerAddressOf(listen));
}

export function trustOption({ listen }: ProxyConfig): string {
  return `trust=${'path' in listen ? 'unix' : peerAddressOf(listen)}`;
}

/** The tool must set or remove `header` in every request, because the agent believes it. */
export interface Naming {
  readonly header?: string;
  /** The tool fills the header from this source. Without one, the agent finds the UID itself. */
  readonly source?: UidSource;
  /** The agent would believe this header too, so the tool must remove it. */
  readonly unused?: string;
}

/**
 * This works out how the agent learns the UID that `--uid` asks for. By default its own `uid=`
 * holds.
 */
export function namingOf(
  proxy: ReverseProxyConfig,
  wanted: UidSource | undefined,
  tool: string,
): Naming {
  const { uid } = proxy;
  const userHeader = trustsTool(proxy) ? proxy.userHeader : undefined;
  if (uid.from === 'header' && uid.name === UID_HEADER.toLowerCase()) {
    const unused = userHeader === uid.name ? undefined : userHeader;
    return { header: UID_HEADER, source: wanted ?? { from: 'ip' }, unused };
  }
  if (wanted && !isDeepStrictEqual(wanted, uid)) {
    // The agent decodes a value from a query only in its own header.
    if (userHeader && wanted.from !== 'query') return { header: userHeader, source: wanted };
    const source = 'name' in wanted ? `${wanted.from}:${wanted.name}` : wanted.from;
    throw new Failure(
      `the reverse_proxy finds its users another way; give it uid=${source}, or uid=header:${UID_HEADER} to let ${tool} name them`,
    );
  }
  if (uid.from === 'ip' && !trustsTool(proxy)) {
    throw new Failure(
      `behind ${tool}, uid=ip would make one user of all clients; give the reverse_proxy ${trustOption(proxy)}, or uid=header:${UID_HEADER}`,
    );
  }
  return { header: userHeader };
}

/** The agent resolves the path itself, so `--dst` can only agree with its `dst=`. */
export function requireDst(proxy: { readonly dst?: string }, wanted: string | undefined): void {
  if (wanted && wanted !== (proxy.dst ?? 'host')) {
    throw new Failure(`in the path the agent works out the DST; give its proxy dst=${wanted}`);
  }
}

/** This gives the address on which the tool serves `--root` to the agent, and to nobody else. */
export function filesAddress({ upstream }: ReverseProxyConfig): SocketAddress {
  const where = addressOfOrigin(upstream);
  if (isLocalOnly(where) && !upstream.startsWith('https:')) return where;
  throw new Failure(
    `--root serves the files on the reverse_proxy's upstream, with no quota; in place of ${upstream}, give it unix:PATH or a free port of 127.0.0.1`,
  );
}

/** `listen` is a port, or `host:port`. A tool that listened on the upstream would pass requests round in a circle. */
export function refuseOwnAddress(listen: string, ...taken: SocketAddress[]): void {
  const bound = addressOfOrigin(`http://${listen.includes(':') ? '' : '0.0.0.0:'}${listen}`);
  const clash = taken.find((address) => reaches(address, bound) || reaches(bound, address));
  if (clash) {
    throw new Failure(
      `the agent's proxy listens on or passes to ${formatSocketAddress(clash)}; clients need another port`,
    );
  }
}

/**
 * This gives how long a tool should wait for the agent's next byte, and keep an idle connection to
 * it.
 */
export function timeoutsOf(proxy: ProxyConfig): { silentSeconds: number; idleMs: number } {
  const { stallMs, tunnelIdleMs, keepAliveMs } = { ...TIMEOUTS, ...proxy.timeouts };
  return {
    silentSeconds: Math.ceil(Math.max(stallMs, tunnelIdleMs) / 1000) + TIMEOUT_MARGIN_SECONDS,
    idleMs: Math.ceil(0.8 * keepAliveMs),
  };
}
