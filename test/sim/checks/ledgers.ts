// What every server must hold at the end, by the checker's books. The caller owes rolled up journals.
import { SPAN, startOf } from '../../../master/storage/schema.js';
import { isAccountUnit } from '../../../shared/accounts/counters.js';
import { quarterAt, WINDOWS, within, type Calendar } from '../../../shared/calendar.js';
import { getOrAdd } from '../../../shared/collections.js';
import { sql } from '../../../shared/sql.js';
import type { Fleet, ServerLife } from '../fleet.js';
import { Effect, type Adjustment } from './adjustments.js';
import { nameOf, possiblyIn, surelyCharged, surelyIn, type Book, type Booking } from './books.js';
import { mayBeTooLow, type Complaint } from './convergence.js';

const ALL_TIME = { start: -Infinity, end: Infinity };
const COLUMNS = ['down', 'up', 'charged'] as const;
type Column = (typeof COLUMNS)[number];
type Row = { span: number; start: number; uid: string; unit: string } & Record<Column, number>;

function rowsOf({ store }: ServerLife): Row[] {
  const text = 'SELECT * FROM usage WHERE down + up > 0 ORDER BY span, start, uid, unit';
  return sql<Row>(store.db, text).all();
}

function amountOf({ direction, bytes, charged }: Booking, column: Column): number {
  if (column === 'charged') return charged;
  return column === direction ? bytes : 0;
}

/** Every byte once, in its own quarter, day and month, and charged as when it moved. */
export function usageExact(fleet: Fleet, book: Book, calendar: Calendar): Complaint {
  const ledgers = fleet.liveServers.map(rowsOf);
  const mayBeLow = mayBeTooLow(fleet);
  const [rows, ...others] = ledgers.map((all) => all.map((row) => JSON.stringify(row)));
  for (const other of others) {
    const at = [...rows!, ''].findIndex((row, i) => row !== (other[i] ?? ''));
    if (at >= 0) return `the ledgers have ${rows![at]} and ${other[at]}`;
  }
  const quarters = new Map<string, Row[]>();
  for (const row of ledgers[0]!) {
    if (book.of(row).length === 0) return `the ledgers have ${nameOf(row)}, who moved nothing`;
    if (row.span === SPAN.quarter) getOrAdd(quarters, nameOf(row), () => []).push(row);
  }
  for (const counter of book.counters()) {
    const stored = quarters.get(nameOf(counter)) ?? [];
    const bookings = book.of(counter).filter(({ state }) => state === 'saved');
    const starts = new Set(stored.map(({ start }) => start));
    for (const { earliestMs } of bookings) starts.add(quarterAt(earliestMs));
    const spans = [...starts].map((start) => ({ start, end: start + 1 }));
    for (const span of [...spans, ALL_TIME]) {
      for (const column of COLUMNS) {
        let [least, most, counted] = [0, 0, 0];
        for (const one of bookings) {
          if (possiblyIn(span, one)) most += amountOf(one, column);
          const sure = column === 'charged' ? surelyCharged(one) : !one.optional;
          if (sure && (span === ALL_TIME || surelyIn(span, one))) {
            least += amountOf(one, column);
          }
        }
        for (const row of stored) if (within(span, row.start)) counted += row[column];
        if (counted <= most && (counted >= least || mayBeLow)) continue;
        const what = `${nameOf(counter)} ${column} in ${span === ALL_TIME ? 'all' : span.start}`;
        return `the ledgers have ${counted} for ${what}, and ${range(least, most)} bytes moved`;
      }
    }
  }
  return mayBeLow ? undefined : sumsAgree(ledgers[0]!, calendar);
}

/** Each day and month is the sum of its quarters. */
function sumsAgree(rows: readonly Row[], calendar: Calendar): Complaint {
  const differences = new Map<string, number>();
  const add = (row: Row, span: number, start: number, sign: number): void => {
    for (const column of COLUMNS) {
      const key = `${nameOf(row)} ${column} in ${span}/${start}`;
      differences.set(key, (differences.get(key) ?? 0) + sign * row[column]);
    }
  };
  for (const row of rows) {
    if (row.span !== SPAN.quarter) add(row, row.span, row.start, 1);
    else {
      const windows = calendar.windowsAt(row.start);
      for (const window of ['day', 'month'] as const) {
        add(row, SPAN[window], startOf(windows, window), -1);
      }
    }
  }
  const wrong = [...differences].find(([, bytes]) => bytes !== 0);
  return wrong && `the ledgers have ${wrong[1]} more for ${wrong[0]} than for its quarters`;
}

function storedIds({ store }: ServerLife): string[] {
  return sql<string>(store.db, 'SELECT id FROM adjustments ORDER BY id').pluck().all();
}

/** All servers have the same top-ups, resets and undos, and every one that was confirmed. */
export function adjustmentsKept({ liveServers }: Fleet, made: readonly Adjustment[]): Complaint {
  const lists = liveServers.map(storedIds);
  if (lists.some((ids) => ids.join() !== lists[0]!.join())) return 'the adjustments differ';
  const lost = made
    .flatMap((one) => (one.undo ? [one, one.undo] : [one]))
    .find(({ id, confirmed }) => confirmed && !lists[0]!.includes(id));
  return lost && `the adjustment ${lost.id} was confirmed and is gone`;
}

export function inForceOf({ liveServers }: Fleet, made: readonly Adjustment[]): Adjustment[] {
  const ids = storedIds(liveServers[0]!);
  return made.filter(({ id, undo }) => ids.includes(id) && !(undo && ids.includes(undo.id)));
}

/** In the present windows, a counter has used what moved since its last reset, and has its top-ups. */
export function balancesExact(
  fleet: Fleet,
  book: Book,
  calendar: Calendar,
  made: readonly Adjustment[],
): Complaint {
  const { policy, liveServers } = fleet;
  if (mayBeTooLow(fleet)) return undefined;
  const inForce = inForceOf(fleet, made);
  for (const counter of [...book.counters(), ...made]) {
    const { unit, uid } = counter;
    if (isAccountUnit(unit)) continue;
    for (const { node, process, server } of liveServers) {
      const { ledger } = server;
      const { resetDay } = policy.rules.termsOf(unit, uid);
      const windows = calendar.windowsAt(quarterAt(process.wallMs()), resetDay);
      const { used, extra } = ledger.read(unit, uid, ledger.windowsOf(unit, uid));
      for (const window of WINDOWS) {
        const span = windows[window];
        const effect = new Effect(inForce, counter, window, span);
        const least = book.sum(
          counter,
          (one) => surelyCharged(one) && surelyIn(span, one) && effect.surelyCounts(one),
        );
        const most = book.sum(
          counter,
          (one) => one.state === 'saved' && possiblyIn(span, one) && effect.possiblyCounts(one),
        );
        const what = `the ${window} of ${nameOf(counter)}`;
        if (used[window] < least || used[window] > most) {
          const since = `${range(least, most)} bytes moved since any reset`;
          return `${node.host} has ${used[window]} used in ${what}, and ${since}`;
        }
        if (extra[window] !== effect.extraBytes) {
          return `${node.host} has top-ups of ${extra[window]} in ${what}, not ${effect.extraBytes}`;
        }
      }
    }
  }
  return undefined;
}

export function range(least: number, most: number): string {
  return least === most ? `${most}` : `${least} to ${most}`;
}
