import { pipeline } from 'node:stream/promises';
import { setImmediate as nextTurn } from 'node:timers/promises';
import * as v from 'valibot';
import { termsAfter } from '../../../shared/accounts/counters.js';
import type { Account, LimitValue } from '../../../shared/accounts/records.js';
import { isoTime } from '../../../shared/calendar.js';
import { inPieces } from '../../../shared/collections.js';
import { csvLine, isEscapedFormula, type Cell } from '../../../shared/csv.js';
import { parseSwitch } from '../../../shared/text/values.js';
import { ownStanding } from '../../ledger/account-standing.js';
import type { Ledger } from '../../ledger/ledger.js';
import { timeOrNull } from '../../monitoring/agents.js';
import { requireRollUp } from '../http/disk.js';
import * as field from '../http/fields.js';
import { downloadHeaders, getRoute } from '../http/route.js';
import { EXPORTED_COLUMNS } from './columns.js';
import { formatLength } from './lengths.js';
import { nameOf } from './show.js';

const ACCOUNTS_A_PAGE = 1000;
/** Reading this many accounts delays a grant by only a millisecond or two. */
const ACCOUNTS_A_TURN = 10;
/** A spreadsheet rounds a number from this size on, as in 1.07374E+11. */
const ROUNDED_FROM = 1e11;
const UNITS = ['KiB', 'MiB', 'GiB', 'TiB'];

/** With `bom`, the file starts with the mark that Excel needs in order to read it as UTF-8. */
export const exportRoute = getRoute(
  '/api/accounts.csv',
  { bom: v.optional(field.parsed(parseSwitch), '0') },
  async ({ bom }, context, { response }): Promise<void> => {
    const { ledger } = context.server;
    await requireRollUp(context);
    response.writeHead(200, downloadHeaders('text/csv; charset=utf-8', 'weir-accounts.csv'));
    await pipeline(async function* () {
      yield (bom ? '\ufeff' : '') + csvLine(EXPORTED_COLUMNS);
      const listing = {
        sort: 'name',
        descending: false,
        count: ACCOUNTS_A_PAGE,
        nowMs: 0,
      } as const;
      let page = await context.queries.run('listAccounts', listing);
      for (;;) {
        let text = '';
        for (const ids of inPieces(page.rows, ACCOUNTS_A_TURN)) {
          const accounts = ids.flatMap((id) => ledger.accounts.byId(id) ?? []);
          text += accounts.map((account) => lineOf(ledger, account)).join('');
          await nextTurn();
        }
        yield text;
        if (!page.next) return;
        page = await context.queries.run('listAccounts', { ...listing, from: page.next });
      }
    }, response);
  },
);

/** A cell is empty where the account has no value of its own, and takes its plan's. */
function lineOf(ledger: Ledger, account: Account): string {
  const { accounts } = ledger;
  const { term, usage } = ownStanding(ledger, account, ledger.nowMs());
  const { terms, uids = [] } = account;
  const last = terms.at(-1)!;
  const plan = account.plan ? accounts.plan(account.plan) : undefined;
  const pool = account.pool ? accounts.byId(account.pool) : undefined;
  const neverEnds = last.lengthMs === null && (plan?.lengthMs || account.lengthMs === 'never');
  const startsOnUse =
    term.startsOnUse === (plan?.startsOnUse ?? false) ? account.startsOnUse : term.startsOnUse;
  const cells: Record<(typeof EXPORTED_COLUMNS)[number], Cell | undefined> = {
    name: nameOf(accounts, account),
    uids: uids.some((uid) => /^\[|[\s,;]/.test(uid)) ? JSON.stringify(uids) : uids.join(' '),
    plan: account.plan,
    pool: pool && nameOf(accounts, pool),
    total: sizeCell(account.total),
    month: sizeCell(account.month),
    day: sizeCell(account.day),
    quarter: sizeCell(account.quarter),
    reset_day: account.resetDay,
    cycle_days: account.cycleDays,
    expires_at: timeOrNull(last.expiresMs) ?? (neverEnds ? 'never' : null),
    starts_on_use: typeof startsOnUse === 'boolean' ? String(startsOnUse) : null,
    zone: account.zone,
    exhausted: account.exhausted,
    suspended: String(account.suspended ?? false),
    note: account.note,
    starts_at: timeOrNull(term.startMs),
    renews_at: termsAfter(terms, term)
      .map(({ fromMs }) => isoTime(fromMs))
      .join(' '),
    length: last.lengthMs === null ? null : formatLength(last.lengthMs),
    used: bytesCell(usage.total.used),
    used_month: bytesCell(usage.month.used),
    topped_up: bytesCell(usage.total.extra),
    topped_up_month: bytesCell(usage.month.extra),
  };
  return csvLine(EXPORTED_COLUMNS.map((column) => keepingApostrophe(cells[column] ?? null)));
}

function sizeCell(limit: LimitValue | undefined): Cell | undefined {
  if (typeof limit !== 'number' || limit === 0) return limit;
  const unit = UNITS.findLastIndex((_, place) => limit % 1024 ** (place + 1) === 0);
  return unit < 0 ? `${limit} B` : `${limit / 1024 ** (unit + 1)} ${UNITS[unit]}`;
}

function bytesCell(bytes: number): Cell {
  return bytes < ROUNDED_FROM ? bytes : `${bytes} B`;
}

/** An import takes an apostrophe off a formula, so text that has its own gets one more. */
function keepingApostrophe(cell: Cell): Cell {
  return typeof cell === 'string' && isEscapedFormula(cell) ? `'${cell}` : cell;
}
