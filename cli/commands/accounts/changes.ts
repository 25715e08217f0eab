// The commands for accounts, plans and tokens send their changes, and print the results, alike.
import { Command } from 'commander';
import type { AuditEntry } from '../../../master/admin/answers.js';
import { AdminClient, withAdminOptions, type ChangeMethod } from '../../admin-client.js';
import { printJsonLine, printLines, warn } from '../../output.js';

type NoteFlag = '--note' | '--reason';

interface ChangeResult {
  readonly entry: AuditEntry;
  readonly repeated: boolean;
  readonly warnings?: readonly string[];
}

/** The audit's note is `--reason` in a command whose `--note` is a field of the record. */
export function withChangeOptions(command: Command, noteFlag: NoteFlag = '--note'): Command {
  return command
    .option('--id <id>', 'a name for this request, such as an order number; it then counts once')
    .option(`${noteFlag} <text>`, 'why, for the audit')
    .option('--json', 'print the result as JSON');
}

export function changeCommand(name: string, noteFlag?: NoteFlag): Command {
  return withChangeOptions(withAdminOptions(new Command(name)), noteFlag);
}

/** A URL drops a segment of dots, and would then name another route. */
export function routeOf(command: Command, list: string, name: string, action?: string): string {
  if (/^\.{0,2}$/.test(name)) command.error(`error: "${name}" is not a name`, { exitCode: 2 });
  return [list, encodeURIComponent(name.toWellFormed()), ...(action ? [action] : [])].join('/');
}

export async function sendChange<Result extends ChangeResult>(
  command: Command,
  method: ChangeMethod,
  route: string,
  fields: object,
  describe: (result: Result) => string[],
): Promise<void> {
  const { id, note, reason, json } = command.opts<Record<string, string | undefined>>();
  const body = { id, note, reason, ...fields };
  const result = await AdminClient.from(command).change<Result>(method, route, body);
  const { entry, repeated, warnings = [] } = result;
  if (json) await printJsonLine(result);
  else if (repeated) await printLines([`Already done at ${entry.at}, so nothing has changed.`]);
  else await printLines(describe(result));
  for (const warning of warnings) warn(warning);
}

export function removalCommand(kind: 'plan' | 'token'): Command {
  return changeCommand('remove')
    .argument('<name>', `the ${kind}'s name`)
    .action((name: string, _options: unknown, command: Command) =>
      sendChange(command, 'DELETE', routeOf(command, `${kind}s`, name), {}, () => [
        `Removed the ${kind} ${name}.`,
      ]),
    );
}
