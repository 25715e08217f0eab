import { Command, Option } from 'commander';
import type { TokenAnswer, TokenResult } from '../../../master/admin/answers.js';
import { ROLES } from '../../../shared/accounts/roles.js';
import { AdminClient, withAdminOptions, type Query } from '../../admin-client.js';
import { printJsonArray, printTable } from '../../output.js';
import { changeCommand, removalCommand, routeOf, sendChange } from './changes.js';

export function tokenCommand(): Command {
  return new Command('token')
    .description('manage tokens for the admin API and the dashboard')
    .addHelpText(
      'after',
      '\nExample:\n  weir token add -c master.conf shop --role support > shop.token',
    )
    .addCommand(addCommand())
    .addCommand(listCommand())
    .addCommand(removalCommand('token').description('remove a token, which stops working at once'));
}

/** Standard output has the token alone, so that it can be written to a token file. */
function addCommand(): Command {
  return changeCommand('add')
    .description('make a token, and print it once')
    .argument('<name>', 'its name in the audit')
    .addOption(new Option('--role <role>', 'what it may do').choices(ROLES).makeOptionMandatory())
    .action((name: string, { role }: Query, command: Command) =>
      sendChange(
        command,
        'PUT',
        routeOf(command, 'tokens', name),
        { role },
        ({ token }: TokenResult) => [token!],
      ),
    );
}

function listCommand(): Command {
  const cellsOf = ({ name, role, created_at }: TokenAnswer): string[] => [name, role, created_at];
  return withAdminOptions(new Command('list'))
    .description('list the tokens, without their secrets')
    .option('--json', 'as a JSON array')
    .action(({ json }: Query, command: Command) => {
      const pages = AdminClient.from(command).pages<TokenAnswer>('tokens', {});
      if (json) return printJsonArray(pages);
      return printTable(
        pages,
        ['NAME', 'ROLE', 'CREATED'],
        cellsOf,
        'None besides the token file.',
      );
    });
}
