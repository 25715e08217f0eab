// Operators build dashboards and bills on these views. A release may add views and columns, and never
// removes or changes one.
import { ACCOUNT_SPAN } from '../storage/account-usage.js';
import { SPAN } from '../storage/schema.js';

/** Each period has the expression that turns a row's `start` into a time or a local date. */
const PERIODS = {
  quarter: 'to_timestamp(number * 900::bigint) AS starts_at',
  day: "DATE '1970-01-01' + number AS day",
  month: 'make_date(number / 12, number % 12 + 1, 1) AS month',
};

/** The series lets a filter on the time pick the rows by their key, where it would otherwise scan. */
function usageViews(period: keyof typeof PERIODS): string {
  const end = (which: string): string =>
    `(SELECT ${which}(start) FROM usage WHERE span = ${SPAN[period]})`;
  const view = (name: string, columns: string, who: string): string => `
    CREATE VIEW weir.${name}_by_${period} AS
      SELECT ${PERIODS[period]}, ${columns}, down, up, charged
      FROM generate_series(${end('min')}, ${end('max')}) AS number
      JOIN usage ON span = ${SPAN[period]} AND start = number AND ${who};`;
  return view('usage', 'uid, unit', "uid > ''") + view('site_usage', 'unit', "uid = ''");
}

const timeOf = (column: string): string => `to_timestamp(${column} / 1000.0)`;

/** An account shares the state of its pool, where that is worse than its own. */
const inState = (term: (table: string) => string): string =>
  `${term('accounts')} OR ${term('pools')}`;
const NOW_MS = 'extract(epoch FROM now()) * 1000';

export const VIEWS = `
  CREATE SCHEMA IF NOT EXISTS weir;
  ${usageViews('quarter')} ${usageViews('day')} ${usageViews('month')}

  CREATE VIEW weir.accounts AS
    SELECT accounts.id, accounts.name, accounts.plan, pools.name AS pool,
      CASE WHEN ${inState((table) => `${table}.suspended = 1`)} THEN 'suspended'
        WHEN ${inState((table) => `${table}.expires_ms <= ${NOW_MS}`)} THEN 'expired'
        WHEN accounts.spent_until_ms > ${NOW_MS} THEN 'spent' ELSE 'active' END AS state,
      accounts.used, ${timeOf('accounts.created_ms')} AS created_at, ${timeOf('accounts.expires_ms')} AS expires_at,
      ${timeOf('accounts.last_seen_ms')} AS last_seen_at, accounts.body ->> '$.values.note' AS note
    FROM accounts LEFT JOIN accounts AS pools ON pools.id = accounts.pool;

  CREATE VIEW weir.account_uids AS SELECT account AS account_id, claim AS uid FROM claims;

  CREATE VIEW weir.account_usage_by_quarter AS
    SELECT to_timestamp(start * 900::bigint) AS starts_at, split_part(counter, ':', 1) AS account_id,
      sum(down) AS down, sum(up) AS up, sum(charged) AS charged
    FROM account_usage WHERE span = ${ACCOUNT_SPAN.quarter} GROUP BY 1, 2;`;
