import cluster from 'node:cluster';
import { setTimeout as pause } from 'node:timers/promises';
import type { Logger } from 'pino';
import { loadAgentConfig } from '../../shared/config/agent.js';
import type { AgentConfig } from '../../shared/config/types.js';
import { openLogs } from '../../shared/daemon/logs.js';
import { Failure } from '../../shared/failure.js';
import { startInSlot } from '../worker-slots.js';
import { EmbeddedAgent } from './agent.js';
import type { Agent, Settings } from './api.js';
import { checkedCount, invalidArgument } from './arguments.js';
import { loadSettings } from './settings.js';

export { Failure };
export { CutError } from './api.js';
export type {
  Agent,
  Consumed,
  Middleware,
  MiddlewareOptions,
  Request,
  Settings,
  Transfer,
  Usage,
} from './api.js';
export type { Direction, Zone } from '../../shared/zone.js';
export type { Pass, Refusal, Standing } from '../gate.js';

const READY_POLL_MS = 10;

export interface AgentOptions {
  /** By default the agent logs where its config says. */
  readonly log?: Logger;
  /** The agent waits this long for its first rules. The default is `master_timeout`. */
  readonly readyWaitMs?: number;
  /** Lets several processes use one config. The default is true in a Node cluster. */
  readonly shared?: boolean;
}

/**
 * Starts an agent from a config file or from settings. Resolves once it has rules, or has waited
 * long enough for them. A fault in the config or the state folder rejects with a `Failure`.
 * `local_server_port`, `daemonize`, `pid_file` and `worker_threads` have no effect here.
 */
export async function startAgent(
  source: string | Settings,
  options: AgentOptions = {},
): Promise<Agent> {
  const { config, warnings } = loadConfig(source);
  const { shared = cluster.isWorker || Object.keys(cluster.workers ?? {}).length > 0 } = options;
  if (typeof shared !== 'boolean') throw invalidArgument('shared', 'true or false', shared);
  refuseFrontEnds(config);
  const waitMs = checkedCount(
    'readyWaitMs',
    options.readyWaitMs ?? Math.ceil(config.masterTimeoutMs),
  );
  const log = options.log ?? openLogs(config).log;
  for (const warning of warnings) log.warn(warning);
  if (config.workers > 1) log.warn('worker_threads has no effect in the library; use node:cluster');

  const runtime = await startInSlot(config, shared, log);
  const deadlineMs = performance.now() + waitMs;
  while (!runtime.gate.ready && performance.now() < deadlineMs) await pause(READY_POLL_MS);
  if (!runtime.gate.ready) log.warn('no rules yet; requests are refused until the master answers');
  return new EmbeddedAgent(runtime);
}

function loadConfig(source: string | Settings): ReturnType<typeof loadAgentConfig> {
  if (typeof source === 'string') return loadAgentConfig(source);
  // A URL or a promise has no keys of its own, and would pass for settings that are all defaults.
  if (Object.prototype.toString.call(source) === '[object Object]') return loadSettings(source);
  throw invalidArgument('the config', 'a path or an object of settings', source);
}

/** The library runs no front ends. Ignoring one would silently leave its traffic uncounted. */
function refuseFrontEnds(config: AgentConfig): void {
  const frontEnds = {
    reverse_proxy: config.reverseProxies,
    forward_proxy: config.forwardProxies,
    tcp_proxy: config.tcpProxies,
    udp_proxy: config.udpProxies,
    access_log: config.accessLogs,
    shadowsocks: config.shadowsocks,
    xray: config.xray,
    live_cut: config.liveCut ? [true] : [],
  };
  for (const [directive, given] of Object.entries(frontEnds)) {
    if (given.length === 0) continue;
    throw new Failure(
      `${config.file}: the library does not run ${directive}; move it to the config of a "weir local"`,
    );
  }
}
