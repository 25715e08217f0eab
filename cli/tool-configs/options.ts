import { resolve } from 'node:path';
import { Option } from 'commander';
import { endpointOfUrl } from '../../local/front-ends/http/target.js';
import { DEFAULT_AGENT_CONFIG } from '../../shared/config/agent.js';
import type { AgentConfig } from '../../shared/config/types.js';
import { Failure } from '../../shared/failure.js';
import { isLoopback } from '../../shared/net/address.js';

export function localOption(): Option {
  return new Option('--local <file>', "the agent's config").default(DEFAULT_AGENT_CONFIG);
}

export function dstOption(): Option {
  return new Option('--dst <form>', 'what rules match').choices(['host', 'host+path']);
}

export function failOption(): Option {
  return new Option('--fail <way>', 'refuse or admit while the agent is down')
    .choices(['closed', 'open'])
    .default('closed');
}

export function logOption(): Option {
  return new Option('--log <file>', 'which access_log of the agent to write, if it has several');
}

export function chooseLog(agent: AgentConfig, wanted: string | undefined, tool: string): string {
  const files = agent.accessLogs.map(({ file }) => file);
  const [logFile, ...others] = wanted ? files.filter((file) => file === resolve(wanted)) : files;
  if (!logFile) {
    const line = `access_log ${wanted ? resolve(wanted) : `/var/log/${tool}/weir.log`}`;
    throw new Failure(`nothing would be counted: ${agent.file} needs a line such as "${line}"`);
  }
  if (others.length > 0) {
    throw new Failure(`${agent.file} follows several logs; name the one for ${tool} with --log`);
  }
  return logFile;
}

/** A tool that logs for the agent must not pass its requests on to that agent's own proxy. */
export function refuseOwnProxy(
  agent: AgentConfig,
  upstream: string | undefined,
  advice: string,
): void {
  if (!upstream) return;
  const { host, port } = endpointOfUrl(new URL(upstream));
  const answersAt = (bound: string): boolean =>
    bound === host ||
    (isLoopback(host) && ['0.0.0.0', '::', 'localhost'].includes(bound)) ||
    (host === 'localhost' && isLoopback(bound));
  if (
    !agent.reverseProxies.some(
      ({ listen }) => 'port' in listen && listen.port === port && answersAt(listen.host),
    )
  )
    return;
  throw new Failure(
    `${upstream} is a reverse_proxy of ${agent.file}, so every byte would count twice; ${advice}`,
  );
}
