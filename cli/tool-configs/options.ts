import { resolve } from 'node:path';
import { Option } from 'commander';
import { DEFAULT_AGENT_CONFIG } from '../../shared/config/agent.js';
import { addressOfOrigin, listenerAt } from '../../shared/config/own-listeners.js';
import type { AgentConfig } from '../../shared/config/types.js';
import { parseEndpoint } from '../../shared/config/values.js';
import { Failure } from '../../shared/failure.js';
import { formatEndpoint } from '../../shared/net/address.js';
import { parsePort } from '../../shared/text/values.js';

export function localOption(): Option {
  return new Option('--local <file>', "the agent's config").default(DEFAULT_AGENT_CONFIG);
}

export function dstOption(): Option {
  return new Option('--dst <form>', 'what rules match; host unless set').choices([
    'host',
    'host+path',
  ]);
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
export function refuseOwnProxy(agent: AgentConfig, upstream: string | undefined): void {
  if (!upstream || !listenerAt(agent, addressOfOrigin(upstream))) return;
  throw new Failure(
    `${upstream} is a proxy of ${agent.file}, so every byte would count twice; use --in-path in place of --upstream`,
  );
}

/** Gives a port alone, or `host:port`. */
export function parseListen(text: string): string {
  const port = /^(?:\*?:)?(\d+)$/.exec(text)?.[1];
  return port ? String(parsePort(port)) : formatEndpoint(parseEndpoint(text));
}
