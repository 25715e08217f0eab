import { Command } from 'commander';
import type { RetireResult } from '../../master/admin/cluster/retire.js';
import { AdminClient, withAdminOptions } from '../admin-client.js';
import { print, printLines } from '../output.js';

const EXAMPLES = `
This gives up the bytes that the agent has not reported: exports then count as complete without
them. If its state_dir still exists, start the agent once instead, so that it reports them.

Example:
  weir retire -c master.conf edge-3`;

export function retireCommand(): Command {
  return withAdminOptions(new Command('retire'))
    .description('stop waiting for an agent that is gone for good')
    .argument('<name>', 'the agent, as weir status shows it')
    .option('--json', 'print the result as JSON')
    .addHelpText('after', EXAMPLES)
    .action(async (name: string, { json }: { json?: boolean }, command: Command) => {
      const result = await AdminClient.from(command).post<RetireResult>('retire', { name });
      if (json) return print(`${JSON.stringify(result)}\n`);
      const through = result.agent.complete_through;
      await printLines([
        `Retired ${name}. Exports no longer wait for ${through ? `what it counted after ${through}` : 'what it has not reported'}.`,
        'If it returns after all, those bytes are added to the periods in which they moved.',
      ]);
    });
}
