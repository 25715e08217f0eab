import { Command, Option } from 'commander';
import type { CounterUsage, WindowUsage } from '../../master/admin/answers.js';
import { formatBytes } from '../../shared/bytes.js';
import { WINDOWS } from '../../shared/calendar.js';
import { csvLine } from '../../shared/csv.js';
import { AdminClient, withAdminOptions } from '../admin-client.js';
import { print, printJsonArray, printTable } from '../output.js';

interface UsageOptions {
  readonly uid?: string;
  readonly unit?: string;
  readonly json?: boolean;
  readonly csv?: boolean;
}

const EXAMPLES = `
Examples:
  weir usage -c master.conf --uid ann
  weir usage -c master.conf --unit '*.example.com' --csv`;

export function usageCommand(): Command {
  return withAdminOptions(new Command('usage'))
    .description('show the current counters')
    .option('--uid <uid>', 'only this user')
    .option('--unit <pattern>', 'only this unit')
    .option('--json', 'as a JSON array')
    .addOption(new Option('--csv', 'as CSV').conflicts('json'))
    .addHelpText('after', EXAMPLES)
    .action(({ uid, unit, json, csv }: UsageOptions, command: Command) => {
      const pages = AdminClient.from(command).pages<CounterUsage>('usage', { uid, unit });
      if (json || csv) return (json ? printJsonArray : printCsv)(pages);
      return printTable(pages, COUNTER_HEAD, counterCells, 'No usage this month.');
    });
}

async function printCsv(pages: AsyncIterable<CounterUsage[]>): Promise<void> {
  const fields = ['used', 'limit', 'resets_at'] as const;
  let head = csvLine(['unit', 'uid', ...WINDOWS.flatMap((w) => fields.map((f) => `${w}_${f}`))]);
  const line = (row: CounterUsage): string =>
    csvLine([row.unit, row.uid, ...WINDOWS.flatMap((w) => fields.map((f) => row[w][f]))]);
  for await (const page of pages) {
    await print(head + page.map(line).join(''));
    head = '';
  }
}

export const COUNTER_HEAD = ['UNIT', 'UID', 'MONTH', 'DAY', 'QUARTER'];

function describe({ used, limit }: WindowUsage): string {
  if (limit === null) return formatBytes(used);
  return `${formatBytes(used)} of ${formatBytes(limit)}${used >= limit ? ', spent' : ''}`;
}

export function counterCells(row: CounterUsage): string[] {
  return [row.unit, row.uid ?? '(total)', ...WINDOWS.map((window) => describe(row[window]))];
}
