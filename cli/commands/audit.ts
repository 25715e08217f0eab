import { Command } from 'commander';
import type { AuditEntry } from '../../master/admin/changes/audit.js';
import { formatBytes } from '../../shared/bytes.js';
import { AdminClient, withAdminOptions } from '../admin-client.js';
import { printJsonArray, printTable } from '../output.js';

const HEAD = ['AT', 'UNIT', 'UID', 'CHANGE', 'BY', 'ID', 'NOTE'];

export function auditCommand(): Command {
  return withAdminOptions(new Command('audit'))
    .description('list the top-ups, resets and undos, newest first')
    .option('--uid <uid>', "only this user's")
    .option('--unit <pattern>', "only this unit's")
    .option('--json', 'as a JSON array')
    .addHelpText('after', '\nExample:\n  weir audit -c master.conf --uid ann')
    .action(({ uid, unit, json }: Record<string, string | undefined>, command: Command) => {
      const pages = AdminClient.from(command).pages<AuditEntry>('audit', { uid, unit });
      return json ? printJsonArray(pages) : printTable(pages, HEAD, cellsOf, 'None so far.');
    });
}

function cellsOf(entry: AuditEntry): string[] {
  const { at, unit, uid, actor, id, note } = entry;
  return [at, unit, uid ?? '(total)', describeChange(entry), actor, id, note];
}

function describeChange(entry: AuditEntry): string {
  if (entry.type === 'undo') return `undo of ${entry.undoes}`;
  const change =
    entry.type === 'topup'
      ? `${entry.window} +${formatBytes(entry.bytes)}`
      : `reset at ${formatBytes(entry.forgiven.month)}`;
  return entry.undone ? `${change} (undone)` : change;
}
