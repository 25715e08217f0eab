// Processes that share one config each take a numbered slot, which gives them an agent name and a
// state folder of their own. The lock on a slot's database decides who has it. That lock ends with
// its process, so a replacement takes over the slot, and the spool, of the worker that it replaces.
import { existsSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as pause } from 'node:timers/promises';
import type { Logger } from 'pino';
import { MAX_NAME_LENGTH } from '../shared/config/agent.js';
import { MAX_WORKERS } from '../shared/config/workers.js';
import { Failure, messageOf } from '../shared/failure.js';
import { DatabaseInUse } from '../shared/sqlite.js';
import { startRuntime, type Runtime, type RuntimeConfig } from './runtime.js';

const SCAN_EVERY_MS = 2000;
/** A slot is held no longer than this for reporting, because a new worker may want it. */
const REPORT_WAIT_MS = 10_000;
const REPORT_POLL_MS = 20;
/** This file marks a slot that has reported everything since a worker last used it. */
const REPORTED_FILE = 'reported';

/**
 * This starts an agent in the first free slot. Unless the config is `shared`, only slot 1 will do.
 */
export async function startInSlot(
  config: RuntimeConfig,
  shared: boolean,
  log: Logger,
): Promise<Runtime> {
  if (shared && `${config.name}#${MAX_WORKERS}`.length > MAX_NAME_LENGTH) {
    throw new Failure("local_server_name is too long to add a worker's number to it");
  }
  for (let slot = 1; slot <= MAX_WORKERS; slot++) {
    const runtime = await takeSlot(slotConfig(config, slot), log, shared);
    if (!runtime) continue;
    const stopping = new AbortController();
    const isTaken = (other: number): boolean => other === slot;
    const scanning = reportVacantSlots(config, isTaken, runtime, log, stopping.signal);
    return {
      ...runtime,
      async stop() {
        stopping.abort();
        await Promise.all([scanning, runtime.stop()]);
      },
    };
  }
  throw new Failure(`more than ${MAX_WORKERS} workers share the state folder ${config.stateDir}`);
}

/** Slot 1 is the config as written, so an application may go from one process to many and back. */
export function slotConfig(config: RuntimeConfig, slot: number): RuntimeConfig {
  if (slot === 1) return config;
  const stateDir = join(config.stateDir, `worker-${slot}`);
  return { ...config, name: `${config.name}#${slot}`, stateDir };
}

/** A slot that another process holds gives undefined if it `mayBeHeld`, and otherwise an error. */
export async function takeSlot(
  slot: RuntimeConfig,
  log: Logger,
  mayBeHeld: boolean,
): Promise<Runtime | undefined> {
  const runtime = await (mayBeHeld ? startIfFree(slot, log) : startRuntime(slot, log));
  if (runtime) rmSync(join(slot.stateDir, REPORTED_FILE), { force: true });
  return runtime;
}

async function startIfFree(config: RuntimeConfig, log: Logger): Promise<Runtime | undefined> {
  try {
    return await startRuntime(config, log);
  } catch (error) {
    if (error instanceof DatabaseInUse) return undefined;
    throw error;
  }
}

/** Until `signal` aborts, sends the master what was left in slots that no worker has taken again. */
export async function reportVacantSlots(
  config: RuntimeConfig,
  isTaken: (slot: number) => boolean,
  own: Runtime,
  log: Logger,
  signal: AbortSignal,
): Promise<void> {
  const faults = new Set<string>();
  const complain = (error: unknown): void => {
    const text = `cannot report the usage that another worker left: ${messageOf(error)}`;
    if (!faults.has(text)) log.error(text);
    faults.add(text);
  };
  // During an outage vacant slots stay free, because a new worker needs the rules saved in one.
  const mayReport = (): boolean => !signal.aborted && own.linked();
  const scan = async (): Promise<void> => {
    for (const slot of slotsIn(config.stateDir)) {
      if (isTaken(slot) || !mayReport()) continue;
      await reportSlot(slotConfig(config, slot), mayReport, log).catch(complain);
    }
  };
  while (await pause(SCAN_EVERY_MS, true, { signal, ref: false }).catch(() => false)) {
    await scan().catch(complain);
  }
}

function slotsIn(stateDir: string): number[] {
  const numbers = readdirSync(stateDir).map((name) => Number(/^worker-(\d+)$/.exec(name)?.[1]));
  return [1, ...numbers.filter((slot) => slot > 1)];
}

/** The agent's clean stop also gives back the grants that a killed worker was holding. */
async function reportSlot(
  slot: RuntimeConfig,
  mayReport: () => boolean,
  log: Logger,
): Promise<void> {
  const marker = join(slot.stateDir, REPORTED_FILE);
  if (existsSync(marker)) return;
  const runtime = await startIfFree(slot, log.child({ agent: slot.name }));
  if (!runtime) return;
  try {
    const deadlineMs = performance.now() + REPORT_WAIT_MS;
    while (!runtime.reported()) {
      if (!mayReport() || performance.now() > deadlineMs) return;
      await pause(REPORT_POLL_MS);
    }
    writeFileSync(marker, '');
    log.info(`reported the usage that ${slot.name} left`);
  } finally {
    await runtime.stop();
  }
}
