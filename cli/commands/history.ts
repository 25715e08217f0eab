import { Command, Option } from 'commander';
import type { AccountHistoryRow, Completeness, HistoryRow } from '../../master/admin/answers.js';
import { formatBytes } from '../../shared/bytes.js';
import { WINDOWS } from '../../shared/calendar.js';
import { csvLine } from '../../shared/csv.js';
import { someOf } from '../../shared/text/words.js';
import { AdminClient, withAdminOptions, type Query } from '../admin-client.js';
import { print, printable, printJsonArray, printTable } from '../output.js';
import { routeOf } from './accounts/changes.js';

interface HistoryOptions {
  readonly by: string;
  readonly from?: string;
  readonly to?: string;
  readonly uid?: string;
  readonly unit?: string;
  readonly account?: string;
  readonly totals?: boolean;
  readonly json?: boolean;
  readonly csv?: boolean;
}

const EXAMPLES = `
--from and --to take 2027, 2027-01, 2027-01-31 or 2027-01-31T09:30, in the master's time zone
unless they have an offset. Every window that they touch is included whole.

--json and --csv give exact bytes. The columns are period, starts_at, unit, uid, down, up and
charged. Rows of a current window are each as of the moment when they are read. Standard error
says through when all agents have reported. If the output breaks off, the exit status is 1.

Examples:
  weir history -c master.conf --uid ann
  weir history -c master.conf --by month --from 2027-01 --to 2027-01 --csv > january.csv`;

export function historyCommand(): Command {
  return withAdminOptions(new Command('history'))
    .description('show the bytes used in each quarter, day or month')
    .addOption(new Option('--by <window>', 'one row for each').choices(WINDOWS).default('day'))
    .option('--from <date>', 'the first to include')
    .option('--to <date>', 'the last to include')
    .option('--uid <uid>', 'only this user')
    .option('--unit <pattern>', 'only this unit')
    .addOption(new Option('--totals', "the units' totals in place of users").conflicts('uid'))
    .addOption(
      new Option('--account <name>', 'this account, over all sites').conflicts([
        'uid',
        'unit',
        'totals',
      ]),
    )
    .option('--json', 'as a JSON array')
    .addOption(new Option('--csv', 'as CSV').conflicts('json'))
    .addHelpText('after', EXAMPLES)
    .action(async (options: HistoryOptions, command: Command) => {
      const client = AdminClient.from(command);
      const { by, from, to, uid, unit } = options;
      const query = { by, from, to, uid, unit, of: options.totals ? 'units' : 'users' };
      // Completeness is read first, so that the rows which follow hold all that it promises.
      const completeness = await client.get<Completeness>('history', { ...query, limit: '1' });
      if (options.account === undefined) await printRows(client, query, options);
      else
        await printAccountRows(
          client,
          routeOf(command, 'accounts', options.account, 'history'),
          options,
        );
      for (const line of describeCompleteness(completeness, to)) console.error(printable(line));
    });
}

async function printRows(
  client: AdminClient,
  query: Query,
  { by, csv, json }: HistoryOptions,
): Promise<void> {
  if (csv) {
    for await (const text of client.stream('history.csv', query)) await print(text);
    return;
  }
  const pages = client.pages<HistoryRow>('history', query);
  if (json) return printJsonArray(pages);
  const head = [by.toUpperCase(), 'UNIT', 'UID', 'DOWN', 'UP', 'CHARGED'];
  await printTable(pages, head, cellsOf, 'No usage in this period.');
}

async function printAccountRows(
  client: AdminClient,
  route: string,
  { by, from, to, csv, json }: HistoryOptions,
): Promise<void> {
  const pages = client.pages<AccountHistoryRow>(route, { by, from, to });
  if (json) return printJsonArray(pages);
  if (!csv) {
    const cells = ({ period, down, up, charged }: AccountHistoryRow): string[] => [
      period,
      ...[down, up, charged].map(formatBytes),
    ];
    return printTable(
      pages,
      [by.toUpperCase(), 'DOWN', 'UP', 'CHARGED'],
      cells,
      'No usage in this period.',
    );
  }
  const columns = ['period', 'starts_at', 'down', 'up', 'charged'] as const;
  const head = [csvLine(columns)];
  for await (const rows of pages) {
    await print(
      [...head.splice(0), ...rows.map((row) => csvLine(columns.map((name) => row[name])))].join(''),
    );
  }
}

function describeCompleteness(completeness: Completeness, to: string | undefined): string[] {
  // A server of 0.2.0 gives none of these fields.
  const { complete_through: through, complete, waiting_for: agents = [] } = completeness;
  const lines = through ? [`Complete through ${through}.`] : [];
  const warning = 'warning: this period is not complete';
  if (complete) return lines;
  if (agents.length > 0) {
    const advice = 'See weir status.';
    return [...lines, `${warning}: reports may still come from ${someOf(agents)}. ${advice}`];
  }
  if (!through) return ['warning: this server cannot tell whether all agents have reported.'];
  return to === undefined ? lines : [...lines, `${warning}, as it ends after that time.`];
}

function cellsOf({ period, unit, uid, down, up, charged }: HistoryRow): string[] {
  return [period, unit, uid ?? '(total)', ...[down, up, charged].map(formatBytes)];
}
