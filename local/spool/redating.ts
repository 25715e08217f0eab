import type { Logger } from 'pino';
import { isoTime, QUARTER_MS, quarterAt } from '../../shared/calendar.js';
import type { Welcome } from '../../shared/wire/agent.js';
import type { Report, StateVersion, UsageColumns } from '../../shared/wire/fields.js';
import { describeOffset, WRONG_CLOCK_MS, type MasterTime } from '../link/master-time.js';
import type { Spool } from './spool.js';

/** The first link shows whether an agent's clock was wrong, and whether its state is an old copy. */
export interface Redating {
  /** The times of these runs are moved on by `shiftMs`. The error of any other run is unknown. */
  readonly runs: readonly string[];
  readonly shiftMs: number;
  /** A line that is dated before this was logged before the clock went wrong, and is not moved. */
  readonly shiftFromMs: number;
  /** No byte can have moved after this time. */
  readonly nowMs: number;
  /** Bytes that are dated before this are in the ledger already, because the state is an old copy. */
  readonly countedBeforeMs: number;
  /** This is the same moment by the master's clock. */
  readonly countedThroughMs: number;
  /** The agent's state goes on from this version. */
  readonly state: StateVersion;
}

/** `time` must not have taken in the welcome yet. */
export function planRedating(
  { log, spool }: { log: Logger; spool: Spool },
  time: MasterTime,
  state: StateVersion,
  { nowMs, progress }: Welcome,
  mayHaveCounted: boolean,
): Redating {
  const errorMs = nowMs - time.nowMs();
  const shiftMs = time.confirmed || Math.abs(errorMs) < WRONG_CLOCK_MS ? 0 : errorMs;
  if (shiftMs !== 0 && mayHaveCounted) {
    log.warn(
      `the agent's time was ${describeOffset(-errorMs)} from the master's; ` +
        'the bytes that it has counted since the machine started are dated again',
    );
  }
  // The last run may have found the state to be old, and ended before it had read the logs that far.
  let throughMs = spool.saved('counted_through_ms') ?? -Infinity;
  if (throughMs > nowMs) throughMs = -Infinity;
  if (progress?.state.id === state.id && progress.state.generation > state.generation) {
    throughMs = Math.min(progress.throughMs, nowMs);
    state = progress.state;
    log.warn(
      `state_dir is an older copy: this agent has already reported through ${isoTime(throughMs)}. ` +
        'Its reports count once, and log lines up to then are skipped, but running totals and usage ids may count again',
    );
  }
  // Only a log line can be older than this run, so no byte that this run has moved is dropped.
  const countedBeforeMs = Math.min(throughMs - errorMs, time.startMs);
  const shiftFromMs = shiftMs < 0 && time.runs.length === 1 ? time.startMs + shiftMs : -Infinity;
  return {
    runs: time.runs,
    shiftFromMs,
    shiftMs,
    nowMs,
    state,
    countedBeforeMs,
    countedThroughMs: throughMs,
  };
}

/** This corrects a report that was made before the first link of its run, before it is first sent. */
export function redate(report: Report, redating: Redating): Report {
  const isOwn = redating.runs.includes(report.run);
  const mayDrop = isOwn || redating.shiftMs === 0;
  const usage = report.usage.flatMap((columns): UsageColumns[] => {
    const statedMs = columns.atMs ?? columns.quarter * QUARTER_MS;
    if (mayDrop && statedMs < redating.countedBeforeMs) return [];
    const shiftMs = isOwn && statedMs >= redating.shiftFromMs ? redating.shiftMs : 0;
    const atMs = Math.round(Math.max(0, Math.min(statedMs + shiftMs, redating.nowMs)));
    return [{ ...columns, atMs, quarter: quarterAt(atMs) }];
  });
  return { ...report, usage };
}
