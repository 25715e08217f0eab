import { setTimeout as pause } from 'node:timers/promises';
import type { Logger } from 'pino';
import { loadAgentConfig } from '../../shared/config/agent.js';
import type { AgentConfig } from '../../shared/config/types.js';
import { openLogs } from '../../shared/daemon/logs.js';
import { Failure } from '../../shared/failure.js';
import { startRuntime } from '../runtime.js';
import { EmbeddedAgent } from './agent.js';
import type { Agent } from './api.js';
import { checkedCount, invalidArgument } from './arguments.js';

export { Failure };
export { CutError } from './api.js';
export type {
  Agent,
  Consumed,
  Middleware,
  MiddlewareOptions,
  Request,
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
}

/**
 * Starts an agent from an agent config. Resolves once it has rules, or has waited long enough for
 * them. Rejects with a `Failure` for a fault in the config or the state folder.
 */
export async function startAgent(configFile: string, options: AgentOptions = {}): Promise<Agent> {
  if (typeof configFile !== 'string') throw invalidArgument('configFile', 'a path', configFile);
  const { config, warnings } = loadAgentConfig(configFile);
  refuseFrontEnds(config);
  const waitMs = checkedCount(
    'readyWaitMs',
    options.readyWaitMs ?? Math.ceil(config.masterTimeoutMs),
  );
  const log = options.log ?? openLogs(config).log;
  for (const warning of warnings) log.warn(warning);

  const runtime = await startRuntime(config, log);
  const deadlineMs = performance.now() + waitMs;
  while (!runtime.gate.ready && performance.now() < deadlineMs) await pause(READY_POLL_MS);
  if (!runtime.gate.ready) log.warn('no rules yet; requests are refused until the master answers');
  return new EmbeddedAgent(runtime);
}

/** The library runs no front ends. Ignoring one would silently leave its traffic uncounted. */
function refuseFrontEnds(config: AgentConfig): void {
  const frontEnds = {
    reverse_proxy: config.reverseProxies,
    forward_proxy: config.forwardProxies,
    tcp_proxy: config.tcpProxies,
    access_log: config.accessLogs,
    shadowsocks: config.shadowsocks,
  };
  for (const [directive, given] of Object.entries(frontEnds)) {
    if (given.length === 0) continue;
    throw new Failure(
      `${config.file}: the library does not run ${directive}; move it to the config of a "weir local"`,
    );
  }
}
