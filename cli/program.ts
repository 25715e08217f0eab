import { Command, CommanderError } from 'commander';
import { codeOf, Failure } from '../shared/failure.js';
import { VERSION } from '../shared/version.js';
import { accountCommand } from './commands/accounts/account.js';
import { planCommand } from './commands/accounts/plan.js';
import { tokenCommand } from './commands/accounts/token.js';
import { auditCommand, resetCommand, topupCommand, undoCommand } from './commands/adjust.js';
import { backupCommand, restoreCommand } from './commands/backup.js';
import { checkCommand } from './commands/check.js';
import { reloadCommand, retireCommand } from './commands/cluster.js';
import { configCommand } from './commands/config.js';
import { copyLedgerCommand } from './commands/copy-ledger.js';
import { demoCommand, localCommand, masterCommand } from './commands/daemons.js';
import { explainCommand } from './commands/explain.js';
import { historyCommand } from './commands/history.js';
import { invoiceCommand } from './commands/invoice.js';
import { replayCommand } from './commands/replay.js';
import { squidHelperCommand } from './commands/squid-helper.js';
import { statusCommand } from './commands/status.js';
import { usageCommand } from './commands/usage.js';
import { verifyCommand } from './commands/verify.js';
import { whyCommand } from './commands/why.js';

const COMMANDS = [
  masterCommand,
  localCommand,
  demoCommand,
  checkCommand,
  explainCommand,
  replayCommand,
  whyCommand,
  usageCommand,
  statusCommand,
  reloadCommand,
  accountCommand,
  planCommand,
  tokenCommand,
  topupCommand,
  resetCommand,
  undoCommand,
  auditCommand,
  historyCommand,
  invoiceCommand,
  verifyCommand,
  retireCommand,
  backupCommand,
  restoreCommand,
  copyLedgerCommand,
  configCommand,
  squidHelperCommand,
];

export function createProgram(): Command {
  const program = new Command('weir').description(
    'Byte quotas per user and per site, held exactly across a fleet of proxies.',
  );
  for (const command of COMMANDS) program.addCommand(command());
  return program;
}

/** The exit status is 0 for success, 1 for a failure, and 2 for wrong usage. */
export async function main(argv: readonly string[]): Promise<void> {
  const program = createProgram().version(VERSION);
  const throwOnExit = (command: Command): void => {
    command.exitOverride().showHelpAfterError('(--help shows how to use it)');
    command.commands.forEach(throwOnExit);
  };
  throwOnExit(program);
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
