import { setTimeout as pause } from 'node:timers/promises';
import type { Logger } from 'pino';
import { Failure } from '../../shared/failure.js';

const ROUND_MS = 100;
const AFTER_FAULT_MS = 10_000;

/** This runs one round after another until the signal ends it. It never rejects. */
export async function runRounds(
  signal: AbortSignal,
  round: () => Promise<void>,
  failed: (error: unknown) => void,
): Promise<void> {
  while (!signal.aborted) {
    try {
      await pause(ROUND_MS, undefined, { signal });
      await round();
    } catch (error) {
      if (signal.aborted) return;
      failed(error);
      await pause(AFTER_FAULT_MS, undefined, { signal }).catch(() => {});
    }
  }
}

/** A Failure, such as a database that is away, needs no stack. */
export function logFault(log: Logger, what: string, error: unknown): void {
  if (error instanceof Failure) log.error(`${what}: ${error.message}`);
  else log.error({ err: error }, what);
}
