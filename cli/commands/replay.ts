import { accessSync, constants, statSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { Command, Option } from 'commander';
import { resolveDst } from '../../rules/dst.js';
import { parseRules } from '../../rules/parse.js';
import { keepHeapTight } from '../../shared/heap.js';
import { Failure, messageOf } from '../../shared/failure.js';
import { runAtOnce } from '../../shared/steps.js';
import { readTextFile } from '../../shared/text/read.js';
import { parseTimeMs } from '../../shared/text/values.js';
import { asArgument } from '../arguments.js';
import { printable, printAll, warn } from '../output.js';
import { parseClients } from '../replay/capture/clients.js';
import { isCapture } from '../replay/capture/file.js';
import type { Captures } from '../replay/capture/index.js';
import { readInputs, STANDARD_INPUT } from '../replay/input.js';
import { parseLogUid } from '../replay/logs/identity.js';
import type { LogOptions, Logs } from '../replay/logs/logs.js';
import { csvOf, jsonOf, tableOf } from '../replay/output/text.js';
import { patternsOf, Replay } from '../replay/replay.js';
import { Report } from '../replay/report.js';
import { type Reader, Unreadable } from '../replay/traffic.js';

interface ReplayOptions extends LogOptions {
  readonly rules?: string;
  readonly against?: string;
  readonly config?: string;
  readonly clients?: string[];
  readonly profile?: boolean;
  readonly profileWindow?: number;
  readonly json?: boolean;
  readonly csv?: boolean;
  readonly html?: string;
}

const NO_RULES = '* * ALLOW 0';

const EXAMPLES = `
It reads common and combined logs, those of Squid, Caddy and Weir, and pcap and pcapng captures.
The exit status is 1 if nothing in them is readable. Without --rules or -c, nothing is refused.
Without -c, windows are in UTC and both directions count.

Examples:
  weir replay /var/log/nginx/access.log*                     which limits to choose
  weir replay --rules rules.txt --dst files.example --uid query:user access.log
  weir replay -c master.conf --against new-rules.txt --html change.html weir.log*
  weir replay --clients 10.1.0.0/16 --profile lan.pcap       what the traffic was`;

export function replayCommand(): Command {
  return new Command('replay')
    .description('try rules on past traffic, and find limits that suit it')
    .argument('[inputs...]', 'files, gzipped or not; - or none for standard input')
    .option('--rules <file>', 'the rules file')
    .option('--against <file>', 'other rules, to show what a change to them would do')
    .option('-c, --config <file>', "a master's config, for its time zone, count and rules")
    .option(
      '--uid <source>',
      'ip (the default), ip/64, basic, login, query:NAME, header:NAME or cookie:NAME',
      asArgument(parseLogUid),
    )
    .option('--dst <name>', 'the host for lines that have none', asArgument(parseDefaultHost))
    .option('--no-paths', 'match the host alone, as a front end does without dst=host+path')
    .option(
      '--clients <cidr,…>',
      "the users' addresses in a capture (default: whoever opens a connection)",
      asArgument(parseClients),
    )
    .option('--profile', "also describe each user's traffic in a capture")
    .addOption(
      new Option('--profile-window <time>', "the length of the profile's windows (default: 15m)")
        .argParser(asArgument(parseWindowMs))
        .implies({ profile: true }),
    )
    .option('--json', 'as one JSON object')
    .addOption(new Option('--csv', 'as CSV, one row for each user').conflicts('json'))
    .option('--html <file>', 'also write a page with charts')
    .addHelpText('after', EXAMPLES)
    .action(run);
}

function parseDefaultHost(text: string): string {
  if (/^[^\s*/]+(\/[^\s*]*)?$/.test(text) && !text.includes('://')) return resolveDst(text);
  throw new Failure('expected a host, such as files.example');
}

function parseWindowMs(text: string): number {
  const ms = parseTimeMs(text);
  if (ms > 0 && ms % 1000 === 0) return ms;
  throw new Failure('expected whole seconds, such as 10s, 5m or 1h');
}

async function run(inputs: string[], options: ReplayOptions, command: Command): Promise<void> {
  keepHeapTight();
  if (inputs.length === 0 && process.stdin.isTTY) {
    command.error('error: name the files to read, or pipe one in', { exitCode: 2 });
  }
  if (options.html !== undefined) checkPageFile(options.html);
  const master = options.config
    ? (await import('../../shared/config/master.js')).loadMasterConfig(options.config).config
    : undefined;
  const files = [options.rules ?? master?.rulesFile ?? ''];
  if (options.against) files.push(options.against);
  const ruleSets = files.map((file) =>
    runAtOnce(parseRules(file ? readTextFile(file) : NO_RULES, file, master?.wildcardScope)),
  );
  const timezone = master?.timezone ?? 'UTC';
  const replay = new Replay(ruleSets, { timezone, count: master?.count ?? 'both' });
  const unreadable = new Unreadable();
  const captureOptions = { ...options, profileWindowMs: options.profileWindow, timezone };
  let captures: Captures | undefined;
  let logs: Logs | undefined;
  const readerOf = async (firstBytes: Buffer): Promise<Reader> => {
    if (isCapture(firstBytes)) {
      const { Captures } = await import('../replay/capture/index.js');
      return (captures ??= new Captures(captureOptions, replay.add, unreadable)).reader();
    }
    const { Logs } = await import('../replay/logs/logs.js');
    return (logs ??= new Logs(options, replay.add, unreadable)).reader(firstBytes);
  };
  await readInputs(inputs.length > 0 ? inputs : [STANDARD_INPUT], readerOf, unreadable);
  logs?.end();
  captures?.end();
  const patterns = ruleSets.flatMap(patternsOf);
  captures?.checkPatterns(patterns);
  const profile = captures?.profile;
  if (!captures && (options.profile || options.clients))
    unreadable.warn('--clients and --profile apply only to captures, and no input is one');

  const { counted = 0, free = 0, withoutHost = 0 } = logs?.lines ?? {};
  if (withoutHost > 0 && patterns.length > 0) {
    unreadable.warn(
      `no host in ${withoutHost} of ${counted} lines, so the rules for a site miss them; name it with --dst`,
    );
  }
  if (captures && options.dst && counted === 0)
    unreadable.warn(
      "--dst applies only to logs; a flow without a name counts under the server's address",
    );
  if (master?.accountsRequired) unreadable.warn('only the rules are replayed, and no account');
  const remarks = unreadable.describe();
  if (free > 0)
    remarks.push(`lines of requests that were refused or had no quota: ${free}, not counted`);
  if (replay.users.size + free === 0 && unreadable.causes.length > 0) {
    throw new Failure([...remarks, 'nothing in the input is readable'].map(printable).join('\n'));
  }

  const report = new Report(replay, files);
  const { causes, warnings } = unreadable;
  const more = {
    lines: { counted, free },
    unreadable: causes,
    warnings,
    profile: options.json && profile?.json(),
  };
  if (options.json) await printAll(jsonOf(report, more));
  else if (options.csv) await printAll(profile?.csv() ?? csvOf(report));
  else for (const table of [tableOf(report), profile?.table() ?? []]) await printAll(table);
  for (const remark of remarks) warn(remark);
  if (options.html === undefined) return;
  const { htmlOf } = await import('../replay/output/html.js');
  writePage(options.html, htmlOf(report, remarks, profile?.html()));
}

/** Whoever forgets the file after `--html` names their first log with it. */
function checkPageFile(file: string): void {
  try {
    const stats = statSync(file, { throwIfNoEntry: false });
    if (stats?.isDirectory()) throw new Error('it is a directory');
    if (stats?.isFile() && stats.size > 0 && !/\.html?$/i.test(file)) {
      throw new Error('it exists, and its name does not end in .html');
    }
    accessSync(stats ? file : dirname(file), constants.W_OK);
  } catch (error) {
    throw new Failure(`will not write the page to ${file}: ${messageOf(error)}`);
  }
}

function writePage(file: string, html: string): void {
  try {
    writeFileSync(file, html);
  } catch (error) {
    throw new Failure(`cannot write ${file}: ${messageOf(error)}`);
  }
}
