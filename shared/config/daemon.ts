import { parseChoice, parsePort, parseSwitch } from '../text/values.js';
import { type ConfigFile, single } from './directives.js';
import type { DaemonConfig } from './types.js';
import { parsePath } from './values.js';
import { readZones, ZONE_DIRECTIVE } from './zones.js';

export const DEFAULT_MASTER_PORT = 8005;
export const LOOPBACK = '127.0.0.1';

const LOG_LEVELS = ['debug', 'info', 'warn', 'error', 'silent'] as const;

export const FILE = single('FILE', parsePath);
export const PORT = single('PORT', parsePort);
export const SWITCH = single('0|1', parseSwitch);

export const DAEMON_DIRECTIVES = {
  main_server_port: PORT,
  daemonize: SWITCH,
  log_error: FILE,
  log_common: FILE,
  log_level: single('LEVEL', (text) => parseChoice(text, LOG_LEVELS)),
  pid_file: FILE,
  secret_file: FILE,
  tls_cert: FILE,
  tls_key: FILE,
  tls_ca: FILE,
  zone: ZONE_DIRECTIVE,
};

export function readDaemonConfig(file: ConfigFile<typeof DAEMON_DIRECTIVES>): DaemonConfig {
  const [cert, key] = [file.placeOf('tls_cert'), file.placeOf('tls_key')];
  if (cert && !key) file.errors.add(cert, 'tls_cert needs tls_key, the file with its private key');
  if (key && !cert) file.errors.add(key, 'tls_key needs tls_cert, the file with its certificate');

  const logFile = (path: string | undefined, usual: string): string | undefined => {
    if (path === usual) return undefined;
    return path === 'stdout' || path === 'stderr' ? `/dev/${path}` : file.resolve(path);
  };
  return {
    file: file.absolutePath,
    daemonize: file.value('daemonize') ?? false,
    logError: logFile(file.value('log_error'), 'stderr'),
    logCommon: logFile(file.value('log_common'), 'stdout'),
    logLevel: file.value('log_level') ?? 'info',
    pidFile: file.resolve(file.value('pid_file')),
    secretFile: file.resolve(file.value('secret_file')),
    tls: {
      cert: file.resolve(file.value('tls_cert')),
      key: file.resolve(file.value('tls_key')),
      ca: file.resolve(file.value('tls_ca')),
    },
    zones: readZones(file),
  };
}
