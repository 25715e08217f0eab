import { QUARTER_MS, quarterAt } from '../../shared/calendar.js';
import type { Report, UsageColumns } from '../../shared/wire/fields.js';

/** What an agent learns at its first link, about the bytes that it counted before it. */
export interface Redating {
  /** This run's times are moved on by `shiftMs`. The error in those of earlier runs is unknown. */
  readonly run: string;
  readonly shiftMs: number;
  /** No byte can have moved after this time. */
  readonly nowMs: number;
  /** Bytes that are dated before this are in the ledger already, because the state is an old copy. */
  readonly countedBeforeMs: number;
}

/** Corrects a report that was made before the first link of its run, before it is first sent. */
export function redate(report: Report, redating: Redating): Report {
  const isOwn = report.run === redating.run;
  const shiftMs = isOwn ? redating.shiftMs : 0;
  const mayDrop = isOwn || redating.shiftMs === 0;
  const usage = report.usage.flatMap((columns): UsageColumns[] => {
    const statedMs = columns.atMs ?? columns.quarter * QUARTER_MS;
    if (mayDrop && statedMs < redating.countedBeforeMs) return [];
    const atMs = Math.round(Math.max(0, Math.min(statedMs + shiftMs, redating.nowMs)));
    return [{ ...columns, atMs, quarter: quarterAt(atMs) }];
  });
  return { ...report, usage };
}
