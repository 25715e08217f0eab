import { Command, Option } from 'commander';
import { loadAgentConfig } from '../../shared/config/agent.js';
import { checksLogins } from '../../shared/config/proxies.js';
import type { AgentConfig, Endpoint } from '../../shared/config/types.js';
import { parseEndpoint } from '../../shared/config/values.js';
import { Failure } from '../../shared/failure.js';
import { loadSecret } from '../../shared/link/credentials.js';
import { formatEndpoint, isLoopback } from '../../shared/net/address.js';
import { MAX_SOCKS_FIELD_BYTES } from '../../shared/net/tunnel.js';
import { asArgument } from '../arguments.js';
import { chooseParent, inPathOption } from './in-path.js';
import { localOption } from './options.js';
import { lines } from './text.js';

interface Options {
  readonly local: string;
  readonly listen: Endpoint;
  readonly service: string;
  readonly handler: string;
  readonly instance?: string;
  readonly inPath?: true | string;
}

/** GOST has no timeout by default, and the agent may need `master_timeout` for a new user. */
const TIMEOUT_MARGIN_SECONDS = 5;

const EXAMPLES = `
The output holds the secret of gost_secret_file, and with --in-path that of trust_secret_file=.

Examples:
  weir config gost --listen 0.0.0.0:1080 --handler socks5 --in-path > gost.yml && gost -C gost.yml
  weir config gost --listen 0.0.0.0:1080 --handler socks5 --service relay > gost.yml`;

export function gostCommand(): Command {
  return new Command('gost')
    .description('print config that puts a GOST v3 service under quotas')
    .addOption(localOption())
    .addOption(
      new Option('--listen <address>', 'host:port')
        .argParser(asArgument(parseEndpoint))
        .default({ host: '127.0.0.1', port: 8080 }, '127.0.0.1:8080'),
    )
    .option('--service <name>', "the service's name, which is the DST of its quotas", 'gost')
    .addOption(
      new Option('--handler <type>', 'what clients speak')
        .choices(['http', 'socks5', 'relay'])
        .default('http'),
    )
    .option('--instance <name>', 'parts several GOST processes that use one agent')
    .addOption(inPathOption('forward_proxy'))
    .addHelpText('after', EXAMPLES)
    .action((options: Options) =>
      console.log(gostConfig(loadAgentConfig(options.local).config, options)),
    );
}

function gostConfig(agent: AgentConfig, options: Options): string {
  const { listen, service, handler, instance } = options;
  const { api, gost, file, masterTimeoutMs } = agent;
  if ('path' in api) {
    throw new Failure(`GOST cannot reach a Unix socket; remove local_server_path from ${file}`);
  }
  if (!checksLogins(gost) && !isLoopback(listen.host)) {
    throw new Failure(
      `beyond loopback this would be an open relay; add gost_users or gost_auth to ${file}`,
    );
  }
  const secret = gost.secretFile && loadSecret(gost.secretFile, 'gost_secret_file').toString();
  const plugin = (section: string, name: string, more: object = {}): string => {
    const query = Object.entries({ secret, ...more })
      .flatMap(([key, value]) => (value ? [`${key}=${encodeURIComponent(value)}`] : []))
      .join('&');
    return lines(
      `${section}:`,
      '  - name: weir',
      '    plugin:',
      '      type: http',
      `      addr: "http://${formatEndpoint(api)}/gost/${name}${query && `?${query}`}"`,
      `      timeout: ${Math.ceil(masterTimeoutMs / 1000) + TIMEOUT_MARGIN_SECONDS}s`,
    );
  };
  const opening = lines(
    'services:',
    `  - name: ${JSON.stringify(service)}`,
    `    addr: "${formatEndpoint(listen)}"`,
  );
  if (options.inPath) return lines(opening, inPathService(agent, options, plugin));
  return lines(
    opening,
    '    bypass: weir',
    '    # This one tells the agent when the service starts again, and its totals with it.',
    '    observer: weir',
    '    listener:',
    '      type: tcp',
    '    handler:',
    `      type: ${handler}`,
    checksLogins(gost) && '      auther: weir',
    '      limiter: weir',
    '      observer: weir',
    '      metadata:',
    '        # Never set observer.resetTraffic: the agent expects running totals.',
    '        observer.period: 1s',
    '        limiter.refreshInterval: 1s',
    checksLogins(gost) &&
      plugin(
        'authers',
        'auther',
        agent.liveCut ? { listener: formatEndpoint(listen), service } : {},
      ),
    plugin('bypasses', 'bypass'),
    plugin('limiters', 'limiter'),
    plugin('observers', 'observer', { instance }),
  );
}

/** GOST's hop plugin makes it log in to the agent's `forward_proxy` under each user's name. */
function inPathService(
  agent: AgentConfig,
  options: Options,
  plugin: (section: string, name: string, more?: object) => string,
): string {
  const { address, secret } = chooseParent(agent, options, 'GOST');
  if (!secret || Buffer.byteLength(secret) > MAX_SOCKS_FIELD_BYTES) {
    throw new Failure(
      `GOST could not log in to the forward_proxy; give it trust_secret_file=FILE, with a secret of up to ${MAX_SOCKS_FIELD_BYTES} bytes`,
    );
  }
  const hasUsers = checksLogins(agent.gost);
  return lines(
    '    listener:',
    '      type: tcp',
    '    handler:',
    `      type: ${options.handler}`,
    hasUsers && '      auther: weir',
    "      # Never set http.keepalive: GOST would send one user's request on another's connection.",
    '      chain: weir',
    'chains:',
    '  - name: weir',
    '    hops:',
    '      # GOST leaves out a hop whose plugin fails. This one keeps it from going round the agent.',
    '      - name: weir-agent',
    '        nodes:',
    '          - name: agent',
    `            addr: "${address}"`,
    '            connector:',
    '              type: forward',
    '            dialer:',
    '              type: tcp',
    "      # This one logs in on the same connection, under the user's name.",
    '      - name: weir',
    plugin('hops', 'hop', { to: address, password: secret }),
    hasUsers && plugin('authers', 'auther'),
  );
}
