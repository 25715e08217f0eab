import { join, resolve } from 'node:path';
import { Command, Option } from 'commander';
import { USUAL_API } from '../../../local/front-ends/xray/gaps.js';
import { loadAgentConfig } from '../../../shared/config/agent.js';
import { DEFAULT_MASTER_PORT, LOOPBACK } from '../../../shared/config/daemon.js';
import { addressOfOrigin } from '../../../shared/config/own-listeners.js';
import { parseOrigin, parseUidSource } from '../../../shared/config/proxies.js';
import { parseAddressUid } from '../../../shared/config/proxy-options.js';
import { parseEndpoint, parseHost, parsePath } from '../../../shared/config/values.js';
import { Failure } from '../../../shared/failure.js';
import { reaches } from '../../../shared/net/address.js';
import { parseInteger } from '../../../shared/text/values.js';
import { asArgument } from '../../arguments.js';
import { parseListen } from '../../tool-configs/options.js';
import { filesOf, writeAll } from './files.js';
import { type Ports, PROXIES, type ProxyKind, type SetUp, SITE_PROXIES } from './set-up.js';
import { nextSteps } from './steps.js';

interface Options {
  readonly proxy: ProxyKind;
  readonly listen?: string;
  readonly upstream: string;
  readonly uid?: SetUp['uid'];
  readonly xrayConfig: string;
  readonly master?: string;
  readonly dataDir?: string;
  readonly firstPort?: number;
}

/** An option that a kind of proxy cannot use is refused, so that it is not silently lost. */
const PROXIES_OF_OPTION: Record<string, readonly ProxyKind[]> = {
  listen: [...SITE_PROXIES, 'squid', 'forward'],
  upstream: SITE_PROXIES,
  uid: SITE_PROXIES,
  xrayConfig: ['xray'],
};

const HELP = `
It writes master.conf, agent.conf, rules.txt, secret and admin.token, and never replaces a file.
"reverse" and "forward" are the agent's own proxies, which need no other program.

Examples:
  weir init quota --proxy nginx --upstream http://127.0.0.1:3000 --uid query:user
  weir init /etc/weir --proxy forward --master 10.0.0.1 --data-dir /var/lib/weir`;

export function initCommand(): Command {
  const parseFirstPort = (text: string): number => parseInteger(text, 'a port', 1, 65_532);
  return new Command('init')
    .description('write the files for a master and an agent, and print the next commands')
    .argument('[folder]', 'where to write them', asArgument(parseFolder), '.')
    .addOption(
      new Option('--proxy <kind>', 'what clients connect to')
        .choices(PROXIES)
        .makeOptionMandatory(),
    )
    .option(
      '--listen <address>',
      'its port, or host:port (default: 8080; 3128 for squid and forward)',
      asArgument(parseListen),
    )
    .option('--upstream <url>', 'your site', asArgument(parseOrigin), 'http://127.0.0.1:3000')
    .option(
      '--uid <source>',
      'ip (the default), ip/64, query:NAME, header:NAME, cookie:NAME, or basic for logins of accounts',
      asArgument((text) => parseAddressUid(text) ?? parseUidSource(text)),
    )
    .option(
      '--xray-config <file>',
      "Xray's config",
      asArgument(parsePath),
      '/usr/local/etc/xray/config.json',
    )
    .option(
      '--master <host>',
      "this machine's address, for agents on other machines",
      asArgument(parseMasterHost),
    )
    .option(
      '--data-dir <folder>',
      "keep the database and the agent's state there",
      asArgument(parsePath),
    )
    .option(
      '--first-port <port>',
      "use four ports from this one on, in place of Weir's usual ports",
      asArgument(parseFirstPort),
    )
    .addHelpText('after', HELP)
    .action((given: string, options: Options, command: Command) => {
      refuseUnusedOptions(command, options.proxy);
      const [folder, setUp] = [resolve(given), setUpOf(options)];
      refuseSharedPorts(setUp);
      const files = filesOf(setUp);
      const agent = files.find(({ name }) => name === 'agent.conf')!;
      loadAgentConfig(join(folder, agent.name), agent.text);
      writeAll(folder, files);
      console.log(`# Wrote ${files.map(({ name }) => name).join(', ')}. Now run these commands.`);
      console.log(`\n${nextSteps(setUp, folder)}`);
    });
}

function parseFolder(text: string): string {
  if (!text.endsWith('.conf')) return parsePath(text);
  throw new Failure('name a folder, not a config; several files are written into it');
}

function parseMasterHost(text: string): string {
  const host = parseHost(text);
  if (host !== '0.0.0.0' && host !== '::') return host;
  throw new Failure(
    'agents cannot connect to that; give the address at which they reach the master',
  );
}

function refuseUnusedOptions(command: Command, proxy: ProxyKind): void {
  for (const option of command.options) {
    const name = option.attributeName();
    const unused = PROXIES_OF_OPTION[name]?.includes(proxy) === false;
    if (unused && command.getOptionValueSource(name) === 'cli') {
      command.error(`error: ${option.long} has no use with --proxy ${proxy}`, { exitCode: 2 });
    }
  }
  if (proxy === 'caddy' && command.opts<Options>().listen?.includes(':')) {
    command.error('error: with --proxy caddy, --listen takes only a port', { exitCode: 2 });
  }
}

function setUpOf(options: Options): SetUp {
  const { proxy, dataDir } = options;
  const { listen = SITE_PROXIES.includes(proxy) ? '8080' : '3128' } = options;
  return {
    ...options,
    listen: listen.includes(':') ? parseEndpoint(listen) : { port: Number(listen) },
    uid: options.uid ?? { from: proxy === 'forward' ? 'basic' : 'ip' },
    xrayConfig: resolve(options.xrayConfig),
    dataDir: dataDir && resolve(dataDir),
    ports: portsOf(options),
  };
}

function portsOf({ proxy, firstPort: first }: Options): Ports {
  if (first) return { link: first, admin: first + 1, api: first + 2, inner: first + 3 };
  const inner = proxy === 'xray' ? USUAL_API.port : 8081;
  return { link: DEFAULT_MASTER_PORT, admin: 8006, api: 12_000, inner };
}

function refuseSharedPorts({ proxy, listen, upstream, ports }: SetUp): void {
  if (proxy === 'xray') return;
  const { link, admin, api, inner } = ports;
  const own = [link, admin, api, ...(proxy === 'reverse' || proxy === 'forward' ? [] : [inner])];
  const site = SITE_PROXIES.includes(proxy) ? addressOfOrigin(upstream) : undefined;
  const taken = own.find(
    (port) => port === listen.port || (site && reaches(site, { host: LOOPBACK, port })),
  );
  if (taken) throw new Failure(`Weir itself would use port ${taken}; move it with --first-port`);
  if (site && reaches(site, { host: listen.host ?? '0.0.0.0', port: listen.port })) {
    throw new Failure(`your site has port ${listen.port}; give clients another with --listen`);
  }
}
