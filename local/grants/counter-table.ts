import { WINDOWS } from '../../shared/calendar.js';
import type { Spent } from '../../shared/wire/agent.js';
import type { LocalCounter } from './local-counter.js';
import type { Reporter } from '../spool/reporter.js';

/** Shorter than a usage id is kept, so that these go first when checkpoints run short of room. */
const KEEP_MS = 12 * 3_600_000;

const PREFIX = 'left:';

type Left = number | null;
type Note = [
  terms: string,
  quarter: number,
  month: Left,
  day: Left,
  quarterLeft: Left,
  spent?: Spent,
];

function checkpointOf({ unit, uid }: LocalCounter): string {
  return `${PREFIX}${JSON.stringify([unit, uid])}`;
}

/**
 * Saves what a counter has left, with the next batch. An agent that starts without its master has
 * nothing else to hold the outage allowance to.
 */
export function noteLeftover(counter: LocalCounter, reporter: Reporter): void {
  const { left, balance, terms, quarter, spent } = counter;
  if (!left) return;
  const note: Note = [
    terms.key,
    quarter,
    left.month + balance,
    left.day + balance,
    left.quarter + balance,
  ];
  if (spent && !spent.held) note[5] = spent;
  reporter.setCheckpoint(checkpointOf(counter), JSON.stringify(note), KEEP_MS);
  counter.noted = true;
}

/** Once the master is back the notes grow stale, as no top-up or answer would reach them. */
export function dropLeftovers(reporter: Reporter): void {
  reporter.dropCheckpoints(PREFIX);
}

/** Takes a new counter back to its note, if it has one. The caller then turns it to the present. */
export function restoreLeftover(counter: LocalCounter, reporter: Reporter): void {
  const { left } = counter;
  const text = left && readCheckpoint(checkpointOf(counter), reporter);
  if (!text) return;
  const [terms, quarter, month, day, quarterLeft, spent] = JSON.parse(text) as Note;
  const bytes = [month, day, quarterLeft];
  if (terms !== counter.terms.key) return;
  counter.quarter = quarter;
  WINDOWS.forEach((window, i) => (left[window] = bytes[i] ?? Infinity));
  if (spent) counter.accept(spent, 0);
}

/** A failing disk is the reporter's to tell of. It must not fail a request. */
function readCheckpoint(key: string, reporter: Reporter): string | undefined {
  try {
    return reporter.getCheckpoint(key);
  } catch {
    return undefined;
  }
}
