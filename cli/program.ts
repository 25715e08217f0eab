import { Command, CommanderError, Help, type Option } from 'commander';
import { codeOf, Failure } from '../shared/failure.js';
import { waitForSlowAddresses } from '../shared/net/connect.js';
import { VERSION } from '../shared/version.js';

/** Each command is loaded only when it is wanted, as loading them all takes half a second. */
const COMMANDS: Record<string, () => Promise<Command>> = {
  init: async () => (await import('./commands/init/init.js')).initCommand(),
  master: async () => (await import('./commands/daemons.js')).masterCommand(),
  local: async () => (await import('./commands/daemons.js')).localCommand(),
  demo: async () => (await import('./commands/daemons.js')).demoCommand(),
  check: async () => (await import('./commands/check.js')).checkCommand(),
  explain: async () => (await import('./commands/explain.js')).explainCommand(),
  replay: async () => (await import('./commands/replay.js')).replayCommand(),
  why: async () => (await import('./commands/why.js')).whyCommand(),
  usage: async () => (await import('./commands/usage.js')).usageCommand(),
  status: async () => (await import('./commands/status.js')).statusCommand(),
  reload: async () => (await import('./commands/cluster.js')).reloadCommand(),
  account: async () => (await import('./commands/accounts/account.js')).accountCommand(),
  plan: async () => (await import('./commands/accounts/plan.js')).planCommand(),
  token: async () => (await import('./commands/accounts/token.js')).tokenCommand(),
  topup: async () => (await import('./commands/adjust.js')).topupCommand(),
  reset: async () => (await import('./commands/adjust.js')).resetCommand(),
  undo: async () => (await import('./commands/adjust.js')).undoCommand(),
  audit: async () => (await import('./commands/adjust.js')).auditCommand(),
  history: async () => (await import('./commands/history.js')).historyCommand(),
  invoice: async () => (await import('./commands/invoice.js')).invoiceCommand(),
  verify: async () => (await import('./commands/verify.js')).verifyCommand(),
  retire: async () => (await import('./commands/cluster.js')).retireCommand(),
  backup: async () => (await import('./commands/backup.js')).backupCommand(),
  restore: async () => (await import('./commands/backup.js')).restoreCommand(),
  'copy-ledger': async () => (await import('./commands/copy-ledger.js')).copyLedgerCommand(),
  config: async () => (await import('./commands/config.js')).configCommand(),
  secret: async () => (await import('./commands/secret.js')).secretCommand(),
  'squid-helper': async () => (await import('./commands/squid-helper.js')).squidHelperCommand(),
};

export const COMMAND_NAMES = Object.keys(COMMANDS);

export async function createProgram(names = COMMAND_NAMES): Promise<Command> {
  const program = new Command('weir').description(
    'Byte quotas per user and per site, held exactly across a fleet of proxies.',
  );
  for (const command of await Promise.all(names.map((name) => COMMANDS[name]!())))
    program.addCommand(command);
  return program;
}

/** Help and the answer to a misspelled name need every command. */
function commandsFor(word = ''): string[] {
  if (COMMAND_NAMES.includes(word)) return [word];
  return word === '--version' || word === '-V' ? [] : COMMAND_NAMES;
}

function optionDescription(option: Option): string {
  return `${new Help().optionDescription(option)}${option.mandatory ? ' (required)' : ''}`;
}

/** The exit status is 0 for success, 1 for a failure, and 2 for wrong usage. */
export async function main(argv: readonly string[]): Promise<void> {
  waitForSlowAddresses();
  const program = (await createProgram(commandsFor(argv[2]))).version(VERSION);
  const configure = (command: Command): void => {
    command.exitOverride().showHelpAfterError('(--help shows how to use it)');
    command.configureHelp({ optionDescription });
    command.commands.forEach(configure);
  };
  configure(program);
  // A reader such as `head` may leave early. A daemon must outlive its reader, and a full disk.
  process.stdout.on('error', (error) => {
    if (argv[2] === 'master' || argv[2] === 'local') return;
    if (codeOf(error) === 'EPIPE') process.exit(0);
    console.error(`cannot write the output, so it is incomplete: ${error.message}`);
    process.exit(1);
  });
  try {
    await program.parseAsync(argv);
  } catch (error) {
    if (error instanceof CommanderError) process.exitCode = error.exitCode === 0 ? 0 : 2;
    else if (error instanceof Failure) {
      console.error(error.message);
      process.exitCode = 1;
    } else throw error;
  }
}
