import { Command, Option } from 'commander';
import type { Completeness, HistoryRow } from '../../master/admin/answers.js';
import { someOf } from '../../master/admin/counters/sentences.js';
import { formatBytes } from '../../shared/bytes.js';
import { WINDOWS } from '../../shared/calendar.js';
import { AdminClient, withAdminOptions, type Query } from '../admin-client.js';
import { print, printable, printJsonArray, printTable } from '../output.js';

interface HistoryOptions {
  readonly by: string;
  readonly from?: string;
  readonly to?: string;
  readonly uid?: string;
  readonly unit?: string;
  readonly totals?: boolean;
  readonly json?: boolean;
  readonly csv?: boolean;
}

const EXAMPLES = `
--from and --to take 2027, 2027-01, 2027-01-31 or 2027-01-31T09:30, in the master's time zone.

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
    .option('--json', 'as a JSON array')
    .addOption(new Option('--csv', 'as CSV').conflicts('json'))
    .addHelpText('after', EXAMPLES)
    .action(async (options: HistoryOptions, command: Command) => {
      const client = AdminClient.from(command);
      const { by, from, to, uid, unit } = options;
      const query = { by, from, to, uid, unit, of: options.totals ? 'units' : 'users' };
      // Completeness is read first, so that the rows which follow hold all that it promises.
      const completeness = await client.get<Completeness>('history', { ...query, limit: '1' });
      await printRows(client, query, options);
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
