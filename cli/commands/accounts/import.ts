import { randomUUID } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { createInterface } from 'node:readline';
import { buffer } from 'node:stream/consumers';
import { Command, Option } from 'commander';
import type { ImportLine, ImportResult } from '../../../master/admin/answers.js';
import { Failure, messageOf } from '../../../shared/failure.js';
import { unreadable } from '../../../shared/text/read.js';
import { counted } from '../../../shared/text/words.js';
import {
  AdminClient,
  currentActor,
  Rejected,
  withAdminOptions,
  type Query,
} from '../../admin-client.js';
import { print, printable, printJsonLine, printLines, warn } from '../../output.js';
import { ProgressLine } from '../../progress.js';
import { changeCommand } from './changes.js';

const QUESTIONS = {
  encoding: 'Which encoding is it in? Add an option such as --encoding windows-1252.',
  dates: 'Does the day or the month come first? Add --dates dmy or --dates mdy.',
  decimal: 'Which is the decimal mark? Add --decimal point or --decimal comma.',
};

const EXAMPLES = `
The first row names the fields, and an empty cell sets nothing:
  name,plan,total,expires_at,used,password
  ann,basic,,2027-01-31,1.5 GB,secret

These further columns count only for a new account:
  used             usage from another tool; it counts in total and in the present month, but not
                   in the day, an alert or an invoice
  used_month       the part of used that is in the present month, if not all of it is
  topped_up        what top-ups had added to total
  topped_up_month  what top-ups had added to the present month
  starts_at        when the present term began; its length and its cycles count from then
  renews_at        when renewals that are paid in advance start, with spaces between the times
  length           the length of a term, for later renewals

Columns may come in any order and letter case, and an unknown one is an error. A pool may be in the
same file as its members. The file may have commas, semicolons or tabs, UTF-8 or UTF-16, a title
above the header, and empty rows. Sizes may be 1.5 GB or 1,5 GB, where 1 GB is 1024^3 bytes. Dates
may also be 31.01.2027, Jan 31, 2027 or Unix time. If a value can be read in two ways, the import
stops and names the option that decides it.

Example:
  weir account import -c master.conf customers.csv --dry-run`;

export function importCommand(): Command {
  return changeCommand('import')
    .description('add or change accounts from a CSV or TSV file: all rows, or none')
    .argument('<file>', 'the file, or - for standard input')
    .option('--dry-run', 'check every row, and change nothing')
    .option('--encoding <name>', 'of a file that is not in Unicode, such as windows-1252')
    .addOption(new Option('--dates <order>', 'how to read 01/02/2027').choices(['dmy', 'mdy']))
    .addOption(new Option('--decimal <mark>', 'how to read 1,500 GB').choices(['point', 'comma']))
    .addHelpText('after', EXAMPLES)
    .action(async (file: string, options: Query, command: Command) => {
      const { encoding, dates, decimal, note, dryRun, json, id = randomUUID() } = options;
      const client = AdminClient.from(command);
      const body = await (file === '-' ? buffer(process.stdin) : readFile(file)).catch(
        (error: unknown) => {
          throw unreadable(file, error);
        },
      );
      const query = {
        encoding,
        dates,
        decimal,
        note,
        id,
        actor: currentActor(),
        dry_run: dryRun && '1',
      };
      const result = await send(client, query, body).catch((error: unknown) => {
        if (error instanceof Rejected || dryRun) throw error;
        throw new Failure(
          `${messageOf(error)}\nTo repeat it without importing twice, add --id ${id}`,
        );
      });
      if (json) await printJsonLine(result);
      if (result.error_count > 0)
        throw new Failure(errorLines(file, result).map(printable).join('\n'));
      for (const warning of result.warnings) warn(warning);
      if (!json) await printLines([summaryOf(result)]);
    });
}

export function exportCommand(): Command {
  return withAdminOptions(new Command('export'))
    .description('print all accounts as CSV, without passwords or links')
    .option('--bom', 'start with the mark that Excel needs for letters beyond ASCII')
    .addHelpText('after', '\nIn Excel, open the name column as text, or it turns 007 into 7.')
    .action(async ({ bom }: Query, command: Command) => {
      const stream = AdminClient.from(command).stream('accounts.csv', { bom: bom && '1' });
      for await (const text of stream) await print(text);
    });
}

async function send(client: AdminClient, query: Query, body: Buffer): Promise<ImportResult> {
  const progress = new ProgressLine();
  const input = await client.open('POST', 'import', query, { body });
  try {
    for await (const text of createInterface({ input })) {
      const line = JSON.parse(text) as ImportLine;
      if ('result' in line) return line.result;
      if ('error' in line) throw new Failure(line.error);
      if (line.stage === 'saving') progress.show(`saving ${counted(line.total, 'row')}`);
      else progress.show(line.stage, line.done / (line.total || 1));
    }
  } catch (error) {
    if (error instanceof Failure) throw error;
  } finally {
    progress.clear();
  }
  throw new Failure('the answer broke off, so the accounts may or may not have been imported');
}

function errorLines(file: string, { errors, error_count: count, ask }: ImportResult): string[] {
  return [
    ...errors.map(
      ({ line, column, message }) => `${file}:${line}: ${column ? `${column}: ` : ''}${message}`,
    ),
    ...(count > errors.length ? [`… and ${count - errors.length} more`] : []),
    ...(ask ? [QUESTIONS[ask]] : []),
    `The file has ${counted(count, 'error')}, so nothing was imported.`,
  ];
}

function summaryOf({
  repeated,
  dry_run: dryRun,
  rows,
  added,
  updated,
  unchanged,
}: ImportResult): string {
  if (repeated) return 'Already done, so nothing has changed.';
  const counts = `${counted(rows, 'row')}: ${added} new, ${updated} changed, ${unchanged} unchanged.`;
  return dryRun ? `Would import ${counts} Nothing has changed.` : `Imported ${counts}`;
}
