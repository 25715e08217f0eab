import { closeSync, openSync, writeSync } from 'node:fs';
import { multistream, pino, stdSerializers, stdTimeFunctions, type Logger } from 'pino';
import { MIB } from '../bytes.js';
import type { DaemonConfig } from '../config/types.js';
import { codeOf, Failure, messageOf } from '../failure.js';

/** Lines past this are dropped while the reader of stdout or stderr lags. */
const MAX_UNWRITTEN_BYTES = MIB;
/** Logs name users and sites, so not every account on the machine may read them. */
const LOG_MODE = 0o640;

export interface Logs {
  readonly log: Logger;
  /** If a rotated file can't be opened again, that is logged and the old file stays in use. */
  reopen(): void;
}

/** A line that can't be written is dropped: a full disk or a closed pipe must not stop traffic. */
interface LogOutput {
  write(line: string): void;
  reopen?(): void;
}

/** Warnings and errors go to `log_error`, the rest to `log_common`. */
export function openLogs(config: Pick<DaemonConfig, 'logError' | 'logCommon' | 'logLevel'>): Logs {
  const errors = openOutput('log_error', config.logError ?? '/dev/stderr');
  const common = openOutput('log_common', config.logCommon ?? '/dev/stdout');
  const log = pino(
    {
      level: config.logLevel,
      base: { pid: process.pid },
      timestamp: stdTimeFunctions.isoTime,
      // The stack of a `Failure` is left out, as it is of no use to the operator.
      serializers: {
        err: (err: Error) => (err instanceof Failure ? err.message : stdSerializers.err(err)),
      },
      formatters: { level: (level) => ({ level }) },
    },
    multistream(
      [
        { level: 'debug', stream: common },
        { level: 'warn', stream: errors },
      ],
      { dedupe: true },
    ),
  );
  return {
    log,
    reopen() {
      for (const each of [errors, common]) {
        try {
          each.reopen?.();
        } catch (error) {
          log.error(messageOf(error));
        }
      }
    },
  };
}

function openOutput(directive: string, path: string): LogOutput {
  // Under systemd the standard streams are sockets, which can't be opened by name.
  if (path === '/dev/stdout') return toStream(process.stdout);
  if (path === '/dev/stderr') return toStream(process.stderr);
  return toFile(directive, path);
}

function toStream(stream: NodeJS.WriteStream): LogOutput {
  stream.on('error', () => {});
  return {
    write(line) {
      if (stream.writableLength < MAX_UNWRITTEN_BYTES) stream.write(line);
    },
  };
}

function toFile(directive: string, path: string): LogOutput {
  const open = (): number => {
    try {
      return openSync(path, 'a', LOG_MODE);
    } catch (error) {
      const cause = codeOf(error) === 'ENOENT' ? 'its folder does not exist' : messageOf(error);
      throw new Failure(`cannot open ${path} (${directive}): ${cause}`);
    }
  };
  let fd = open();
  let midLine = false;
  return {
    write(line) {
      const bytes = Buffer.from(midLine ? `\n${line}` : line);
      try {
        midLine = writeSync(fd, bytes) < bytes.length;
      } catch {
        // There is nowhere left to report that the log can't be written.
      }
    },
    reopen() {
      const old = fd;
      fd = open();
      closeSync(old);
    },
  };
}
