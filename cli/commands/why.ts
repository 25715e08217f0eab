import { Command } from 'commander';
import type { LiveExplanation, UserReport } from '../../master/admin/answers.js';
import { WITHOUT_MASTER } from '../../master/admin/counters/sentences.js';
import { Failure } from '../../shared/failure.js';
import { asToken } from '../../shared/text/tokenizer.js';
import { NO_ZONE } from '../../shared/zone.js';
import { AdminClient, Unreachable, withAdminOptions } from '../admin-client.js';
import { print, printJsonLine, printLines, tableWriter } from '../output.js';
import { describeAccount } from './accounts/describe.js';
import { describeWeight } from './explain.js';
import { COUNTER_HEAD, counterCells } from './usage.js';

type Answer = LiveExplanation | UserReport;

const EXAMPLES = `
The exit status is 0 for any verdict, and 1 if no server answers.

Examples:
  weir why -c master.conf ann
  weir why -c master.conf ann files.example`;

export function whyCommand(): Command {
  return withAdminOptions(new Command('why'))
    .description("say whether a user's requests go through now, and every reason why not")
    .argument('<uid>', 'the user, or -1 for none')
    .argument('[dst]', 'a host, optionally followed by a path (default: the sites they have used)')
    .option('--json', 'as JSON')
    .addHelpText('after', EXAMPLES)
    .action(run);
}

async function run(
  uid: string,
  given: string | undefined,
  { json }: { json?: boolean },
  command: Command,
): Promise<void> {
  const dst = given?.replace(/^https?:\/\//i, '');
  const answer = await AdminClient.from(command)
    .get<Answer>(dst === undefined ? 'user' : 'explain', { uid, dst })
    .catch((error: unknown) => {
      if (!(error instanceof Unreachable)) throw error;
      throw new Failure(
        `${error.message}\nIf the agents cannot reach it either, and no replica has taken over, ` +
          `the master is lost. ${WITHOUT_MASTER}\n` +
          'To ask a replica, give its --url and --token-file. For the rules alone, use weir explain.',
      );
    });
  if (json) return printJsonLine(answer);
  await printLines([heading(answer), ...answer.reasons.map((reason) => `  ${reason}`)]);
  if (answer.account) {
    const [state, ...fields] = describeAccount({ ...answer.account, link: null });
    const weight =
      'weight' in answer && answer.weight !== undefined
        ? [`  ${describeWeight(answer.weight)}`]
        : [];
    await printLines(['', `account ${state}`, ...fields, ...weight]);
  }
  // A total without a limit has no bearing on the verdict.
  const counters = answer.counters.filter(({ uid, limits }) => uid !== null || limits.length > 0);
  if (counters.length > 0)
    await print(`\n${tableWriter()([COUNTER_HEAD, ...counters.map(counterCells)])}`);
  await printLines([...ruleLines(answer), ...scopeLines(answer)]);
}

function heading(answer: Answer): string {
  // A server of 0.2.0 gives no summary.
  const summary = (answer.summary ?? answer.state).toLowerCase();
  if (!('dst' in answer)) return `${asToken(answer.uid)}: ${summary}`;
  const zone = answer.zone === NO_ZONE ? '' : ` (zone ${answer.zone})`;
  return `${asToken(answer.uid)} ${asToken(answer.dst)}: ${summary}${zone}`;
}

function ruleLines({ rules, denials, counters }: Answer): string[] {
  const all = [...rules, ...denials, ...counters.flatMap((counter) => counter.rules)];
  const lines = all
    .sort((a, b) => a.line - b.line)
    .map(({ line, text }) => `line ${line}: ${text}`);
  return lines.length > 0 ? ['', ...new Set(lines)] : [];
}

function scopeLines(answer: Answer): string[] {
  if ('dst' in answer) return [];
  const unused = answer.counters.every(({ uid, month }) => uid === null || month.used === 0);
  return [
    '',
    ...(unused && !answer.account
      ? ['Nothing is counted for this UID now. If you expected traffic, check its spelling.']
      : []),
    ...(answer.more ? ['This user has more units or rules than are shown.'] : []),
    'This covers the units above. For any other site, add its name after the UID.',
  ];
}
