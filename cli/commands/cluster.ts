import { Command } from 'commander';
import type { ReloadResult, RetireResult } from '../../master/admin/answers.js';
import { Failure } from '../../shared/failure.js';
import { counted } from '../../shared/text/words.js';
import { AdminClient, withAdminOptions } from '../admin-client.js';
import { printJsonLine, printLines } from '../output.js';

const RELOAD_HELP = `
It also reopens the logs, and sends the new rules and zones to every agent. If a file is bad, it
prints the errors and exits with 1. On PostgreSQL every master loads its own files, and the exit
status is 1 unless all then have the same rules.

Example:
  weir reload -c master.conf`;

export function reloadCommand(): Command {
  return withAdminOptions(new Command('reload'))
    .description('load the rules and zones again; a bad file changes nothing')
    .addHelpText('after', RELOAD_HELP)
    .action(async (_options: unknown, command: Command) => {
      const client = AdminClient.from(command);
      const { rules, digest, others = [] } = await client.post<ReloadResult>('reload');
      const lines = others.flatMap(({ address, digest: theirs }) => {
        if (theirs === null) return [];
        const outcome = theirs === digest ? 'the same rules' : `OTHER RULES, digest ${theirs}`;
        return `The master at ${address} has reloaded ${outcome}.`;
      });
      await printLines([`Reloaded ${counted(rules, 'rule')}, digest ${digest}.`, ...lines]);
      const problems = others.flatMap(({ address, digest: theirs, error }) => {
        if (error !== null) return `the master at ${address} has not reloaded: ${error}`;
        return theirs === digest
          ? []
          : `copy the rules to the master at ${address}, and reload again`;
      });
      if (problems.length > 0) throw new Failure(problems.join('\n'));
    });
}

const RETIRE_HELP = `
This gives up the bytes that the agent has not reported: exports then count as complete without
them. If its state_dir still exists, start the agent once instead, so that it reports them.

Example:
  weir retire -c master.conf edge-3`;

export function retireCommand(): Command {
  return withAdminOptions(new Command('retire'))
    .description('stop waiting for an agent that is gone for good')
    .argument('<name>', 'the agent, as weir status shows it')
    .option('--json', 'print the result as JSON')
    .addHelpText('after', RETIRE_HELP)
    .action(async (name: string, { json }: { json?: boolean }, command: Command) => {
      const result = await AdminClient.from(command).post<RetireResult>('retire', { name });
      if (json) return printJsonLine(result);
      const through = result.agent.complete_through;
      await printLines([
        `Retired ${name}. Exports no longer wait for ${through ? `what it counted after ${through}` : 'what it has not reported'}.`,
        'If it returns after all, those bytes are added to the periods in which they moved.',
      ]);
    });
}
