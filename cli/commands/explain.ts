import { createInterface } from 'node:readline';
import { Readable } from 'node:stream';
import { Command } from 'commander';
import { explain, type Explanation, type ShownLimits } from '../../rules/explain.js';
import { parseRules } from '../../rules/parse.js';
import type { RuleSet } from '../../rules/rule-set.js';
import { formatBytes } from '../../shared/bytes.js';
import { WINDOWS } from '../../shared/calendar.js';
import { loadMasterConfig } from '../../shared/config/master.js';
import { Failure } from '../../shared/failure.js';
import { runAtOnce } from '../../shared/steps.js';
import { Problems } from '../../shared/text/problems.js';
import { decodeStream, readTextFile } from '../../shared/text/read.js';
import { asToken } from '../../shared/text/tokenizer.js';
import { NO_ZONE } from '../../shared/zone.js';
import { print, printableJson, printable } from '../output.js';

interface ExplainOptions {
  readonly rules?: string;
  readonly config?: string;
  readonly json?: boolean;
}

type Format = (explanation: Explanation) => string;

const EXAMPLES = `
Without UID and DST, it reads one pair a line from standard input, with a tab between.
It reads only the rules. To include the user's account, use weir why.

Examples:
  weir explain --rules rules.txt ann files.example
  weir explain --rules rules.txt -1 files.example/big/x.iso    a request without a user
  printf 'ann\\ta.example\\nbob\\tb.example\\n' | weir explain -c master.conf --json`;

export function explainCommand(): Command {
  return new Command('explain')
    .description('show how the rules decide a request, and the lines behind it')
    .argument('[uid]', 'the user, or -1 for none')
    .argument('[dst]', 'a host, optionally followed by a path')
    .option('--rules <file>', 'the rules file')
    .option('-c, --config <file>', "a master's config, for its rules file and its wildcard_scope")
    .option('--json', 'print one line of JSON a request')
    .addHelpText('after', EXAMPLES)
    .action(run);
}

async function run(
  uid: string | undefined,
  dst: string | undefined,
  options: ExplainOptions,
  command: Command,
): Promise<void> {
  if (uid !== undefined && dst === undefined) {
    command.error('error: give both a UID and a DST, or neither', { exitCode: 2 });
  }
  const master = options.config ? loadMasterConfig(options.config).config : undefined;
  const file = options.rules ?? master?.rulesFile;
  if (!file) command.error('error: name the rules with --rules or -c', { exitCode: 2 });
  const ruleSet = runAtOnce(parseRules(readTextFile(file), file, master?.wildcardScope));
  const format: Format = options.json ? printableJson : describe;
  if (uid === undefined || dst === undefined) await explainInput(ruleSet, format);
  else await print(`${format(explain(ruleSet, uid, dst))}\n`);
}

/** Each line is answered as it comes, so that a script can keep the command open. */
async function explainInput(ruleSet: RuleSet, format: Format): Promise<void> {
  const errors = new Problems('standard input');
  let line = 0;
  const input = Readable.from(decodeStream(process.stdin));
  for await (const text of createInterface({ input, crlfDelay: Infinity })) {
    line++;
    if (text.trim() === '') continue;
    try {
      const [uid = '', dst, ...more] = text.replace(/^\ufeff/, '').split('\t');
      if (/[\0\ufffd]/.test(text)) throw new Failure('this line is not valid UTF-8');
      if (dst === undefined || more.length > 0)
        throw new Failure('expected a UID, one tab and a DST');
      await print(`${format(explain(ruleSet, uid, dst.trim()))}\n`);
    } catch (error) {
      if (!(error instanceof Failure)) throw error;
      errors.add({ line, column: 1 }, error.message);
    }
  }
  errors.throwIfAny();
}

function describe({ uid, dst, decision, zone, weight, units, rules }: Explanation): string {
  return [
    `${asToken(uid)} ${asToken(dst)}: ${decision}${zone === NO_ZONE ? '' : `, zone ${zone}`}`,
    ...(weight === undefined ? [] : [`  ${describeWeight(weight)}`]),
    ...units.flatMap(({ unit, user, total }) => [
      `  unit ${asToken(unit)}`,
      `    this user: ${describeLimits(user)}`,
      `    all users: ${describeLimits(total)}`,
    ]),
    ...rules.map(({ line, text }) => `  line ${line}: ${text}`),
  ]
    .map(printable)
    .join('\n');
}

export function describeWeight(weight: number): string {
  return `weight ${weight}: an account is charged ${weight === 0 ? 'nothing' : `${weight} times the bytes`}`;
}

function describeLimits(limits: ShownLimits): string {
  const parts = WINDOWS.flatMap((window) => {
    const bytes = limits[window];
    return bytes === null ? [] : `${formatBytes(bytes)} a ${window}`;
  });
  return parts.join(', ') || 'no limit';
}
