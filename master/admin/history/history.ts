import { pipeline } from 'node:stream/promises';
import * as v from 'valibot';
import { QUARTER_MS, WINDOWS } from '../../../shared/calendar.js';
import { getOrAdd } from '../../../shared/collections.js';
import { csvLine } from '../../../shared/csv.js';
import { HttpError } from '../../../shared/net/http.js';
import { shownUid, TOTAL } from '../../../shared/uid.js';
import { completeThroughMs } from '../../monitoring/agents.js';
import { FIRST_COUNTER } from '../../queries/counters.js';
import type { HistoryKey, HistoryListing } from '../../queries/history.js';
import type { RowPage } from '../../queries/paging.js';
import { SPAN, startOf } from '../../storage/schema.js';
import { requireRollUp } from '../http/disk.js';
import {
  choice,
  counterFilter,
  limit,
  optional,
  parsed,
  readField,
  text,
  type Values,
} from '../http/fields.js';
import { COUNTER_KEY, cursor, pageOf, WHOLE_NUMBER, type Page } from '../http/paging.js';
import { downloadHeaders, getRoute, type AdminContext } from '../http/route.js';
import { completenessOf, type Completeness } from './completeness.js';
import { parsePeriod, periodOf, type Period } from './periods.js';

/** Few enough that turning them into text keeps a grant waiting for a millisecond or two. */
const PAGE_ROWS = 500;
/** The latest time that a `Date` can hold. */
const LAST_DATE_MS = 8.64e15;

/** The bytes of one counter in one calendar window. Resets and top-ups never change them. */
export interface HistoryRow extends Period {
  readonly unit: string;
  /** Null for the unit's total. */
  readonly uid: string | null;
  readonly down: number;
  readonly up: number;
  /** What `count` charged of the two, when they moved. */
  readonly charged: number;
}

export type HistoryPage = Page<HistoryRow> & Completeness;

const COLUMNS = ['period', 'starts_at', 'unit', 'uid', 'down', 'up', 'charged'] as const;

const SELECTION = {
  by: optional(choice(WINDOWS), 'day'),
  of: optional(choice(['users', 'units']), 'users'),
  from: optional(text(40)),
  to: optional(text(40)),
  ...counterFilter,
};

/** Checks a selection, and gives the function that reads it from a key on. */
function historyReader(
  { by, of, from, to, uid, unit }: Values<typeof SELECTION>,
  { server: { ledger }, queries }: AdminContext,
): (key: HistoryKey | undefined, count: number) => Promise<RowPage<HistoryRow, HistoryKey>> {
  const { calendar } = ledger;
  const period = parsed((given) => parsePeriod(given, calendar.timezone));
  const startAt = (quarter: number): number => startOf(calendar.windowsAt(quarter), by);
  const start = from ? startAt(readField('from', period, from).start) : 0;
  const lastStart = to ? startAt(readField('to', period, to).end - 1) : Number.MAX_SAFE_INTEGER;
  if (from && lastStart < start) throw new HttpError(400, `to: ${to} is before ${from}`);
  if (of === 'units' && uid !== undefined) throw new HttpError(400, "uid: a unit's total has none");
  const selected = { span: SPAN[by], lastStart, uid: of === 'units' ? TOTAL : uid, unit };

  return async (key, count) => {
    const listing: HistoryListing = {
      ...selected,
      from: key ?? { ...FIRST_COUNTER, start },
      count,
    };
    const { rows, next } = await queries.run('listHistory', listing);
    const periods = new Map<number, Period>();
    const shown = rows.map(({ start, unit, uid, down, up, charged }) => {
      const { period, starts_at } = getOrAdd(periods, start, () => periodOf(calendar, by, start));
      return { period, starts_at, unit, uid: shownUid(uid), down, up, charged };
    });
    return { rows: shown, next };
  };
}

/** When the last window of a checked selection ends. */
function endMsOf({ by, to }: Values<typeof SELECTION>, { server }: AdminContext): number {
  if (!to) return Infinity;
  const { calendar } = server.ledger;
  return calendar.windowsAt(parsePeriod(to, calendar.timezone).end - 1)[by].end * QUARTER_MS;
}

export const historyRoute = getRoute(
  '/api/history',
  {
    ...SELECTION,
    limit: limit(PAGE_ROWS, 1000),
    cursor: cursor({
      start: WHOLE_NUMBER,
      ...COUNTER_KEY,
      throughMs: v.nullish(v.pipe(WHOLE_NUMBER, v.minValue(0), v.maxValue(LAST_DATE_MS)), null),
    }),
  },
  async (values, context): Promise<HistoryPage> => {
    const read = historyReader(values, context);
    // It is taken before the tables catch up, and kept for later pages, so all rows include it.
    const { server } = context;
    const throughMs = values.cursor ? values.cursor.throughMs : completeThroughMs(server);
    const completeness = completenessOf(server, throughMs, endMsOf(values, context));
    if (!values.cursor) await requireRollUp(context);
    const { rows, next } = await read(values.cursor, values.limit);
    return { ...pageOf(rows, next && { ...next, throughMs }), ...completeness };
  },
);

/** The next page is read only when the client has taken the last. */
export const historyCsvRoute = getRoute(
  '/api/history.csv',
  SELECTION,
  async (values, context, { response }): Promise<void> => {
    const read = historyReader(values, context);
    const { server } = context;
    const { complete, complete_through } = completenessOf(
      server,
      completeThroughMs(server),
      endMsOf(values, context),
    );
    await requireRollUp(context);
    response.writeHead(200, {
      ...downloadHeaders('text/csv; charset=utf-8', 'weir-history.csv'),
      'Weir-Complete-Through': complete_through ?? 'unknown',
      'Weir-Complete': String(complete),
    });
    await pipeline(async function* () {
      yield csvLine(COLUMNS);
      let key: HistoryKey | undefined;
      do {
        const { rows, next } = await read(key, PAGE_ROWS);
        yield rows.map((row) => csvLine(COLUMNS.map((column) => row[column]))).join('');
        key = next;
      } while (key);
    }, response);
  },
);
