import { isoTime, WINDOWS } from '../../../shared/calendar.js';
import { type Cell, csvLine } from '../../../shared/csv.js';
import { printable, printableJson, tableWriter } from '../../output.js';
import type { Report, UserOutcome } from '../report.js';
import { MAX_TERMINAL_ROWS, sectionsOf, summaryOf } from './sections.js';

const OUTCOME_COLUMNS = ['refused', 'slowed', 'shadow', 'first_refused', 'first_line'];

export function* tableOf(report: Report): Generator<string> {
  const lines = (texts: readonly string[]): string[] => texts.map((one) => `${printable(one)}\n`);
  yield* lines(summaryOf(report));
  for (const { title, head, rows, notes } of sectionsOf(report, MAX_TERMINAL_ROWS)) {
    yield* lines(['', `${title}:`]);
    if (rows.length > 0) yield tableWriter()([head, ...rows]);
    yield* lines(notes);
  }
}

export function* csvOf(report: Report): Generator<string> {
  yield csvLine([
    ...['uid', 'down', 'up', ...OUTCOME_COLUMNS],
    ...WINDOWS.map((window) => `peak_${window}`),
    ...(report.outcomes.length > 1 ? OUTCOME_COLUMNS.map((name) => `against_${name}`) : []),
  ]);
  for (const user of report.users()) {
    yield csvLine([
      ...[printable(user.uid), user.down, user.up, ...outcomeCells(user)],
      ...WINDOWS.map((window) => user.peak[window]),
      ...(user.against ? outcomeCells(user.against) : []),
    ]);
  }
}

function outcomeCells({ refused, slowed, shadow, hits }: UserOutcome): Cell[] {
  const hit = hits.find(({ effect }) => effect === 'refuse');
  return [refused, slowed, shadow, hit?.first ?? null, hit?.line ?? null];
}

/** The result is one object, with one user on each line. The keys of `more` go at its end. */
export function* jsonOf(report: Report, more: object): Generator<string> {
  const { span, settings, total, outcomes, peaks } = report;
  let opening = '\n';
  yield '{"users":[';
  for (const user of report.users()) {
    yield opening + printableJson(user);
    opening = ',\n';
  }
  const rest = {
    from: span ? isoTime(span.firstMs) : null,
    to: span ? isoTime(span.lastMs) : null,
    ...settings,
    ...total,
    ...outcomes[0],
    against: outcomes[1],
    units: report.units(),
    percentiles: peaks.percentiles(),
    limits: peaks.suggestedLimits(),
    ...more,
  };
  yield `\n],${printableJson(rest).slice(1)}\n`;
}
