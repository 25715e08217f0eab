import { resolve } from 'node:path';
import { Command, Option } from 'commander';
import { loadAgentConfig } from '../../../shared/config/agent.js';
import { parseOrigin, parseUidSource } from '../../../shared/config/proxies.js';
import type { AgentConfig, ReverseProxyConfig, UidSource } from '../../../shared/config/types.js';
import { parseEndpoint } from '../../../shared/config/values.js';
import { Failure } from '../../../shared/failure.js';
import { formatEndpoint, formatSocketAddress } from '../../../shared/net/address.js';
import { parsePort } from '../../../shared/text/values.js';
import { asArgument } from '../../arguments.js';
import {
  chooseLog,
  dstOption,
  failOption,
  localOption,
  logOption,
  refuseOwnProxy,
} from '../options.js';
import { httpPart, locationPart, type ServerOptions, serverPart } from './parts.js';
import { inPathSite, meteredSite } from './sites.js';

interface Options {
  readonly local: string;
  readonly listen?: string;
  readonly serverName?: string;
  readonly upstream?: string;
  readonly root?: string;
  readonly uid?: UidSource;
  readonly dst?: 'host' | 'host+path';
  readonly htpasswd?: string;
  readonly fail: 'open' | 'closed';
  readonly log?: string;
  readonly part?: 'http' | 'server' | 'location';
  readonly inPath?: true | string;
}

const EXAMPLES = `
Examples:
  A whole site, to include inside http { }:
    weir config nginx --local agent.conf --listen 8080 --root /srv/files
    weir config nginx --local agent.conf --listen 80 --upstream http://127.0.0.1:3000 --uid query:user
  The three parts for a site that exists:
    weir config nginx --local agent.conf --part http      (then server, then location)
  Through the agent's reverse_proxy, which cuts at the exact byte:
    weir config nginx --local agent.conf --listen 80 --in-path`;

export function nginxCommand(): Command {
  const site = ['upstream', 'root', 'htpasswd'];
  return new Command('nginx')
    .description('print config that puts stock nginx under quotas')
    .addOption(localOption())
    .option('--listen <address>', 'a port, or host:port', asArgument(parseListen))
    .option('--server-name <name>', "nginx's server_name")
    .option('--upstream <url>', 'pass requests to this server', asArgument(parseOrigin))
    .addOption(new Option('--root <folder>', 'serve files from this folder').conflicts('upstream'))
    .option(
      '--uid <source>',
      'ip (the default for a whole site), query:NAME, header:NAME, cookie:NAME or basic',
      asArgument(parseUidSource),
    )
    .addOption(dstOption())
    .option('--htpasswd <file>', 'have nginx check passwords; makes basic the default --uid')
    .addOption(failOption())
    .addOption(logOption())
    .addOption(
      new Option('--part <block>', 'print only the part for that block of an existing site')
        .choices(['http', 'server', 'location'])
        .conflicts([...site, 'listen', 'serverName']),
    )
    .addOption(
      new Option('--in-path [address]', "pass all bytes through the agent's reverse_proxy")
        .argParser(asArgument(parseProxyAddress))
        .conflicts([...site, 'part', 'uid', 'dst', 'fail', 'log']),
    )
    .addHelpText('after', EXAMPLES)
    .action((options: Options, command: Command) => {
      const render = chooseText(options, (message) =>
        command.error(`error: ${message}`, { exitCode: 2 }),
      );
      console.log(render(loadAgentConfig(options.local).config));
    });
}

/** Wrong usage is reported before the agent's config is read. */
function chooseText(
  options: Options,
  misused: (message: string) => never,
): (agent: AgentConfig) => string {
  const { part, listen, serverName, inPath, upstream, root, htpasswd } = options;
  if (part === 'http') return ({ api }) => httpPart(api);
  if (part === 'server') return (agent) => serverPart(serverOptions(agent, options));
  if (part === 'location') return locationPart;
  if (!listen) return misused('give --listen for a whole site, or --part for one that exists');
  if (inPath) return (agent) => inPathSite(chooseProxy(agent, inPath), { listen, serverName });
  const content = upstream ? { upstream } : root && { root: resolve(root) };
  if (!content) return misused('say what the site serves, with --upstream, --root or --in-path');
  return (agent) => {
    refuseOwnProxy(agent, upstream, 'use --in-path in place of --upstream');
    return meteredSite(agent.api, {
      ...serverOptions(agent, options),
      uid: options.uid ?? { from: htpasswd ? 'basic' : 'ip' },
      htpasswd: htpasswd && resolve(htpasswd),
      listen,
      serverName,
      content,
    });
  };
}

function serverOptions(agent: AgentConfig, { log, fail, uid, dst }: Options): ServerOptions {
  const logFile = chooseLog(agent, log, 'nginx');
  return { logFile, fail, uid, dst, refuseStatus: agent.refuseStatus, liveCut: agent.liveCut };
}

function chooseProxy(agent: AgentConfig, wanted: true | string): ReverseProxyConfig {
  const [proxy, ...others] = agent.reverseProxies.filter(
    ({ listen }) =>
      wanted === true ||
      wanted === formatSocketAddress(listen) ||
      ('port' in listen && wanted === `${listen.port}`),
  );
  if (!proxy) {
    const line = `reverse_proxy ${wanted === true ? 'LISTEN' : wanted} UPSTREAM uid=header:X-Weir-Uid`;
    throw new Failure(`--in-path needs a line such as "${line}" in ${agent.file}`);
  }
  if (others.length > 0) {
    throw new Failure(
      `${agent.file} has several reverse proxies; name one, as --in-path HOST:PORT`,
    );
  }
  return proxy;
}

function parseProxyAddress(text: string): string {
  return text.startsWith('unix:/') ? text : parseListen(text);
}

function parseListen(text: string): string {
  const port = /^(?:\*?:)?(\d+)$/.exec(text)?.[1];
  return port ? String(parsePort(port)) : formatEndpoint(parseEndpoint(text));
}
