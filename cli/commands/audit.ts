import { Command } from 'commander';
import type { AuditEntry } from '../../master/admin/audit.js';
import { formatBytes } from '../../shared/bytes.js';
import { AdminClient, withAdminOptions } from '../admin/client.js';
import { printJsonArray, printTable } from '../output.js';

const HEAD = ['AT', 'UNIT', 'UID', 'CHANGE', 'BY', 'ID', 'NOTE'];

export function auditCommand(): Command {
  return withAdminOptions(new Command('audit'))
    .description('list the top-ups and resets, newest first')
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
  const change =
    entry.type === 'topup'
      ? `${entry.window} +${formatBytes(entry.bytes)}`
      : entry.type === 'undo'
        ? `undo ${entry.undoes}`
        : `reset at ${formatBytes(entry.forgiven.month)}`;
  return [at, unit, uid ?? '(total)', change, actor, id, note];
}
