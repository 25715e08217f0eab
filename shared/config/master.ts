import { GIB } from '../bytes.js';
import { Failure } from '../failure.js';
import { formatLocalEndpoint, isLoopback } from '../net/address.js';
import { SourceErrors } from '../text/problems.js';
import { readTextFile } from '../text/read.js';
import { meansUnlimited, parseChoice, parseInteger, parseSize } from '../text/values.js';
import { nearest } from '../text/words.js';
import { WILDCARD_SCOPES } from '../wildcard-scope.js';
import { COUNTS } from '../zone.js';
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
import { POSTGRES_DIRECTIVES, readStores } from './postgres.js';
import { parseReplicaList, parseServerIndex } from './replica-list.js';
import { warnOfShortSecret } from './short-secrets.js';
import { parseTimezone } from './timezone.js';
import { readTransport, SERVER_TRANSPORT } from './transport.js';
import type { Election, Endpoint, MasterConfig, Server } from './types.js';
import { parseHost, parseIntervalMs, parseList, parsePath, parseWebUrl } from './values.js';
import { readWebhook, WEBHOOK_DIRECTIVES } from './webhook.js';

export const DEFAULT_MASTER_CONFIG = '/etc/limit_master_server.conf';

const MAX_HISTORY_DAYS = 36_500;

/** A new directive needs a row here, a line in `loadMasterConfig`, and then `npm run docs`. */
export const MASTER_DIRECTIVES = {
  ...DAEMON_DIRECTIVES,
  rules_file: { ...FILE, default: 'rules.txt', inherited: true, about: 'The [rules](rules.md).' },
  watch_rules: { ...SWITCH, default: '0', about: 'Reloads when the rules file changes.' },
  db_prefix: {
    ...single('PREFIX', parsePath),
    default: './db/',
    inherited: true,
    about: "The database's folder. Text after the last `/` starts each file's name.",
  },
  update_interval: {
    ...single('TIME', parseIntervalMs),
    default: '300',
    inherited: true,
    about:
      'How often servers compare their whole journals. Reports and grants do not wait for this.',
  },
  listen_address: {
    ...single('HOST', parseHost),
    about:
      'Where agents connect. With `secret_file`, the default is `::`. Without it, the default is `127.0.0.1`, and only loopback is allowed.',
  },
  listen_transport: SERVER_TRANSPORT,
  admin_address: {
    ...single('HOST', parseHost),
    default: '127.0.0.1',
    about: 'The address of the admin API, the dashboard, `/metrics` and `/healthz`.',
  },
  admin_port: { ...PORT, default: '8006', about: 'The port at that address.' },
  admin_token_file: {
    ...FILE,
    about:
      'The admin token, created if it is missing. The default is `admin.token` under `db_prefix`.',
  },
  timezone: {
    ...single('NAME', parseTimezone),
    default: 'UTC',
    about: 'The IANA time zone in which days and months begin.',
  },
  count: {
    ...single('both|download|upload', (text) => parseChoice(text, COUNTS)),
    default: 'both',
    about: 'Which directions of traffic count against quotas.',
  },
  wildcard_scope: {
    ...single('host|dst', (text) => parseChoice(text, WILDCARD_SCOPES)),
    default: 'dst',
    about: 'With `host`, a [leading `*`](rules.md#wildcards-and-paths) never matches in a path.',
  },
  accounts_required: {
    ...SWITCH,
    default: '0',
    about: 'Refuses a UID that has no [account](accounts.md), with 403.',
  },
  history_days: {
    ...single('DAYS', parseHistoryDays),
    default: '90',
    about:
      'How long usage by quarter-hour and by day is kept. `0` keeps all. Months are always kept.',
  },
  ...WEBHOOK_DIRECTIVES,
  portal_address: {
    ...single('HOST', parseHost),
    default: '127.0.0.1',
    about: "The address of the [customers' pages](billing.md#the-customers-page).",
  },
  portal_port: { ...PORT, about: 'Turns those pages on, at this port.' },
  portal_url: {
    ...single('URL', parsePortalUrl),
    about: 'Their public URL, if it differs from that address and port.',
  },
  ...POSTGRES_DIRECTIVES,
  self_index: {
    ...single('INDEX', parseServerIndex),
    default: '0',
    inherited: true,
    about: "This server's index in the replica list.",
  },
  replica_list: {
    ...FILE,
    inherited: true,
    about: 'Turns on [replication](failover.md) between the servers in this file.',
  },
  replica_retry_sleep: {
    ...single('TIME', parseIntervalMs),
    default: '2',
    inherited: true,
    about: 'The time between attempts to reach another server.',
  },
  replica_backlog: {
    ...single('SIZE', parseSize),
    default: '1g',
    about: 'How much journal is kept for servers that are away.',
  },
  election: {
    values: {
      kind: (text: string) => parseChoice(text, ['index', 'etcd']),
      URLS: (text: string) => parseList(text, parseWebUrl),
    },
    syntax: 'KIND',
    valueCount: (kind: string) => (nearest(kind, ['etcd']) ? 2 : 1),
    default: 'index',
    about: 'How the master is chosen: `index`, or `etcd URL,…`.',
  },
};

export type AdminAccess = Pick<MasterConfig, 'admin' | 'adminTokenFile'>;

type MasterFile = ConfigFile<typeof MASTER_DIRECTIVES>;

/** This reads the replica list too, and throws a Failure with all that is wrong in both files. */
export function loadMasterConfig(path: string): Loaded<MasterConfig> {
  const file = new ConfigFile(path, MASTER_DIRECTIVES);
  const daemon = readDaemonConfig(file);
  const selfIndex = file.value('self_index') ?? 0;
  const config: MasterConfig = {
    ...daemon,
    listen: {
      host: file.value('listen_address') ?? (daemon.secretFile ? '::' : LOOPBACK),
      port: file.value('main_server_port') ?? DEFAULT_MASTER_PORT,
    },
    transport: readListenTransport(file),
    ...readAdminAccess(file),
    rulesFile: file.resolve(file.value('rules_file') ?? 'rules.txt'),
    watchRules: file.value('watch_rules') ?? false,
    dbPrefix: readDbPrefix(file),
    timezone: file.value('timezone') ?? 'UTC',
    count: file.value('count') ?? 'both',
    wildcardScope: file.value('wildcard_scope'),
    accountsRequired: file.value('accounts_required'),
    updateIntervalMs: file.value('update_interval') ?? 300_000,
    stores: readStores(file),
    advertise: file.value('advertise_address'),
    selfIndex,
    replicaRetryMs: file.value('replica_retry_sleep') ?? 2000,
    servers: [],
    replicaBacklogBytes: file.value('replica_backlog') ?? GIB,
    election: readElection(file),
    historyDays: file.value('history_days') ?? 90,
    webhook: readWebhook(file),
    portal: readPortal(file),
  };
  checkListeners(file, config);
  checkStore(file, config);
  warnOfShortSecret(file.warnings, file.placeOf('admin_token_file'), config.adminTokenFile);
  warnOfShortSecret(file.warnings, file.placeOf('webhook'), config.webhook?.secretFile);
  const servers = readServers(file, config);
  return {
    config: { ...config, servers },
    warnings: file.finish(),
    variables: file.environment.variables,
  };
}

/**
 * This reads only what a command needs to reach a running server. Other errors in the file don't
 * stop it, since the server has ignored them too, and that is when its status is wanted.
 */
export function loadAdminAccess(path: string): AdminAccess & { hasErrors: boolean } {
  const file = new ConfigFile(path, MASTER_DIRECTIVES);
  const needed = ['admin_address', 'admin_port', 'admin_token_file', 'db_prefix'] as const;
  const unread = needed.some((name) => file.placeOf(name) && file.value(name) === undefined);
  // A default in place of a bad or misspelt directive could lead to another server.
  if (unread || file.hasUnknown) file.finish();
  // The server may have variables that this command has not.
  return { ...readAdminAccess(file), hasErrors: file.errors.count > file.environment.unsetCount };
}

function readAdminAccess(file: MasterFile): AdminAccess {
  const tokenFile = file.value('admin_token_file') ?? `${readDbPrefix(file)}admin.token`;
  return {
    admin: {
      host: file.value('admin_address') ?? LOOPBACK,
      port: file.value('admin_port') ?? 8006,
    },
    adminTokenFile: file.resolve(tokenFile),
  };
}

function readDbPrefix(file: MasterFile): string {
  const written = file.value('db_prefix') ?? './db/';
  const last = written.slice(written.lastIndexOf('/') + 1);
  const prefix = last === '.' || last === '..' ? '' : last;
  const folder = file.resolve(written.slice(0, written.length - prefix.length) || '.');
  return `${folder.replace(/\/$/, '')}/${prefix}`;
}

function checkStore(file: MasterFile, { webhook }: MasterConfig): void {
  const hasStore = file.placeOf('store') !== undefined;
  for (const name of ['replica_list', 'election'] as const) {
    const place = hasStore && file.placeOf(name);
    if (place)
      file.errors.add(place, `masters on PostgreSQL find each other through it; remove ${name}`);
  }
  if (hasStore && !file.placeOf('admin_token_file')) {
    const message =
      'each master makes an admin token of its own; give all the same admin_token_file';
    file.warnings.add(file.placeOf('store'), message);
  }
  if (hasStore && webhook && !webhook.secretFile) {
    const message =
      'each master signs events with a secret of its own; give all the same secret_file=';
    file.warnings.add(file.placeOf('webhook'), message);
  }
  const advertised = !hasStore && file.placeOf('advertise_address');
  if (advertised) file.warnings.add(advertised, 'advertise_address has no effect without store');
  const transport =
    hasStore && !file.placeOf('advertise_address') && file.placeOf('listen_transport');
  if (transport) {
    const message = 'agents will be sent past the transport; name its port in advertise_address';
    file.warnings.add(transport, message);
  }
}

function readElection(file: MasterFile): Election {
  const [election] = file.all('election');
  if (election?.values.kind !== 'etcd') return { kind: 'index' };
  if (!file.placeOf('replica_list')) {
    file.errors.add(election, 'election etcd needs replica_list, the servers to choose from');
  }
  return { kind: 'etcd', urls: election.values.URLS };
}

function readListenTransport(file: MasterFile): MasterConfig['transport'] {
  const [statement] = file.all('listen_transport');
  if (!statement) return undefined;
  if (!file.placeOf('secret_file')) {
    file.errors.add(
      statement,
      'listen_transport needs secret_file, or anyone could join as an agent',
    );
  }
  return { ...readTransport(file, statement), listen: statement.values['HOST:PORT'] };
}

function readPortal(file: MasterFile): MasterConfig['portal'] {
  const port = file.value('portal_port');
  if (port === undefined) {
    const place = file.placeOf('portal_address') ?? file.placeOf('portal_url');
    if (place && !file.placeOf('portal_port')) {
      file.errors.add(place, "the customers' pages need portal_port too");
    }
    return undefined;
  }
  const listen = { host: file.value('portal_address') ?? LOOPBACK, port };
  if (isWildcard(listen) && !file.placeOf('portal_url')) {
    file.warnings.add(
      file.placeOf('portal_address'),
      "without portal_url, customers' links name the loopback address; give the public URL",
    );
  }
  return { listen, url: file.value('portal_url') ?? `http://${formatLocalEndpoint(listen)}` };
}

function parsePortalUrl(text: string): string {
  const url = new URL(parseWebUrl(text));
  if (url.href !== url.origin + url.pathname) {
    throw new Failure('this URL starts every link, so it has no query, fragment or password');
  }
  return url.href.replace(/\/+$/, '');
}

function isWildcard({ host }: Endpoint): boolean {
  return host === '::' || host === '0.0.0.0';
}

function overlap(one: Endpoint, other: Endpoint): boolean {
  return one.port === other.port && (one.host === other.host || [one, other].some(isWildcard));
}

function checkListeners(file: MasterFile, config: MasterConfig): void {
  const { listen, admin, portal, transport } = config;
  if (
    transport &&
    [listen, admin, portal?.listen].some((one) => one && overlap(one, transport.listen))
  ) {
    file.errors.add(file.placeOf('listen_transport'), 'listen_transport needs a port of its own');
  }
  if (!isLoopback(listen.host) && !file.placeOf('secret_file')) {
    file.errors.add(
      file.placeOf('listen_address'),
      `listening on ${listen.host}, beyond loopback, needs secret_file, or anyone could join as an agent`,
    );
  }
  for (const [name, other] of Object.entries({ main_server_port: listen, admin_port: admin })) {
    if (!portal || !overlap(portal.listen, other)) continue;
    const message = `${name} and portal_port are both ${other.port}; each needs its own`;
    file.errors.add(file.placeOf('portal_port'), message);
  }
  if (overlap(listen, admin)) {
    file.errors.add(
      file.placeOf('admin_port') ?? file.placeOf('main_server_port'),
      `main_server_port and admin_port are both ${admin.port}; each needs its own`,
    );
  }
  if (file.placeOf('tls_ca') && !file.placeOf('tls_cert')) {
    file.errors.add(
      file.placeOf('tls_ca'),
      'tls_ca needs tls_cert and tls_key, or there is no TLS',
    );
  }
}

function readServers(file: MasterFile, { selfIndex, listen }: MasterConfig): Server[] {
  const path = file.resolve(file.value('replica_list'));
  if (path === undefined) return [];
  const place = file.placeOf('replica_list');
  let servers: Server[];
  try {
    servers = parseReplicaList(readTextFile(path), path);
  } catch (error) {
    if (error instanceof SourceErrors)
      throw new SourceErrors([...file.errors.lines(), ...error.lines]);
    if (!(error instanceof Failure)) throw error;
    file.errors.add(place, error.message);
    return [];
  }
  if (!servers.some((server) => server.index === selfIndex)) {
    const listed = servers.map((server) => server.index).join(', ') || 'none';
    file.errors.add(
      file.placeOf('self_index') ?? place,
      `${path} has no line for self_index ${selfIndex}; its indexes are: ${listed}`,
    );
  }
  const remote = servers.find((server) => !isLoopback(server.host));
  if (remote && isLoopback(listen.host) && !file.placeOf('listen_address')) {
    file.warnings.add(
      place,
      `the list has ${remote.host}, but without secret_file this server listens on loopback only`,
    );
  }
  return servers;
}

function parseHistoryDays(text: string): number {
  if (meansUnlimited(text)) return Infinity;
  return (
    parseInteger(text.replace(/(?<=\d)d$/i, ''), 'a number of days', 0, MAX_HISTORY_DAYS) ||
    Infinity
  );
}
