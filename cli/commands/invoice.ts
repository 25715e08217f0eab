import { Command, Option } from 'commander';
import type { InvoicePage, InvoiceRow } from '../../master/admin/answers.js';
import { formatBytes } from '../../shared/bytes.js';
import { someOf } from '../../shared/text/words.js';
import { AdminClient, withAdminOptions, type Query } from '../admin-client.js';
import { print, printJsonArray, printTable, warn } from '../output.js';

const HEAD = ['ACCOUNT', 'PLAN', 'FROM', 'UNTIL', 'CHARGED', 'TOPPED UP', 'REPORTS'];

const EXAMPLES = `
Example:
  weir invoice -c master.conf --month 2027-01 --csv > january.csv`;

export function invoiceCommand(): Command {
  return withAdminOptions(new Command('invoice'))
    .description('show what each account was charged in each cycle that ended in a month')
    .requiredOption('--month <month>', "such as 2027-01, in the master's time zone")
    .option('--json', 'as a JSON array')
    .addOption(new Option('--csv', 'as CSV').conflicts('json'))
    .addHelpText('after', EXAMPLES)
    .action(async ({ month, json, csv }: Query, command: Command) => {
      const client = AdminClient.from(command);
      // Completeness is read first, so that the rows which follow hold all that it promises.
      const first = await client.get<InvoicePage>('invoice', { month, limit: '1' });
      const pages = client.pages<InvoiceRow>('invoice', { month });
      if (csv) for await (const text of client.stream('invoice.csv', { month })) await print(text);
      else if (json) await printJsonArray(pages);
      else await printTable(pages, HEAD, cellsOf, 'No cycle has ended in this month.');
      if (!first.complete) warn(whyIncomplete(first));
    });
}

function whyIncomplete({ waiting_for: agents, complete_through: through }: InvoicePage): string {
  if (agents.length > 0) return `reports may still come from ${someOf(agents)}. See weir status.`;
  if (!through) return 'this server cannot tell whether all agents have reported.';
  return `this month is complete only through ${through}. A cycle is listed once it has ended.`;
}

function cellsOf(row: InvoiceRow): string[] {
  const sizes = [row.charged, row.topped_up].map(formatBytes);
  const reports = row.complete ? 'complete' : 'may be owed';
  return [row.account, row.plan ?? '-', row.starts_at, row.ends_at, ...sizes, reports];
}
