import { pipeline } from 'node:stream/promises';
import * as v from 'valibot';
import { QUARTER_MS, WINDOWS } from '../../../shared/calendar.js';
import { getOrAdd } from '../../../shared/collections.js';
import { csvLine } from '../../../shared/csv.js';
import { HttpError } from '../../../shared/net/http.js';
import { shownUid, TOTAL } from '../../../shared/uid.js';
import { completeThroughMs, timeOrNull } from '../../monitoring/agents.js';
import { FIRST_COUNTER } from '../../queries/counters.js';
import type { HistoryKey } from '../../queries/history.js';
import type { RowPage } from '../../queries/paging.js';
import { SPAN, startOf } from '../../storage/schema.js';
import { requireRollUp } from '../http/disk.js';
import * as field from '../http/fields.js';
import { allWorkers } from '../http/other-masters.js';
import { COUNTER_KEY, cursor, pageOf, WHOLE_NUMBER, type Page } from '../http/paging.js';
import { downloadHeaders, getRoute, type AdminContext } from '../http/route.js';
import { periodOf, readPeriods, type Period } from './periods.js';

/** Turning this many rows into text delays a grant by only a millisecond or two. */
const PAGE_ROWS = 500;
/** A `Date` cannot hold a later time. */
const LAST_DATE_MS = 8.64e15;
/** A linked agent is always a few seconds behind, which is no reason to name it. */
const USUAL_LAG_MS = 60_000;

/** A row has one counter's bytes in one calendar window. Resets and top-ups never change it. */
export interface HistoryRow extends Period {
  readonly unit: string;
  /** A unit's total has no UID. */
  readonly uid: string | null;
  readonly down: number;
  readonly up: number;
  /** The `count` setting charged this much of `down` and `up` when the bytes moved. */
  readonly charged: number;
}

/** An export can be billed only when it is complete. */
export interface Completeness {
  /** Every agent has reported all that it counted before this time, which is null if unknown. */
  readonly complete_through: string | null;
  /** A period is complete if it ends by `complete_through`. */
  readonly complete: boolean;
  /** These agents may still have reports for the period. */
  readonly waiting_for: readonly string[];
}

export type HistoryPage = Page<HistoryRow> & Completeness;

/** A cursor carries the time through which its first page was complete. */
export const THROUGH_MS = v.nullish(
  v.pipe(WHOLE_NUMBER, v.minValue(0), v.maxValue(LAST_DATE_MS)),
  null,
);

const COLUMNS = ['period', 'starts_at', 'unit', 'uid', 'down', 'up', 'charged'] as const;

const SELECTION = {
  by: v.optional(field.choice(WINDOWS), 'day'),
  of: v.optional(field.choice(['users', 'units']), 'users'),
  from: v.optional(field.text(40)),
  to: v.optional(field.text(40)),
  ...field.counterFilter,
};

interface HistoryReader {
  /** The last selected window ends then. It is Infinity for a selection without `to`. */
  readonly endMs: number;
  read(key: HistoryKey | undefined, count: number): Promise<RowPage<HistoryRow, HistoryKey>>;
}

function historyReader(
  { by, of, from, to, uid, unit }: field.Values<typeof SELECTION>,
  { server: { ledger }, queries }: AdminContext,
): HistoryReader {
  const { calendar } = ledger;
  const spans = readPeriods({ from, to }, calendar.timezone);
  const last = spans.to && calendar.windowsAt(spans.to.end - 1);
  const start = spans.from ? startOf(calendar.windowsAt(spans.from.start), by) : 0;
  const lastStart = last ? startOf(last, by) : Number.MAX_SAFE_INTEGER;
  if (from && lastStart < start) throw new HttpError(400, `to: ${to} is before ${from}`);
  if (of === 'units' && uid !== undefined) throw new HttpError(400, "uid: a unit's total has none");
  const selected = { span: SPAN[by], lastStart, uid: of === 'units' ? TOTAL : uid, unit };

  const read: HistoryReader['read'] = async (key, count) => {
    const listing = { ...selected, from: key ?? { ...FIRST_COUNTER, start }, count };
    const { rows, next } = await queries.run('listHistory', listing);
    const periods = new Map<number, Period>();
    const shown = rows.map(({ start, unit, uid, down, up, charged }) => {
      const { period, starts_at } = getOrAdd(periods, start, () => periodOf(calendar, by, start));
      return { period, starts_at, unit, uid: shownUid(uid), down, up, charged };
    });
    return { rows: shown, next };
  };
  return { read, endMs: last ? last[by].end * QUARTER_MS : Infinity };
}

export const historyRoute = getRoute(
  '/api/history',
  {
    ...SELECTION,
    limit: field.limit(PAGE_ROWS, 1000),
    cursor: cursor({
      start: WHOLE_NUMBER,
      ...COUNTER_KEY,
      throughMs: THROUGH_MS,
    }),
  },
  async (values, context): Promise<HistoryPage> => {
    const { read, endMs } = historyReader(values, context);
    // The time is read before the rollup and kept for later pages, so that every page holds all
    // reports up to it.
    const { completeness, throughMs } = await completenessOf(context, endMs, values.cursor);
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
    const { read, endMs } = historyReader(values, context);
    const { complete, complete_through } = (await completenessOf(context, endMs)).completeness;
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

/** `endMs` is Infinity for a period without an end. Later pages give the time of the first. */
export async function completenessOf(
  context: AdminContext,
  endMs: number,
  cursor?: { throughMs: number | null },
): Promise<{ completeness: Completeness; throughMs: number | null }> {
  const { server } = context;
  const workers = await allWorkers(context);
  const throughMs = cursor ? cursor.throughMs : completeThroughMs(server, workers);
  const nowMs = Date.now();
  const behind = workers.filter(({ mayOwe, linked, completeThroughMs: reportedMs }) => {
    const away = server.cluster.role === 'master' && !linked;
    return mayOwe && (reportedMs ?? 0) < (away || endMs <= nowMs ? endMs : nowMs - USUAL_LAG_MS);
  });
  const completeness = {
    complete_through: timeOrNull(throughMs),
    complete: throughMs !== null && throughMs >= endMs,
    waiting_for: [...new Set(behind.map(({ agent }) => agent))].sort(),
  };
  return { completeness, throughMs };
}
