import { resolve } from 'node:path';
import { Command, Option } from 'commander';
import { UID_HEADER } from '../../../local/front-ends/http/forwarded.js';
import { loadAgentConfig } from '../../../shared/config/agent.js';
import { addressOfOrigin } from '../../../shared/config/own-listeners.js';
import { parseOrigin, parseUidSource } from '../../../shared/config/proxies.js';
import type { AgentConfig, UidSource } from '../../../shared/config/types.js';
import { asArgument } from '../../arguments.js';
import { warn } from '../../output.js';
import {
  chooseReverseProxy,
  filesAddress,
  inPathOption,
  namingOf,
  NO_FAIL_OPEN,
  refuseOwnAddress,
  requireDst,
  trustOption,
  trustsTool,
} from '../in-path.js';
import {
  chooseLog,
  dstOption,
  failOption,
  localOption,
  logOption,
  parseListen,
  refuseOwnProxy,
} from '../options.js';
import {
  inPathHttpPart,
  inPathLocationPart,
  inPathServerPart,
  type InPathSite,
  inPathSite,
} from './in-path.js';
import { httpPart, locationPart, type ServerOptions, serverPart } from './parts.js';
import { meteredSite } from './sites.js';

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
  A whole site, to include inside http { }. The agent's reverse_proxy cuts it at the exact byte:
    weir config nginx --local agent.conf --listen 80 --in-path
    weir config nginx --local agent.conf --listen 80 --in-path --root /srv/files
  The three parts for a site that exists:
    weir config nginx --local agent.conf --in-path --part http      (then server, then location)
  Beside the agent, which then counts from nginx's log:
    weir config nginx --local agent.conf --listen 8080 --root /srv/files
    weir config nginx --local agent.conf --listen 80 --upstream http://127.0.0.1:3000 --uid query:user`;

export function nginxCommand(): Command {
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
        .conflicts(['htpasswd', 'listen', 'serverName']),
    )
    .addOption(inPathOption('reverse_proxy'))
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
  if (!part && !listen)
    return misused('give --listen for a whole site, or --part for one that exists');
  if (inPath && options.fail === 'open') return misused(NO_FAIL_OPEN);
  if (inPath) return (agent) => inPathText(agent, options);
  if (part && (upstream ?? root)) {
    return misused('--part cannot be used with --upstream or --root, except in the path');
  }
  if (part === 'http') return ({ api }) => httpPart(api);
  if (part === 'server') return (agent) => serverPart(serverOptions(agent, options));
  if (part === 'location') return locationPart;
  const content = upstream ? { upstream } : root && { root: resolve(root) };
  if (!content) return misused('say what the site serves, with --upstream, --root or --in-path');
  return (agent) => {
    refuseOwnProxy(agent, upstream);
    return meteredSite(agent.api, {
      ...serverOptions(agent, options),
      uid: options.uid ?? { from: htpasswd ? 'basic' : 'ip' },
      htpasswd: htpasswd && resolve(htpasswd),
      listen: listen!,
      serverName,
      content,
    });
  };
}

function serverOptions(agent: AgentConfig, { log, fail, uid, dst }: Options): ServerOptions {
  const logFile = chooseLog(agent, log, 'nginx');
  return { logFile, fail, uid, dst, refuseStatus: agent.refuseStatus, liveCut: agent.liveCut };
}

function inPathText(agent: AgentConfig, options: Options): string {
  const { part, listen, serverName, root, htpasswd } = options;
  const proxy = chooseReverseProxy(agent, options, 'nginx');
  const uid = options.uid ?? (htpasswd ? { from: 'basic' } : undefined);
  const naming = namingOf(proxy, uid, 'nginx');
  if (!proxy.dstHeader || options.dst === 'host') requireDst(proxy, options.dst);
  const site: InPathSite = {
    proxy,
    // In an existing site, the user is anonymous until the site's own `set` line names one.
    naming: part && !uid ? { ...naming, source: undefined } : naming,
    passesNames: !!(part ?? naming.header ?? proxy.dstHeader),
    dst: options.dst ?? proxy.dst,
    root: root && resolve(root),
  };
  if (part === 'server') return inPathServerPart(site);
  if (part === 'location') return inPathLocationPart(site);
  if (root) warnOfStaleSocket(site);
  if (part === 'http') {
    warnOfUnreadNames(site);
    return inPathHttpPart(site);
  }
  refuseOwnAddress(listen!, proxy.listen, addressOfOrigin(proxy.upstream));
  return inPathSite(site, { listen: listen!, serverName }, htpasswd && resolve(htpasswd));
}

function warnOfStaleSocket({ proxy }: InPathSite): void {
  const where = filesAddress(proxy);
  if (!('path' in where)) return;
  warn(
    `an nginx that is killed leaves ${where.path} behind, and cannot start until it is gone. Have nginx's service remove it before each start, or give the reverse_proxy a port of 127.0.0.1 as its upstream`,
  );
}

function warnOfUnreadNames({ proxy, naming }: InPathSite): void {
  if (!naming.header) {
    warn(`$limit_proxy_xuid has no effect until the reverse_proxy has uid=header:${UID_HEADER}`);
  }
  if (proxy.dstHeader && !trustsTool(proxy)) {
    warn(`$limit_proxy_host has no effect until the reverse_proxy has ${trustOption(proxy)}`);
  }
  if (!proxy.dstHeader) {
    warn(
      `the site will get $limit_proxy_host as its Host, and a path in it will be refused; to avoid that, give the reverse_proxy ${trustOption(proxy)} dst_header=X-Weir-Dst`,
    );
  }
}
