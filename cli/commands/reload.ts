import { Command } from 'commander';
import { counted } from '../../shared/text/words.js';
import { AdminClient, withAdminOptions } from '../admin-client.js';
import { print } from '../output.js';

export function reloadCommand(): Command {
  return withAdminOptions(new Command('reload'))
    .description('load the rules and zones again; a bad file changes nothing')
    .addHelpText('after', '\nExample:\n  weir reload -c master.conf')
    .action(async (_options: unknown, command: Command) => {
      const client = AdminClient.from(command);
      const { rules, digest } = await client.post<{ rules: number; digest: string }>('reload');
      await print(`Reloaded ${counted(rules, 'rule')}, digest ${digest}.\n`);
    });
}
