import { pipeline } from 'node:stream/promises';
import * as v from 'valibot';
import { isoTime, QUARTER_MS, resetDayIn } from '../../../shared/calendar.js';
import { csvLine } from '../../../shared/csv.js';
import { Failure } from '../../../shared/failure.js';
import { shown } from '../../../shared/text/words.js';
import type { InvoiceKey } from '../../queries/invoice.js';
import { completenessOf, THROUGH_MS, type Completeness } from '../history/history.js';
import { requireRollUp } from '../http/disk.js';
import * as field from '../http/fields.js';
import { cursor, pageOf, type Page } from '../http/paging.js';
import { downloadHeaders, getRoute, type AdminContext } from '../http/route.js';

const ACCOUNTS_A_PAGE = 250;

export interface InvoiceRow {
  readonly account: string;
  /** The account had this plan at the cycle's end. */
  readonly plan: string | null;
  /** The pool's own row counts this row's bytes too. */
  readonly pool: string | null;
  readonly starts_at: string;
  readonly ends_at: string;
  readonly down: number;
  readonly up: number;
  /** This is after `count` and weights, and without usage that was imported. */
  readonly charged: number;
  readonly topped_up: number;
  /** This is false while an agent may still owe reports for the cycle. */
  readonly complete: boolean;
}

export type InvoicePage = Page<InvoiceRow> & Completeness;

const COLUMNS = [
  'account',
  'plan',
  'pool',
  'starts_at',
  'ends_at',
  'down',
  'up',
  'charged',
  'topped_up',
  'complete',
] as const;

/** The result counts months as `Windows.monthNumber` does. */
function parseMonth(text: string): number {
  const [, year, month] = /^(2\d{3})-(0[1-9]|1[0-2])$/.exec(text) ?? [];
  if (!year) throw new Failure(`${shown(text)} is not a month; expected one like 2027-01`);
  return Number(year) * 12 + Number(month) - 1;
}

const MONTH = { month: field.parsed(parseMonth) };

/** Every agent had reported up to `reportedMs` before the rollup that the rows are read after. */
async function invoiceReader(
  month: number,
  context: AdminContext,
  cursor?: { throughMs: number | null },
): Promise<{
  completeness: Completeness;
  reportedMs: number | null;
  read: (
    after: InvoiceKey | undefined,
    accounts: number,
  ) => Promise<{ rows: InvoiceRow[]; next: InvoiceKey | undefined }>;
}> {
  const { server, queries } = context;
  const startMsOf = (one: number): number =>
    server.ledger.calendar.startOfDay(resetDayIn(one, 1)) * QUARTER_MS;
  const [afterMs, endMs] = [startMsOf(month), startMsOf(month + 1)];
  const throughMs = Math.min(endMs, Date.now());
  const { completeness, throughMs: reportedMs } = await completenessOf(context, endMs, cursor);
  return {
    completeness,
    reportedMs,
    async read(after, accounts) {
      const { rows, next } = await queries.run('listEndedCycles', {
        afterMs,
        throughMs,
        after,
        accounts,
      });
      const shownRows = rows.map(({ account, plan, pool, down, up, charged, ...cycle }) => ({
        ...{
          account,
          plan,
          pool,
          starts_at: isoTime(cycle.startMs),
          ends_at: isoTime(cycle.endMs),
        },
        ...{ down, up, charged, topped_up: cycle.toppedUp },
        complete: reportedMs !== null && reportedMs >= cycle.endMs,
      }));
      return { rows: shownRows, next };
    },
  };
}

export const invoiceRoute = getRoute(
  '/api/invoice',
  {
    ...MONTH,
    limit: field.limit(ACCOUNTS_A_PAGE, 1000),
    cursor: cursor({
      removed: v.boolean(),
      name: v.string(),
      id: v.string(),
      throughMs: THROUGH_MS,
    }),
  },
  async (values, context): Promise<InvoicePage> => {
    const {
      read,
      completeness,
      reportedMs: throughMs,
    } = await invoiceReader(values.month, context, values.cursor);
    if (!values.cursor) await requireRollUp(context);
    const { rows, next } = await read(values.cursor, values.limit);
    return { ...pageOf(rows, next && { ...next, throughMs }), ...completeness };
  },
);

export const invoiceCsvRoute = getRoute(
  '/api/invoice.csv',
  MONTH,
  async ({ month }, context, { response }): Promise<void> => {
    const { read } = await invoiceReader(month, context);
    await requireRollUp(context);
    response.writeHead(200, downloadHeaders('text/csv; charset=utf-8', 'weir-invoice.csv'));
    await pipeline(async function* () {
      yield csvLine(COLUMNS);
      let key: InvoiceKey | undefined;
      do {
        const { rows, next } = await read(key, ACCOUNTS_A_PAGE);
        const cells = rows.map((row) => ({ ...row, complete: String(row.complete) }));
        yield cells.map((row) => csvLine(COLUMNS.map((column) => row[column]))).join('');
        key = next;
      } while (key);
    }, response);
  },
);
