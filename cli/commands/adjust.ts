import { Command, Option } from 'commander';
import type {
  AdjustmentResult,
  AuditEntry,
  ResetBody,
  TopupBody,
} from '../../master/admin/answers.js';
import { parseTopupBytes } from '../../master/admin/changes/adjust.js';
import { describeCounter } from '../../master/admin/counters/sentences.js';
import { PREPAID } from '../../shared/accounts/counters.js';
import { formatBytes } from '../../shared/bytes.js';
import { WINDOWS } from '../../shared/calendar.js';
import { AdminClient, currentActor, withAdminOptions, type AdminOptions } from '../admin-client.js';
import { asArgument } from '../arguments.js';
import {
  printJsonArray,
  printJsonLine,
  printLines,
  printTable,
  shellWord,
  warn,
} from '../output.js';
import { withChangeOptions } from './accounts/changes.js';

const TOPUP_HELP = `
A top-up that looks like a mistake is still made, with a warning on standard error:
  - no rule names the UID, and it has no usage in any month;
  - it is over 1 GiB, and at least 10 times the limit in the rules;
  - it is under 1 MiB, and less than a ten-thousandth of that limit;
  - the window has no limit, or another limit of the unit is still spent.

The same --id with another counter, window or size is refused. A run without --id that fails
midway prints the id with which to repeat it.

Examples:
  weir topup -c master.conf --uid ann --unit '*' --bytes 5g --id order-1042
  weir topup -c master.conf --unit '*.example.com' --bytes 100g --window day`;

export function topupCommand(): Command {
  return withCounterOptions(new Command('topup'))
    .description("add to the current window's limit")
    .requiredOption('--bytes <size>', 'how much, such as 500m or 1.5g', asArgument(parseTopupBytes))
    .addOption(new Option('--window <window>', 'which limit').choices(WINDOWS).default('month'))
    .addHelpText('after', TOPUP_HELP)
    .action((_options: unknown, command: Command) => adjust('topup', command));
}

export function resetCommand(): Command {
  return withCounterOptions(new Command('reset'))
    .description('zero the current counters, and leave history alone')
    .addHelpText('after', "\nExample:\n  weir reset -c master.conf --uid ann --unit '*'")
    .action((_options: unknown, command: Command) => adjust('reset', command));
}

export function undoCommand(): Command {
  return withAdminOptions(new Command('undo'))
    .description('take back a top-up or a reset')
    .argument('<id>', 'its id, as weir audit shows it')
    .option('--note <text>', 'why, for the audit')
    .option('--json', 'print the result as JSON')
    .addHelpText('after', '\nExample:\n  weir undo -c master.conf order-1042')
    .action(async (id: string, { note }: { note?: string }, command: Command) => {
      const body = { id, note, actor: currentActor() };
      const result = await AdminClient.from(command).post<AdjustmentResult>('undo', body);
      await printResult(result, command);
    });
}

function withCounterOptions(command: Command): Command {
  return withChangeOptions(
    withAdminOptions(command)
      .option('--uid <uid>', "the user (default: the unit's total)")
      .requiredOption('--unit <pattern>', "the unit, as weir usage shows it; quote a '*'"),
  );
}

async function adjust(route: 'topup' | 'reset', command: Command): Promise<void> {
  const client = AdminClient.from(command);
  const options = command.opts<ResetBody & Partial<TopupBody>>();
  const { unit, uid, bytes, window, note, id } = options;
  const body = { unit, uid, bytes, window, note, id };
  await printResult(await client.change<AdjustmentResult>('POST', route, body), command);
}

async function printResult(result: AdjustmentResult, command: Command): Promise<void> {
  const { entry, warnings } = result;
  const options = command.opts<AdminOptions & { json?: boolean }>();
  if (options.json) await printJsonLine(result);
  else {
    const undoable = 'undone' in entry && !entry.undone;
    const hint = undoable ? [`To undo it: ${undoLine(entry.id, options)}`] : [];
    await printLines([...describe(result), ...hint]);
  }
  for (const warning of warnings) warn(warning);
}

export function undoLine(id: string, { config, url, tokenFile }: AdminOptions): string {
  const options = Object.entries({ '-c': config, '--url': url, '--token-file': tokenFile });
  const given = options.flatMap(([flag, value]) => (value ? [flag, shellWord(value)] : []));
  return ['weir undo', ...given, ...(id.startsWith('-') ? ['--'] : []), shellWord(id)].join(' ');
}

function describeEntry(entry: AuditEntry): string {
  const whose = describeCounter(entry);
  if (entry.type === 'undo') return `Undid the change ${entry.undoes} for ${whose}.`;
  if (entry.type !== 'topup') return `Reset the counters of ${whose} (id ${entry.id}).`;
  return `Added ${formatBytes(entry.bytes)} to this ${entry.window}'s limit for ${whose} (id ${entry.id}).`;
}

function describe({ entry, repeated, counter }: AdjustmentResult): string[] {
  return [
    repeated ? `Already done at ${entry.at}, so nothing has changed.` : describeEntry(entry),
    ...WINDOWS.flatMap((window) => {
      const { used, limit, resets_at } = counter[window];
      if (limit === null) return [];
      const amount = `${formatBytes(used)} of ${formatBytes(limit)} used`;
      return counter.unit === PREPAID
        ? `  total: ${amount}`
        : `  ${window}: ${amount}, until ${resets_at}`;
    }),
  ];
}

const AUDIT_HEAD = ['AT', 'UNIT', 'UID', 'CHANGE', 'BY', 'ID', 'TOKEN', 'NOTE'];

export function auditCommand(): Command {
  return withAdminOptions(new Command('audit'))
    .description(
      'list top-ups, resets, undos and changes to accounts, plans and tokens, newest first',
    )
    .option('--uid <uid>', "only this user's")
    .option('--unit <pattern>', "only this unit's")
    .addOption(new Option('--account <name>', "only this account's").conflicts(['uid', 'unit']))
    .option('--json', 'as a JSON array')
    .addHelpText('after', '\nExample:\n  weir audit -c master.conf --uid ann')
    .action(
      ({ uid, unit, account, json }: Record<string, string | undefined>, command: Command) => {
        const pages = AdminClient.from(command).pages<AuditEntry>('audit', { uid, unit, account });
        return json
          ? printJsonArray(pages)
          : printTable(pages, AUDIT_HEAD, cellsOf, 'None so far.');
      },
    );
}

function cellsOf(entry: AuditEntry): string[] {
  const { at, unit, uid, actor, token, id, note } = entry;
  return [at, unit, uid ?? '(total)', changeCell(entry), actor, id, token ?? '-', note];
}

function changeCell(entry: AuditEntry): string {
  if (entry.type === 'change')
    return [entry.action.split('.')[1], entry.detail].filter(Boolean).join(': ');
  if (entry.type === 'undo') return `undo of ${entry.undoes}`;
  const change =
    entry.type === 'topup'
      ? `${entry.window} +${formatBytes(entry.bytes)}`
      : `reset at ${formatBytes(entry.forgiven.month)}`;
  return entry.undone ? `${change} (undone)` : change;
}
