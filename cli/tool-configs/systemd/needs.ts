import { existsSync, readFileSync, statSync } from 'node:fs';
import { dirname } from 'node:path';
import { readSettings } from '../../../local/front-ends/xray/settings.js';
import { ledgerPath } from '../../../master/storage/schema.js';
import { filesOfStore } from '../../../shared/config/postgres.js';
import type {
  AgentConfig,
  DaemonConfig,
  MasterConfig,
  XrayConfig,
} from '../../../shared/config/types.js';
import { Failure } from '../../../shared/failure.js';

export interface Needs {
  readonly writtenFolders: readonly string[];
  readonly readFiles: readonly string[];
  readonly ports: readonly number[];
  /** The daemon joins these groups in order to read the logs that it follows. */
  readonly groups: readonly string[];
  /** The daemon closes the connections of other programs. */
  readonly netAdmin?: boolean;
  /** The daemon's database may be on this machine. */
  readonly postgres?: boolean;
  /** The daemon runs a transport, which must carry the last reports and so get no signal before. */
  readonly transport?: boolean;
  /** The daemon reads these secrets from its environment. */
  readonly secretVariables?: readonly string[];
}

type Path = string | undefined;

export function masterNeeds(config: MasterConfig): Needs {
  const { adminTokenFile, rulesFile, webhook, stores = [] } = config;
  const missingToken = existsSync(adminTokenFile) ? undefined : adminTokenFile;
  return {
    ...pathsOf(
      config,
      [ledgerPath(config.dbPrefix), missingToken],
      [
        rulesFile,
        adminTokenFile,
        webhook?.secretFile,
        config.transport?.program,
        ...stores.flatMap(filesOfStore),
      ],
    ),
    ports: [config.listen, config.admin, config.portal?.listen, config.transport?.listen].flatMap(
      (one) => one?.port ?? [],
    ),
    groups: [],
    postgres: stores.length > 0,
    transport: config.transport !== undefined,
    secretVariables: [...new Set(stores.flatMap(({ passwordEnv }) => passwordEnv ?? []))],
  };
}

export function agentNeeds(config: AgentConfig): Needs {
  const { api, reverseProxies, forwardProxies, tcpProxies, gost } = config;
  const logs = [...config.accessLogs.map(({ file }) => file), ...config.xray.flatMap(filesOfXray)];
  const listeners = [...reverseProxies, ...forwardProxies, ...tcpProxies, ...config.udpProxies].map(
    (one) => one.listen,
  );
  const { writtenFolders, readFiles } = pathsOf(
    config,
    [...listeners, api].map((where) => ('path' in where ? where.path : undefined)),
    [
      ...logs,
      ...reverseProxies.flatMap((one) => [one.hostsFile, one.tls?.cert, one.tls?.key]),
      ...[...reverseProxies, ...forwardProxies, gost].map((one) => one.usersFile),
      ...forwardProxies.map((one) => one.trustSecretFile),
      gost.secretFile,
      config.serverTransport?.program,
    ],
  );
  return {
    writtenFolders: [...new Set([config.stateDir, ...writtenFolders])],
    readFiles,
    ports: [
      ...[...listeners, api].flatMap((where) => ('port' in where ? [where.port] : [])),
      ...forwardProxies.flatMap((one) => one.udp?.ports?.first ?? []),
    ],
    groups: logs.flatMap(groupsOfLog),
    netAdmin: config.liveCut,
    transport: config.serverTransport !== undefined,
  };
}

/** A config that cannot be read yet is for `weir check` and the agent to report. */
function filesOfXray(config: XrayConfig): string[] {
  try {
    const { accessLog } = readSettings(config);
    return accessLog ? [config.file, accessLog] : [config.file];
  } catch (error) {
    if (error instanceof Failure) return [config.file];
    throw error;
  }
}

function pathsOf(
  config: DaemonConfig,
  written: Path[],
  read: Path[],
): Pick<Needs, 'writtenFolders' | 'readFiles'> {
  const isFile = (path: Path): path is string => path !== undefined && !path.startsWith('/dev/std');
  const writtenFiles = [...written, config.logError, config.logCommon, config.pidFile];
  const { cert, key, ca } = config.tls;
  return {
    writtenFolders: [...new Set(writtenFiles.filter(isFile).map((file) => dirname(file)))],
    readFiles: [...read, config.file, config.secretFile, cert, key, ca].filter(isFile),
  };
}

/** The folder's group is needed too: the agent lists the folder, and new files get its group. */
function groupsOfLog(file: string): string[] {
  return [dirname(file), file]
    .filter((path) => existsSync(path))
    .map((path) => statSync(path).gid)
    .filter((gid) => gid !== 0)
    .map(groupName);
}

function groupName(gid: number): string {
  const line = new RegExp(`^([\\w.-]+):[^:]*:${gid}:`, 'm');
  return line.exec(readFileSync('/etc/group', 'utf8'))?.[1] ?? String(gid);
}
