import { Command, Option } from 'commander';
import { DateTime } from 'luxon';
import { KIB } from '../../shared/bytes.js';
import { loadMasterConfig } from '../../shared/config/master.js';
import type { UidSource } from '../../shared/config/types.js';
import { Failure } from '../../shared/failure.js';
import { parseSize } from '../../shared/text/values.js';
import { shown } from '../../shared/text/words.js';
import { parseUid } from '../../shared/uid.js';
import { asArgument } from '../arguments.js';
import { warn } from '../output.js';
import { parseClients } from '../replay/capture/clients.js';
import { parseLogUid } from '../replay/logs/identity.js';
import { Unreadable } from '../replay/traffic.js';
import type { NamedUser } from '../verify/groups.js';

interface VerifyOptions {
  readonly config: string;
  readonly clients?: string[];
  readonly uid?: UidSource;
  readonly user?: NamedUser[];
  readonly from?: string;
  readonly to?: string;
  readonly tolerance: number;
  readonly json?: boolean;
  readonly csv?: boolean;
}

const EXAMPLES = `
It reads the ledger itself, so no master has to run. It allows for headers and TLS, and exits with 1
on a difference that they do not explain, or if there is nothing to compare. With --json, each of the
users has ok, and quarters with the bytes that are unmetered or overbilled.

Examples:
  weir verify -c master.conf --clients 10.1.0.0/16 lan.pcap
  weir verify -c master.conf --clients 192.0.2.7 --user ann=192.0.2.7 ann.pcapng.gz`;

export function verifyCommand(): Command {
  return new Command('verify')
    .description('compare a packet capture with the ledger, for each user and quarter-hour')
    .argument('<captures...>', 'pcap or pcapng files in order of time, or - for standard input')
    .requiredOption('-c, --config <file>', "the master's config that names the ledger")
    .option(
      '--clients <cidr,…>',
      "the users' addresses (default: whoever opens a connection)",
      asArgument(parseClients),
    )
    .option(
      '--uid <source>',
      'where plain HTTP names the user: basic (the default), query:NAME, header:NAME, cookie:NAME or ip',
      asArgument(parseLogUid),
    )
    .option(
      '--user <uid=cidr,…>',
      'the addresses of a user who logs in; * is all other logins (may be repeated)',
      (text, earlier: NamedUser[] = []) => [...earlier, asArgument(parseNamedUser)(text)],
    )
    .option('--from <time>', 'when the capture began (default: its first packet)')
    .option('--to <time>', 'when it ended (default: its last packet)')
    .addOption(
      new Option('--tolerance <size>', 'let a difference up to this pass in each quarter-hour')
        .argParser(asArgument(parseSize))
        .default(16 * KIB, '16k'),
    )
    .option('--json', 'print JSON')
    .addOption(
      new Option('--csv', 'as CSV, one row for each user and quarter-hour').conflicts('json'),
    )
    .addHelpText('after', EXAMPLES)
    .action(run);
}

async function run(inputs: string[], options: VerifyOptions, command: Command): Promise<void> {
  const { config } = loadMasterConfig(options.config);
  const [fromMs, toMs] = (['from', 'to'] as const).map((name) => {
    const text = options[name];
    if (text === undefined) return undefined;
    const time = DateTime.fromISO(text.replace(' ', 'T'), { zone: config.timezone });
    if (time.isValid && /^\d{4}-/.test(text)) return time.toMillis();
    return command.error(`error: --${name} takes a time such as 2027-01-31T14:00`, { exitCode: 2 });
  });
  if (fromMs !== undefined && toMs !== undefined && fromMs >= toMs)
    command.error('error: --from must be before --to', { exitCode: 2 });

  const { verify } = await import('../verify/verify.js');
  const { differs, printCsv, printJson, printReport } = await import('../verify/report.js');
  const { clients, tolerance, uid: source = { from: 'basic' }, user: users = [] } = options;
  const settings = { clients, source, users, tolerance, fromMs, toMs };
  const unreadable = new Unreadable();
  const result = await verify(config, inputs, settings, unreadable).finally(() => {
    for (const line of unreadable.describe()) warn(line);
  });
  if (options.json) await printJson(result, unreadable);
  else if (options.csv) await printCsv(result);
  else await printReport(result, config.timezone);
  if (result.users.length === 0)
    throw new Failure('no client has traffic to compare; check --clients, and where you captured');
  if (result.users.some(differs)) process.exitCode = 1;
}

function parseNamedUser(text: string): NamedUser {
  const equals = text.lastIndexOf('=');
  if (equals < 1) throw new Failure(`${shown(text)} is not UID=CIDR, such as ann=192.0.2.7`);
  return { uid: parseUid(text.slice(0, equals)), ranges: parseClients(text.slice(equals + 1)) };
}
