// What `weir topup`, `weir reset` and `weir undo` have in common.
import { randomUUID } from 'node:crypto';
import { hostname } from 'node:os';
import type { Command } from 'commander';
import type { AdjustmentResult, ResetBody, TopupBody } from '../../master/admin/adjust.js';
import type { AuditEntry } from '../../master/admin/audit.js';
import { describeCounter } from '../../master/admin/reasons.js';
import { formatBytes } from '../../shared/bytes.js';
import { WINDOWS } from '../../shared/calendar.js';
import { Failure, messageOf } from '../../shared/failure.js';
import { print, printable, printLines, shellWord } from '../output.js';
import { AdminClient, Refused, withAdminOptions, type AdminOptions } from './client.js';

export function withCounterOptions(command: Command): Command {
  return withAdminOptions(command)
    .option('--uid <uid>', "the user (default: the unit's total)")
    .requiredOption('--unit <pattern>', "the unit, as weir usage shows it; quote a '*'")
    .option('--id <id>', 'a name for this request, such as an order number; it then counts once')
    .option('--note <text>', 'why, for the audit')
    .option('--json', 'print the result as JSON');
}

export async function adjust(route: 'topup' | 'reset', command: Command): Promise<void> {
  const client = AdminClient.from(command);
  const options = command.opts<ResetBody & Partial<TopupBody>>();
  const { unit, uid, bytes, window, note, id = randomUUID() } = options;
  const body = { unit, uid, bytes, window, note, id, actor: currentActor() };
  const result = await client.post<AdjustmentResult>(route, body).catch((error: unknown) => {
    if (error instanceof Refused) throw error;
    const advice = `To repeat it without counting it twice, add --id ${id}`;
    throw new Failure(`${messageOf(error)}\n${advice}`);
  });
  await printResult(result, command);
}

export function currentActor(): string {
  return `${process.env.SUDO_USER ?? process.env.USER ?? 'weir'}@${hostname()}`;
}

export async function printResult(result: AdjustmentResult, command: Command): Promise<void> {
  const { entry, warnings } = result;
  const options = command.opts<AdminOptions & { json?: boolean }>();
  if (options.json) await print(`${JSON.stringify(result)}\n`);
  else {
    const undoable = entry.type !== 'undo' && !entry.undone;
    const hint = undoable ? [`To undo it: ${undoLine(entry.id, options)}`] : [];
    await printLines([...describe(result), ...hint]);
  }
  for (const warning of warnings) console.error(`warning: ${printable(warning)}`);
}

function undoLine(id: string, { config, url, tokenFile }: AdminOptions): string {
  const options = Object.entries({ '-c': config, '--url': url, '--token-file': tokenFile });
  const given = options.flatMap(([flag, value]) => (value ? [flag, shellWord(value)] : []));
  return ['weir undo', ...given, ...(id.startsWith('-') ? ['--'] : []), shellWord(id)].join(' ');
}

function describeEntry(entry: AuditEntry): string {
  const whose = describeCounter(entry);
  if (entry.type === 'undo') return `Undid the change ${entry.undoes} for ${whose}.`;
  if (entry.type === 'reset') return `Reset the counters of ${whose} (id ${entry.id}).`;
  return `Added ${formatBytes(entry.bytes)} to this ${entry.window}'s limit for ${whose} (id ${entry.id}).`;
}

function describe({ entry, repeated, counter }: AdjustmentResult): string[] {
  return [
    repeated ? `Already done at ${entry.at}, so nothing has changed.` : describeEntry(entry),
    ...WINDOWS.flatMap((window) => {
      const { used, limit, resets_at } = counter[window];
      if (limit === null) return [];
      return `  ${window}: ${formatBytes(used)} of ${formatBytes(limit)} used, until ${resets_at}`;
    }),
  ];
}
