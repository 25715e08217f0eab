import { Command } from 'commander';
import type { AdjustmentResult } from '../../master/admin/adjust.js';
import { currentActor, printResult } from '../admin/adjusting.js';
import { AdminClient, withAdminOptions } from '../admin/client.js';

export function undoCommand(): Command {
  return withAdminOptions(new Command('undo'))
    .description('take back a top-up or a reset')
    .argument('<id>', 'its id, as weir audit shows it')
    .option('--note <text>', 'why, for the audit')
    .option('--json', 'print the result as JSON')
    .addHelpText('after', '\nExample:\n  weir undo -c master.conf order-1042')
    .action(async (id: string, { note }: { note?: string }, command: Command) => {
      const body = { id, note, actor: currentActor() };
      await printResult(
        await AdminClient.from(command).post<AdjustmentResult>('undo', body),
        command,
      );
    });
}
