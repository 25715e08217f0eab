import { buffer } from 'node:stream/consumers';
import { Command, Option } from 'commander';
import type { AccountAnswer, AccountResult, AgentUsage } from '../../../master/admin/answers.js';
import { ACCOUNT_SORT_NAMES, ACCOUNT_STATES } from '../../../master/queries/accounts.js';
import { LIMITS } from '../../../shared/accounts/counters.js';
import { formatBytes } from '../../../shared/bytes.js';
import { passwordIn, warningsAboutPassword } from '../../../shared/text/password.js';
import { decodeText } from '../../../shared/text/read.js';
import { AdminClient, withAdminOptions, type Query } from '../../admin-client.js';
import { printJsonArray, printJsonLine, printLines, printTable } from '../../output.js';
import { undoLine } from '../adjust.js';
import { changeCommand, routeOf, sendChange } from './changes.js';
import { ACCOUNT_HEAD, accountCells, describeAccount } from './describe.js';
import { exportCommand, importCommand } from './import.js';
import {
  fieldsOf,
  SETTING_OPTIONS,
  withFieldOptions,
  withUnset,
  type FieldOptions,
} from './options.js';

const EXPIRY = "the term's end: a length such as 30d, a date such as 2027-01-31, or never";

const ACCOUNT_OPTIONS: FieldOptions = [
  ['--plan <plan>', 'the plan, which gives whatever is not set here'],
  ['--expires-at <when>', EXPIRY],
  ...SETTING_OPTIONS,
  ['--uids <uids>', 'more UIDs, addresses or CIDRs, with commas between'],
  ['--pool <account>', 'another account whose limits also bind this one'],
  ['--password <text>', 'the password, or - to read it from standard input'],
  ['--suspended', 'refuse its requests until it is resumed'],
];

const EXAMPLES = `
Examples:
  weir account add -c master.conf ann --total 100g --expires-at 30d --generate-password
  weir account topup -c master.conf ann 20g --id order-1042
  weir account list -c master.conf --state spent`;

export function accountCommand(): Command {
  const account = new Command('account')
    .description('manage customers: one allowance over all sites, a password and an end date')
    .addHelpText('after', EXAMPLES);
  const commands = [
    editCommand('add').description('make an account'),
    withUnset(editCommand('set'), "fields to clear, or to take from the plan, such as 'day,pool'")
      .option('--new-link', "replace the link to the customer's page")
      .description('change the fields that are given')
      .addHelpText(
        'after',
        'A length in --expires-at counts from now, and --uids replaces the list.',
      ),
    showCommand(),
    listCommand(),
    suspensionCommand('suspend').description("refuse an account's requests, and cut its transfers"),
    suspensionCommand('resume').description('end a suspension'),
    renewCommand(),
    topupCommand(),
    renameCommand(),
    removeCommand(),
    importCommand(),
    exportCommand(),
  ];
  for (const command of commands) account.addCommand(command);
  return account;
}

function describe({ account, password }: AccountResult): string[] {
  const shownOnce = password ? ['', `The password is shown only now: ${password}`] : [];
  return [...describeAccount(account), ...shownOnce];
}

async function pipedPassword(): Promise<string> {
  const source = 'standard input';
  const password = passwordIn(decodeText(await buffer(process.stdin), source));
  for (const warning of warningsAboutPassword(password, source)) console.error(warning);
  return password;
}

function editCommand(verb: 'add' | 'set'): Command {
  return withFieldOptions(changeCommand(verb, '--reason'), ACCOUNT_OPTIONS)
    .addOption(
      new Option('--generate-password', 'make one, and show it once').conflicts('password'),
    )
    .argument('<name>', "the account's name, which is also its UID")
    .action(async (name: string, options: Record<string, unknown>, command: Command) => {
      const fields = fieldsOf(command, ACCOUNT_OPTIONS);
      if (fields.password === '-') fields.password = await pipedPassword();
      const body = {
        ...fields,
        generate_password: options.generatePassword,
        new_link: options.newLink,
      };
      const route = routeOf(command, 'accounts', name);
      await sendChange(command, verb === 'add' ? 'PUT' : 'PATCH', route, body, describe);
    });
}

function showCommand(): Command {
  return withAdminOptions(new Command('show'))
    .description("show an account's state, usage and fields")
    .argument('<name>', "the account's name")
    .option('--agents', 'show its usage at each agent instead')
    .option('--json', 'as JSON')
    .action(async (name: string, { agents, json }: Query, command: Command) => {
      const client = AdminClient.from(command);
      const route = routeOf(command, 'accounts', name);
      if (!agents) {
        const account = await client.get<AccountAnswer>(route);
        return json ? printJsonLine(account) : printLines(describeAccount(account));
      }
      const pages = client.pages<AgentUsage>(`${route}/agents`, {});
      if (json) return printJsonArray(pages);
      const cellsOf = ({ agent, down, up, charged }: AgentUsage): string[] => [
        agent,
        ...[down, up, charged].map(formatBytes),
      ];
      await printTable(pages, ['AGENT', 'DOWN', 'UP', 'CHARGED'], cellsOf, 'No usage so far.');
    });
}

function listCommand(): Command {
  return withAdminOptions(new Command('list'))
    .description('list the accounts')
    .option('--search <text>', 'only those with this text in the name, a UID or the note')
    .addOption(new Option('--state <state>', 'only those in this state').choices(ACCOUNT_STATES))
    .option('--plan <plan>', "only this plan's")
    .option('--pool <account>', "only this pool's members")
    .addOption(
      new Option('--sort <field>', 'the order').choices(ACCOUNT_SORT_NAMES).default('name'),
    )
    .option('--reverse', 'in descending order')
    .option('--json', 'as a JSON array')
    .action(({ search, state, plan, pool, sort, reverse, json }: Query, command: Command) => {
      const query = {
        q: search,
        state,
        plan,
        pool,
        sort: `${reverse ? '-' : ''}${sort}`,
        limit: '500',
      };
      const pages = AdminClient.from(command).pages<AccountAnswer>('accounts', query);
      if (json) return printJsonArray(pages);
      return printTable(pages, ACCOUNT_HEAD, accountCells, 'No accounts found.');
    });
}

function suspensionCommand(verb: 'suspend' | 'resume'): Command {
  return changeCommand(verb, '--reason')
    .argument('<name>', "the account's name")
    .action((name: string, _options: unknown, command: Command) => {
      const body = { suspended: verb === 'suspend' };
      return sendChange(command, 'PATCH', routeOf(command, 'accounts', name), body, describe);
    });
}

function renewCommand(): Command {
  const from = "when it starts (default: the present term's end, or now if that is spent or over)";
  return changeCommand('renew')
    .description('give an account a new term with fresh counters')
    .argument('<name>', "the account's name")
    .addOption(new Option('--from <start>', from).choices(['now', 'end']))
    .option('--expires-at <when>', `${EXPIRY} (default: the length that add gave, or the plan's)`)
    .addOption(
      new Option(
        '--waiting <action>',
        'add no term, but start the renewal that waits, or cancel the last one',
      ).choices(['start', 'cancel']),
    )
    .action((name: string, { from, expiresAt, waiting }: Query, command: Command) => {
      const route = routeOf(command, 'accounts', name, 'renew');
      return sendChange(command, 'POST', route, { from, expires_at: expiresAt, waiting }, describe);
    });
}

function topupCommand(): Command {
  const window = new Option('--window <window>', 'which limit (default: the longest that it has)');
  return changeCommand('topup')
    .description("add to an account's limit")
    .argument('<name>', "the account's name")
    .argument('<size>', 'how much, such as 500m or 1.5g')
    .addOption(window.choices(LIMITS))
    .action((name: string, bytes: string, { window }: Query, command: Command) => {
      const route = routeOf(command, 'accounts', name, 'topup');
      return sendChange(command, 'POST', route, { bytes, window }, (result: AccountResult) => [
        ...describe(result),
        `To undo it: ${undoLine(result.entry.id, command.opts())}`,
      ]);
    });
}

function renameCommand(): Command {
  return changeCommand('rename')
    .description("change an account's name, and keep its usage and history")
    .argument('<old>', 'its name now')
    .argument('<new>', 'its new name')
    .action((old: string, name: string, _options: unknown, command: Command) =>
      sendChange(command, 'POST', routeOf(command, 'accounts', old, 'rename'), { name }, describe),
    );
}

function removeCommand(): Command {
  return changeCommand('remove')
    .description('remove an account for good')
    .argument('<name>', "the account's name")
    .option('--erase', 'also remove its history, on every server and agent')
    .action((name: string, { erase }: { erase?: boolean }, command: Command) =>
      sendChange(command, 'DELETE', routeOf(command, 'accounts', name), { erase }, () => [
        `Removed the account ${name}${erase ? ', and erased its history' : ''}.`,
      ]),
    );
}
