import type { Cancel, Clock } from '../../shared/clock.js';
import type { Journal } from './journal.js';

const PRUNE_EVERY_MS = 60_000;
/** Between the jobs of a large pruning, so that reports get the disk most of the time. */
const BUSY_PAUSE_MS = 100;

/** Applies `history_days`, one small job at a time. */
export function startPruning(journal: Journal, clock: Clock, historyDays: number): Cancel {
  let lastMs = clock.monotonicMs();
  let cancel: Cancel | undefined;
  let stopped = false;
  const run = (): void => {
    const nowMs = clock.monotonicMs();
    const pruning = { wallMs: clock.wallMs(), elapsedMs: nowMs - lastMs, historyDays };
    lastMs = nowMs;
    journal.write('prune', pruning, (more) => {
      if (!more && !stopped) journal.pruneRuns();
      if (!stopped) cancel = clock.after(more ? BUSY_PAUSE_MS : PRUNE_EVERY_MS, run);
    });
  };
  run();
  return () => {
    stopped = true;
    cancel?.();
  };
}
