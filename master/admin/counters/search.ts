import * as v from 'valibot';
import { WINDOWS } from '../../../shared/calendar.js';
import { canonicalUid, MAX_UID_LENGTH, TOTAL } from '../../../shared/uid.js';
import { traitsOf } from '../../policy/rule-traits.js';
import { SPAN, startOf } from '../../storage/schema.js';
import { choice, limit, text, unit } from '../http/fields.js';
import { getRoute } from '../http/route.js';
import {
  currentMonth,
  listUsage,
  mapInTurns,
  readCounter,
  showUsage,
  type CounterUsage,
} from './usage.js';

const MAX_COUNTERS_PER_MATCH = 10;

export interface Match {
  readonly uid: string;
  /** The list is cut short, and is empty for a user without usage this month. */
  readonly counters: readonly CounterUsage[];
}

export interface SearchResult {
  /** The exact match comes first, then UIDs that begin with the text, and then the rest. */
  readonly items: readonly Match[];
  /** This is true when there are more matches than are shown. */
  readonly more: boolean;
}

export interface TopCounter extends CounterUsage {
  /** The list is sorted by these bytes of the calendar window, which no reset lowers. */
  readonly bytes: number;
}

export interface TopList {
  readonly items: readonly TopCounter[];
}

export const searchRoute = getRoute(
  '/api/search',
  { q: text(MAX_UID_LENGTH), limit: limit(20, 100) },
  async ({ q, limit: count }, { server: { ledger }, queries }): Promise<SearchResult> => {
    const monthNumber = currentMonth(ledger);
    const matchesOf = async (uids: string[]): Promise<Match[]> => {
      const listing = { uids, monthNumber, count: MAX_COUNTERS_PER_MATCH };
      const counters = await listUsage(ledger, await queries.run('listCountersOf', listing));
      return uids.map((uid) => ({ uid, counters: counters.filter((one) => one.uid === uid) }));
    };
    const exact = (await matchesOf([canonicalUid(q)!]))[0]!;
    const known = exact.counters.length > 0 || ledger.rules.rulesOfUser(exact.uid).length > 0;
    const monthNumbers = [monthNumber];
    if (traitsOf(ledger.rules).resetDay) monthNumbers.push(monthNumber - 1);
    const found = await queries.run('searchUids', { text: q, monthNumbers, count: count + 1 });
    const uids = [...new Set(known ? [exact.uid, ...found] : found)];
    return { items: await matchesOf(uids.slice(0, count)), more: uids.length > count };
  },
);

export const topRoute = getRoute(
  '/api/top',
  {
    of: v.optional(choice(['users', 'units']), 'users'),
    window: v.optional(choice(WINDOWS), 'month'),
    unit: v.optional(unit),
    limit: limit(10, 100),
  },
  async ({ of, window, unit, limit: count }, { server: { ledger }, queries }): Promise<TopList> => {
    const start = startOf(ledger.windowsOf('*', TOTAL), window);
    const ranking = { of, span: SPAN[window], start, unit, count };
    const ranked = await queries.run('rankCounters', ranking);
    const items = await mapInTurns(
      ranked.filter(({ bytes }) => bytes > 0),
      (row) => ({ ...showUsage(ledger, readCounter(ledger, row)), bytes: row.bytes }),
    );
    return { items };
  },
);
