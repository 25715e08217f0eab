import { parseChoice, parsePort, parseSwitch } from '../text/values.js';
import { type ConfigFile, single } from './directives.js';
import { warnOfShortSecret } from './short-secrets.js';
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
  main_server_port: {
    ...PORT,
    default: '8005',
    inherited: true,
    about: "The master's port for agents and replicas.",
  },
  daemonize: {
    ...SWITCH,
    default: '0',
    inherited: true,
    about:
      'Runs in the background. The command returns once the daemon listens, or prints why it failed.',
  },
  log_error: { ...FILE, default: 'stderr', inherited: true, about: 'The log of errors.' },
  log_common: { ...FILE, default: 'stdout', inherited: true, about: 'The log of other messages.' },
  log_level: {
    ...single('LEVEL', (text) => parseChoice(text, LOG_LEVELS)),
    default: 'info',
    about: '`debug`, `info`, `warn`, `error` or `silent`.',
  },
  pid_file: { ...FILE, about: 'Holds the process id.' },
  secret_file: { ...FILE, about: 'The secret that all servers and agents share.' },
  link_encryption: {
    ...single('preferred|required', (text) => parseChoice(text, ['preferred', 'required'])),
    default: 'preferred',
    about:
      'With a secret, links are [encrypted](security.md#the-secret). `required` also refuses a plain link with release 0.2.0.',
  },
  tls_cert: {
    ...FILE,
    about: "The master's certificate, which turns TLS on, or an agent's client certificate.",
  },
  tls_key: { ...FILE, about: "That certificate's private key." },
  tls_ca: {
    ...FILE,
    about: 'The authority to trust. A master that has it demands client certificates.',
  },
  zone: ZONE_DIRECTIVE,
};

export function readDaemonConfig(file: ConfigFile<typeof DAEMON_DIRECTIVES>): DaemonConfig {
  const [cert, key] = [file.placeOf('tls_cert'), file.placeOf('tls_key')];
  if (cert && !key) file.errors.add(cert, 'tls_cert needs tls_key, the file with its private key');
  if (key && !cert) file.errors.add(key, 'tls_key needs tls_cert, the file with its certificate');

  const secretFile = file.resolve(file.value('secret_file'));
  warnOfShortSecret(file.warnings, file.placeOf('secret_file'), secretFile);
  const linkEncryption = file.value('link_encryption');
  if (linkEncryption === 'required' && !file.placeOf('secret_file')) {
    file.errors.add(
      file.placeOf('link_encryption'),
      'link_encryption required needs secret_file; "weir secret FILE" makes one',
    );
  }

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
    secretFile,
    linkEncryption,
    tls: {
      cert: file.resolve(file.value('tls_cert')),
      key: file.resolve(file.value('tls_key')),
      ca: file.resolve(file.value('tls_ca')),
    },
    zones: readZones(file),
  };
}
