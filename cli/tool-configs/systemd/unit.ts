import { existsSync, realpathSync } from 'node:fs';
import { environmentFileOf, type Variables } from '../../../shared/config/environment.js';
import type { DaemonConfig } from '../../../shared/config/types.js';
import { Failure } from '../../../shared/failure.js';
import { WEIR_SCRIPT } from '../../script.js';
import { lines } from '../text.js';
import type { Needs } from './needs.js';

export interface Service {
  readonly role: 'master' | 'agent';
  readonly config: DaemonConfig;
  readonly needs: Needs;
  readonly variables: Variables;
  readonly user: string;
}

const FIRST_UNPRIVILEGED_PORT = 1024;

/**
 * systemd makes these folders and gives them, with all that they hold, to the unit's user.
 * Therefore only folders that are named for Weir qualify.
 */
const MANAGED_FOLDERS = [
  { base: '/var/lib', key: 'StateDirectory', more: ['StateDirectoryMode=0700'] },
  { base: '/var/log', key: 'LogsDirectory', more: ['LogsDirectoryMode=0750'] },
  // A master and an agent may share this folder, so it must outlive either.
  { base: '(?:/var)?/run', key: 'RuntimeDirectory', more: ['RuntimeDirectoryPreserve=yes'] },
].map((kind) => ({ ...kind, pattern: new RegExp(`^${kind.base}/(weir[\\w./-]*)$`) }));

/** MemoryDenyWriteExecute is missing because Node compiles code as it runs. */
const HARDENING = `NoNewPrivileges=yes
PrivateDevices=yes
ProtectClock=yes
ProtectControlGroups=yes
ProtectHostname=yes
ProtectKernelLogs=yes
ProtectKernelModules=yes
ProtectKernelTunables=yes
ProtectProc=invisible
LockPersonality=yes
RestrictAddressFamilies=AF_INET AF_INET6 AF_NETLINK AF_UNIX
RestrictNamespaces=yes
RestrictRealtime=yes
RestrictSUIDSGID=yes
SystemCallArchitectures=native
SystemCallFilter=@system-service @pkey
SystemCallErrorNumber=EPERM
UMask=0027`;

export function unmanagedFolders({ writtenFolders }: Needs): string[] {
  return writtenFolders.filter((path) => !MANAGED_FOLDERS.some((one) => one.pattern.test(path)));
}

export function renderUnit({ role, config, needs, variables, user }: Service): string {
  const [command, checkOption] = role === 'master' ? ['master', '--config'] : ['local', '--local'];
  const weir = (...args: string[]): string =>
    [word(process.execPath), ...[WEIR_SCRIPT, ...args].map(argument)].join(' ');
  const lowPort = needs.ports.some((port) => port < FIRST_UNPRIVILEGED_PORT);
  const capabilities = [lowPort && 'CAP_NET_BIND_SERVICE', needs.netAdmin && 'CAP_NET_ADMIN']
    .filter(Boolean)
    .join(' ');
  return lines(
    `# Save as /etc/systemd/system/weir-${role}.service. Print it again when a path or port changes.`,
    '[Unit]',
    `Description=Weir ${role}`,
    'Wants=network-online.target',
    // An agent stops first, and so can hand in its last report.
    `After=network-online.target${role === 'agent' ? ' weir-master.service' : ''}`,
    needs.postgres === true && 'After=postgresql.service patroni.service',
    'StartLimitIntervalSec=0',
    '',
    '[Service]',
    `Type=${config.daemonize ? 'forking' : 'exec'}`,
    config.daemonize && config.pidFile !== undefined && `PIDFile=${wholeValue(config.pidFile)}`,
    ...environment(config.file, variables, needs),
    `ExecStart=${weir(command, config.file)}`,
    'ExecReload=/bin/kill -HUP $MAINPID',
    '# The daemon passes over a bad file. This makes "systemctl reload" fail for it.',
    `ExecReload=${weir('check', checkOption, config.file)}`,
    'Restart=always',
    'RestartSec=1',
    needs.transport === true && 'KillMode=mixed',
    'TimeoutStopSec=30',
    'LimitNOFILE=262144',
    `SyslogIdentifier=weir-${role}`,
    '',
    `User=${user}`,
    needs.groups.length > 0 && `SupplementaryGroups=${[...new Set(needs.groups)].join(' ')}`,
    `CapabilityBoundingSet=${capabilities}`,
    capabilities !== '' && `AmbientCapabilities=${capabilities}`,
    '',
    fileSystem(needs),
    '',
    HARDENING,
    '',
    '[Install]',
    'WantedBy=multi-user.target',
  );
}

/** The unit names the variables and never holds their values, as every user can read a unit. */
function environment(configFile: string, variables: Variables, needs: Needs): string[] {
  const secrets = (needs.secretVariables ?? []).map((name) => [name, true] as const);
  const all = new Map([...variables, ...secrets]);
  if (all.size === 0) return [];
  const mayBeMissing = [...all.values()].includes(true) ? '' : '-';
  return [
    `# Set ${[...all.keys()].map(word).join(' and ')} in this file, which only root needs to read.`,
    `EnvironmentFile=${mayBeMissing}${wholeValue(environmentFileOf(configFile))}`,
  ];
}

function fileSystem(needs: Needs): string {
  const paths = [process.execPath, WEIR_SCRIPT, ...needs.readFiles, ...needs.writtenFolders];
  const real = paths.filter((path) => existsSync(path)).map((path) => realpathSync(path));
  const uses = (folder: RegExp): boolean => [...paths, ...real].some((path) => folder.test(path));
  return lines(
    'ProtectSystem=strict',
    `ProtectHome=${uses(/^\/(home|root|run\/user)(\/|$)/) ? 'read-only' : 'yes'}`,
    // A private /tmp would hide those files. SQLite needs somewhere for its temporary ones.
    uses(/^(\/var)?\/tmp(\/|$)/) ? 'ReadWritePaths=-/var/tmp' : 'PrivateTmp=yes',
    ...MANAGED_FOLDERS.flatMap(({ key, pattern, more }) => {
      const names = needs.writtenFolders.flatMap((path) => pattern.exec(path)?.[1] ?? []);
      return names.length > 0 ? [`${key}=${names.join(' ')}`, ...more] : [];
    }),
    ...unmanagedFolders(needs).map((path) => `ReadWritePaths=${word(path)}`),
  );
}

/** Some settings take the rest of their line as the value, and allow no quotes. */
function wholeValue(text: string): string {
  if (!/\p{Cc}|[\s\\]$/u.test(text)) return text.replaceAll('%', '%%');
  throw new Failure(
    `cannot use ${JSON.stringify(text)}: systemd takes no control character in a path, ` +
      'and no space or \\ at the end of a pid file',
  );
}

function word(text: string): string {
  if (/^[\w./@+-]+$/.test(text)) return text;
  return wholeValue(`"${text.replace(/["\\]/g, '\\$&')}"`);
}

/** Only in a command's arguments does systemd expand variables. */
function argument(text: string): string {
  return word(text.replaceAll('$', () => '$$'));
}
