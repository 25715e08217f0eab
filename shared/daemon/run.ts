import { isDeepStrictEqual } from 'node:util';
import type { Logger } from 'pino';
import type { DaemonConfig } from '../config/types.js';
import { Failure, messageOf } from '../failure.js';
import { detach, isDetached, reportStart } from './detach.js';
import { openLogs, type Logs } from './logs.js';
import { claimPidFile } from './pid-file.js';
import { catchReloadSignals, onReloadSignal } from './reload-signal.js';

/** A forgotten socket or thread may keep a finished daemon's process alive for this long. */
const LINGER_MS = 2000;

export interface Daemon {
  /** Signals never start two reloads at once. A rejection is logged, and the daemon goes on. */
  reload(): Promise<unknown>;
  stop(): Promise<void>;
}

/** Signals reopen the logs by themselves. `reopenLogs` is for a reload that is asked for otherwise. */
type Start = (log: Logger, reopenLogs: () => void) => Promise<Daemon>;

/**
 * This takes over the process's logs, pid file and signals. It resolves once the daemon has stopped
 * or, with `daemonize`, once the detached copy has started. A failed start is thrown.
 */
export async function runDaemon(config: DaemonConfig, start: Start): Promise<void> {
  catchReloadSignals();
  const detached = isDetached();
  if (config.daemonize && !detached) {
    await detach();
    if (config.logError === undefined) {
      process.stderr.write(
        `${config.file}: with daemonize and no log_error, errors are not kept\n`,
      );
    }
    return;
  }

  let logs: Logs | undefined;
  try {
    logs = openLogs(config);
    await serve(config, start, logs, detached);
  } catch (error) {
    // Without a log_error, the command's own message on stderr is enough.
    if (logs && config.logError !== undefined) logFailure(logs.log, error);
    if (detached) await reportStart({ failure: messageOf(error) });
    throw error;
  } finally {
    setTimeout(() => process.exit(), LINGER_MS).unref();
  }
}

async function serve(
  config: DaemonConfig,
  start: Start,
  logs: Logs,
  detached: boolean,
): Promise<void> {
  const { log } = logs;
  process.on('uncaughtExceptionMonitor', (err) => {
    if (!(err instanceof Failure)) return log.fatal({ err }, 'crashed');
    log.fatal(err.message);
    process.exit(1);
  });
  const stopRequested = stopSignal(log);
  if (config.pidFile !== undefined) claimPidFile(config.pidFile);
  const daemon = await start(log, () => logs.reopen());
  if (detached) await reportStart({});

  let reloads: Promise<unknown> = Promise.resolve();
  let queued = false;
  onReloadSignal(() => {
    logs.reopen();
    // A reload that has not begun will read the newest files, so it serves this signal too.
    if (queued) return;
    queued = true;
    reloads = reloads
      .then(() => {
        queued = false;
        return daemon.reload();
      })
      .catch((error: unknown) => logFailure(log, error));
  });

  log.info(`stopping on ${await stopRequested}`);
  onReloadSignal(() => logs.reopen());
  await reloads;
  await daemon.stop();
  log.info('stopped');
}

/** The first SIGTERM or SIGINT resolves the promise. A second one ends the process at once. */
function stopSignal(log: Logger): Promise<NodeJS.Signals> {
  return new Promise((resolve) => {
    let stopping = false;
    const signalled = (signal: NodeJS.Signals): void => {
      if (stopping) {
        log.warn(`exiting at once on a second signal, ${signal}`);
        process.exit(1);
      }
      stopping = true;
      resolve(signal);
    };
    process.on('SIGTERM', signalled).on('SIGINT', signalled);
  });
}

function logFailure(log: Logger, error: unknown): void {
  log.error(error instanceof Failure ? {} : { err: error }, messageOf(error));
}

export function warnOfRestart<Config extends DaemonConfig>(
  running: Config,
  fresh: Config,
  live: readonly (keyof Config)[],
  log: Logger,
): void {
  const settings = (Object.keys({ ...running, ...fresh }) as (keyof Config)[]).filter(
    (key) => !live.includes(key) && !isDeepStrictEqual(running[key], fresh[key]),
  );
  if (settings.length === 0) return;
  log.warn({ settings }, `${running.file} has changes that take effect only after a restart`);
}
