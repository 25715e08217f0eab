import { hostname } from 'node:os';
import { parseWeight } from '../accounts/weight.js';
import { MIB } from '../bytes.js';
import { Failure } from '../failure.js';
import { formatEndpoint, formatSocketAddress, isLoopback } from '../net/address.js';
import type { Place } from '../text/problems.js';
import { parseInteger, parseSize } from '../text/values.js';
import {
  DAEMON_DIRECTIVES,
  DEFAULT_MASTER_PORT,
  FILE,
  LOOPBACK,
  PORT,
  readDaemonConfig,
  SWITCH,
} from './daemon.js';
import { ConfigFile, type Loaded, single } from './directives.js';
import { chainedListeners } from './own-listeners.js';
import {
  parseAuth,
  PROXY_DIRECTIVES,
  readForwardProxies,
  readReverseProxies,
  readTcpProxies,
} from './proxies.js';
import { resolveAddress } from './proxy-options.js';
import { warnOfShortSecret } from './short-secrets.js';
import { CLIENT_TRANSPORT, readTransport } from './transport.js';
import type {
  AccessLogConfig,
  AgentConfig,
  Endpoint,
  ShadowsocksConfig,
  SocketAddress,
  XrayConfig,
} from './types.js';
import { readUdpProxies, UDP_DIRECTIVES } from './udp.js';
import {
  parseEndpoint,
  parseHostAndPort,
  parseIntervalMs,
  parseList,
  parsePath,
  parseProxyUrl,
  parseSocketAddress,
  socketPathFault,
} from './values.js';
import { limitWorkers, parseWorkers } from './workers.js';

export const DEFAULT_AGENT_CONFIG = '/etc/limit_local_server.conf';

export const MAX_NAME_LENGTH = 255;

/** A new directive needs a row here, a line in `loadAgentConfig`, and then `npm run docs`. */
export const AGENT_DIRECTIVES = {
  ...DAEMON_DIRECTIVES,
  ...PROXY_DIRECTIVES,
  ...UDP_DIRECTIVES,
  main_server_address: {
    ...single('HOSTS', (text) => parseList(text, parseHostAndPort)),
    default: '127.0.0.1',
    inherited: true,
    about: 'The master, or all servers in index order: `host[:port],host[:port]`.',
  },
  main_server_tls: {
    ...SWITCH,
    default: '0',
    about: 'Connects over TLS. Any `tls_` directive turns this on.',
  },
  main_server_via: {
    ...single('URL', parseProxyUrl),
    about: 'Connects through an `http://`, `socks5://` or `socks5h://` proxy.',
  },
  main_server_path: {
    ...single('PATH', parseUrlPath),
    default: '/',
    about: 'The path that the link asks for, [behind a site](guides/filtered-networks.md).',
  },
  main_server_transport: CLIENT_TRANSPORT,
  local_server_name: {
    ...single('NAME', parseName),
    inherited: true,
    about: "The agent's unique name. The default is the host name.",
  },
  local_server_port: {
    ...PORT,
    default: '12000',
    inherited: true,
    about: "The port of the [agent's API](agent-api.md), on loopback.",
  },
  local_server_path: { ...FILE, inherited: true, about: 'A Unix socket that replaces that port.' },
  worker_threads: {
    ...single('N', parseWorkers),
    default: '1',
    inherited: true,
    about: 'Runs N [workers](operating.md#using-more-cores), or one for each core with `auto`.',
  },
  state_dir: {
    ...single('FOLDER', parsePath),
    default: './state/',
    about: 'Holds unacknowledged reports, the last rules and positions in logs.',
  },
  master_timeout: {
    ...single('TIME', parseIntervalMs),
    default: '5',
    about: 'How long a transfer waits for a grant before the master counts as lost.',
  },
  outage_allowance: {
    ...single('SIZE', parseSize),
    default: '16m',
    about:
      'What each user may use per quarter-hour [while the master is lost](guarantees.md#when-the-master-is-lost).',
  },
  refuse_status: {
    ...single('STATUS', (text) => parseInteger(text, 'a refusing HTTP status', 400, 599)),
    about: 'One HTTP status, from 400 to 599, instead of 403 for DENY and 429 for a spent quota.',
  },
  weight: {
    ...single('N', parseWeight),
    default: '1',
    about:
      'Multiplies what [accounts](accounts.md) are charged at this agent. Up to three decimals.',
  },
  access_log: {
    values: { FILE: parsePath },
    repeats: true,
    about: "Counts the bytes in a proxy's log.",
  },
  live_cut: {
    ...SWITCH,
    default: '0',
    about:
      '[Counts and closes](beside.md#live-cut) the open connections of a proxy beside the agent. Linux only.',
  },
  gost_users: { ...FILE, about: "Names and passwords for [GOST's](front-ends.md#gost-v3) logins." },
  gost_auth: {
    ...single('accounts', parseAuth),
    about: "Checks GOST's logins against accounts instead.",
  },
  gost_secret_file: { ...FILE, about: "A secret that GOST's plugins must send." },
  shadowsocks: {
    values: { MANAGER: parseManager },
    options: { dst: (text: string) => text },
    repeats: true,
    about:
      'Polls the [ss-manager](xray.md#shadowsocks) at this UDP `host:port`. Rules see the DST `shadowsocks`, or that of `dst=`.',
  },
  xray: {
    values: { FILE: parsePath },
    options: { dst: (text: string) => text, api: parseSocketAddress, log: parsePath },
    repeats: true,
    about: 'Counts and limits the users in this JSON config of [Xray or V2Ray](xray.md).',
  },
};

type AgentFile = ConfigFile<typeof AGENT_DIRECTIVES>;

export function loadAgentConfig(path: string, text?: string): Loaded<AgentConfig> {
  const file = new ConfigFile(path, AGENT_DIRECTIVES, text);
  const config: AgentConfig = {
    ...readDaemonConfig(file),
    name: file.value('local_server_name') ?? hostname(),
    servers: readServers(file),
    serverTls: readServerTls(file),
    serverVia: file.value('main_server_via'),
    serverPath: file.value('main_server_path'),
    serverTransport: readServerTransport(file),
    api: readApi(file),
    workers: readWorkers(file),
    stateDir: file.resolve(file.value('state_dir') ?? './state/'),
    masterTimeoutMs: file.value('master_timeout') ?? 5000,
    outageAllowanceBytes: file.value('outage_allowance') ?? 16 * MIB,
    refuseStatus: file.value('refuse_status'),
    weight: file.value('weight'),
    accessLogs: readAccessLogs(file),
    reverseProxies: readReverseProxies(file),
    forwardProxies: readForwardProxies(file),
    tcpProxies: readTcpProxies(file),
    udpProxies: readUdpProxies(file),
    gost: {
      usersFile: file.resolve(file.value('gost_users')),
      auth: file.value('gost_auth'),
      secretFile: file.resolve(file.value('gost_secret_file')),
    },
    shadowsocks: readShadowsocks(file),
    xray: readXray(file),
    liveCut: file.value('live_cut') ?? false,
  };
  checkListeners(file, config.api);
  warnOfShortSecret(file.warnings, file.placeOf('gost_secret_file'), config.gost.secretFile);
  for (const proxy of file.all('forward_proxy')) {
    warnOfShortSecret(file.warnings, proxy, file.resolve(proxy.options.trust_secret_file));
  }
  for (const chained of chainedListeners(config)) file.warnings.add(undefined, chained);
  if (config.gost.usersFile && config.gost.auth) {
    file.errors.add(file.placeOf('gost_auth'), 'gost_auth replaces gost_users; remove one');
  }
  return { config, warnings: file.finish(), variables: file.environment.variables };
}

function readServers(file: AgentFile): Endpoint[] {
  const usualPort = file.value('main_server_port') ?? DEFAULT_MASTER_PORT;
  const written = file.value('main_server_address') ?? [{ host: LOOPBACK, port: undefined }];
  const remote = written.find(({ host }) => !isLoopback(host));
  if (remote && !file.placeOf('secret_file')) {
    file.warnings.add(
      file.placeOf('main_server_address'),
      `a master on ${remote.host}, beyond loopback, admits only agents that have its secret_file`,
    );
  }
  return written.map(({ host, port = usualPort }) => ({ host, port }));
}

function readServerTls(file: AgentFile): boolean {
  const hasFiles = !!(
    file.placeOf('tls_cert') ??
    file.placeOf('tls_key') ??
    file.placeOf('tls_ca')
  );
  const wanted = file.value('main_server_tls');
  if (wanted === false && hasFiles) {
    file.errors.add(
      file.placeOf('main_server_tls'),
      'TLS is off here, but a tls_ directive turns it on; remove one of them',
    );
  }
  return wanted ?? hasFiles;
}

function readServerTransport(file: AgentFile): AgentConfig['serverTransport'] {
  const [statement] = file.all('main_server_transport');
  if (statement && file.placeOf('main_server_via')) {
    file.errors.add(statement, 'main_server_transport replaces main_server_via; remove one');
  }
  return statement && readTransport(file, statement);
}

function readApi(file: AgentFile): AgentConfig['api'] {
  const path = file.resolve(file.value('local_server_path'));
  if (path === undefined)
    return { host: LOOPBACK, port: file.value('local_server_port') ?? 12_000 };
  const fault = socketPathFault(path);
  if (fault) file.errors.add(file.placeOf('local_server_path'), fault);
  return { path };
}

function readWorkers(file: AgentFile): number {
  const warn = (text: string): void => file.warnings.add(file.placeOf('worker_threads'), text);
  const workers = limitWorkers(file.value('worker_threads') ?? 1, warn);
  const lastName = `${file.value('local_server_name')}#${workers}`;
  if (workers === 1 || lastName.length <= MAX_NAME_LENGTH) return workers;
  warn("only one worker runs, as local_server_name is too long to add a worker's number to it");
  return 1;
}

function readAccessLogs(file: AgentFile): AccessLogConfig[] {
  const followed = new Set<string>();
  return file.all('access_log').map((statement) => {
    const path = file.resolve(statement.values.FILE);
    if (followed.has(path))
      file.errors.add(statement, `${path} is already followed; its bytes would count twice`);
    followed.add(path);
    return { file: path };
  });
}

function readShadowsocks(file: AgentFile): ShadowsocksConfig[] {
  const polled = new Set<string>();
  return file.all('shadowsocks').map((statement) => {
    const { values, options } = statement;
    const address = formatEndpoint(values.MANAGER);
    if (polled.has(address))
      file.errors.add(statement, `${address} is already polled; remove one of the two lines`);
    polled.add(address);
    if (!isLoopback(values.MANAGER.host))
      file.warnings.add(statement, `ss-manager tells every password to whoever reaches ${address}`);
    return { manager: values.MANAGER, dst: options.dst ?? 'shadowsocks' };
  });
}

function readXray(file: AgentFile): XrayConfig[] {
  const named = new Set<string>();
  return file.all('xray').map((statement) => {
    const { dst = 'xray', api, log } = statement.options;
    const path = file.resolve(statement.values.FILE);
    if (named.has(path))
      file.errors.add(statement, `${path} is already named; its bytes would count twice`);
    named.add(path);
    return { file: path, dst, api: api && resolveAddress(file, api), log: file.resolve(log) };
  });
}

function parseManager(text: string): Endpoint {
  if (!text.includes('/')) return parseEndpoint(text);
  throw new Failure('ss-manager is polled over UDP; expected its --manager-address as host:port');
}

function checkListeners(file: AgentFile, api: AgentConfig['api']): void {
  const users = new Map<string, string>();
  const apiDirective = 'port' in api ? 'local_server_port' : 'local_server_path';
  users.set(formatSocketAddress(api), `the agent's API (${apiDirective})`);
  const listeners: (Place & { values: { LISTEN: SocketAddress } })[] = [
    ...file.all('reverse_proxy'),
    ...file.all('forward_proxy'),
    ...file.all('tcp_proxy'),
  ];
  for (const listener of listeners.sort((a, b) => a.line - b.line)) {
    const address = formatSocketAddress(resolveAddress(file, listener.values.LISTEN));
    const user = users.get(address);
    if (user) file.errors.add(listener, `${address} is already taken by ${user}`);
    else users.set(address, `line ${listener.line}`);
  }
}

function parseUrlPath(text: string): string {
  if (/^\/[\w./~-]{0,255}$/.test(text)) return text;
  throw new Failure('expected "/" and then up to 255 letters, digits and ./~_-');
}

function parseName(text: string): string {
  if (text.length <= MAX_NAME_LENGTH) return text;
  throw new Failure(`an agent's name has at most ${MAX_NAME_LENGTH} characters`);
}
