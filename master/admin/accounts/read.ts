// These routes show accounts, and work on a replica too.
import * as v from 'valibot';
import { counterId, termAt } from '../../../shared/accounts/counters.js';
import { WINDOWS } from '../../../shared/calendar.js';
import { HttpError } from '../../../shared/net/http.js';
import { ACCOUNT_SORT_NAMES, ACCOUNT_STATES, type AccountSort } from '../../queries/accounts.js';
import type { Amounts } from '../../storage/account-usage.js';
import { startOf } from '../../storage/schema.js';
import { mapInTurns } from '../counters/usage.js';
import { periodOf, readPeriods, type Period } from '../history/periods.js';
import { requireRollUp, tryRollUp } from '../http/disk.js';
import * as field from '../http/fields.js';
import { cursor, pageOf, WHOLE_NUMBER, type Page } from '../http/paging.js';
import { getRoute } from '../http/route.js';
import { requireAccount, requirePlan } from './lookups.js';
import { showAccount, type AccountAnswer } from './show.js';

/** Showing this many accounts takes about a millisecond, and then grants get their turn. */
const ACCOUNTS_PER_TURN = 10;

export type AccountHistoryRow = Period & Amounts;
export type AgentUsage = Amounts & { readonly agent: string };

/** A form sends a filter that nobody has set as empty text. */
function filter<Value>(
  schema: field.Field<Value>,
): v.GenericSchema<string | undefined, Value | undefined> {
  return v.pipe(
    v.optional(v.string()),
    v.transform((text) => text || undefined),
    v.optional(schema),
  );
}

export const listRoute = getRoute(
  '/api/accounts',
  {
    q: filter(field.text(255)),
    state: filter(field.choice(ACCOUNT_STATES)),
    plan: filter(field.text(255)),
    pool: filter(field.text(300)),
    sort: filter(field.choice(ACCOUNT_SORT_NAMES.flatMap((sort) => [sort, `-${sort}`]))),
    limit: field.limit(50, 1000),
    cursor: cursor({
      sort: v.string(),
      value: v.union([v.string(), v.number()]),
      row: WHOLE_NUMBER,
      walks: v.optional(v.literal(true)),
    }),
  },
  async (
    { q, state, plan, pool, sort = 'name', limit, cursor: from },
    context,
    { caller },
  ): Promise<Page<AccountAnswer>> => {
    const { ledger } = context.server;
    const { accounts } = ledger;
    if (from && from.sort !== sort) throw new HttpError(400, 'cursor: it belongs to another sort');
    if (plan && !accounts.record('plan', plan)) requirePlan(accounts, plan, 400);
    const { rows, next } = await context.queries.run('listAccounts', {
      ...{ text: q, state, plan, pool: pool && requireAccount(accounts, pool).id },
      ...{ sort: sort.replace(/^-|_at$/g, '') as AccountSort, descending: sort.startsWith('-') },
      ...{ from, count: limit, nowMs: ledger.nowMs() },
    });
    const show = (id: string): AccountAnswer[] => {
      const account = accounts.byId(id);
      return account ? [showAccount(context, account, caller)] : [];
    };
    // The table may be a few seconds behind on which accounts are spent.
    const items = (await mapInTurns(rows, show, ACCOUNTS_PER_TURN)).flat();
    return pageOf(
      items.filter((one) => one.state === (state ?? one.state)),
      next && { sort, ...next },
    );
  },
);

export const showRoute = getRoute(
  '/api/accounts/{name}',
  {},
  async (_, context, { name, caller }): Promise<AccountAnswer> => {
    await tryRollUp(context);
    return showAccount(context, requireAccount(context.server.ledger.accounts, name), caller);
  },
);

export const historyRoute = getRoute(
  '/api/accounts/{name}/history',
  {
    by: v.optional(field.choice(WINDOWS), 'day'),
    from: v.optional(field.text(40)),
    to: v.optional(field.text(40)),
    limit: field.limit(500, 1000),
    cursor: cursor({ start: WHOLE_NUMBER }),
  },
  async (
    { by, from, to, limit, cursor: key },
    context,
    { name },
  ): Promise<Page<AccountHistoryRow>> => {
    const { accounts, calendar } = context.server.ledger;
    const { id, terms } = requireAccount(accounts, name);
    const spans = readPeriods({ from, to }, calendar.timezone);
    const start = spans.from ? calendar.windowsAt(spans.from.start)[by].start : 0;
    const end = spans.to ? calendar.windowsAt(spans.to.end - 1)[by].end : Number.MAX_SAFE_INTEGER;
    if (from && end <= start) throw new HttpError(400, `to: ${to} is before ${from}`);
    if (!key) await requireRollUp(context);
    const counters = terms.map((term) => counterId(id, term.id));
    const listing = { counters, by, start: key?.start ?? start, end, count: limit };
    const { rows, next } = await context.queries.run('listAccountHistory', listing);
    const items = rows.map(({ start: quarter, ...amounts }) => ({
      ...periodOf(calendar, by, startOf(calendar.windowsAt(quarter), by)),
      ...amounts,
    }));
    return pageOf(items, next);
  },
);

/** The answer covers the present term. */
export const agentsRoute = getRoute(
  '/api/accounts/{name}/agents',
  {},
  async (_, context, { name }): Promise<Page<AgentUsage>> => {
    const { ledger } = context.server;
    const { id, terms } = requireAccount(ledger.accounts, name);
    await requireRollUp(context);
    return pageOf(
      await context.queries.run('amountsByAgent', counterId(id, termAt(terms, ledger.nowMs()).id)),
    );
  },
);
