import { Command } from 'commander';
import type { PlanAnswer, PlanResult } from '../../../master/admin/answers.js';
import { counted } from '../../../shared/text/words.js';
import { AdminClient, withAdminOptions, type Query } from '../../admin-client.js';
import { printJsonArray, printTable } from '../../output.js';
import { changeCommand, removalCommand, routeOf, sendChange } from './changes.js';
import { describeLimits, describeSettings } from './describe.js';
import {
  fieldsOf,
  SETTING_OPTIONS,
  withFieldOptions,
  withUnset,
  type FieldOptions,
} from './options.js';

const PLAN_OPTIONS: FieldOptions = [
  ['--length <length>', 'the length of each new term, such as 30d'],
  ['--expires-at <length>', 'the same as --length'],
  ...SETTING_OPTIONS,
];

export function planCommand(): Command {
  return new Command('plan')
    .description('manage plans: limits and settings that many accounts share')
    .addHelpText(
      'after',
      '\nExample:\n  weir plan set -c master.conf basic --total 100g --length 30d',
    )
    .addCommand(setCommand())
    .addCommand(listCommand())
    .addCommand(removalCommand('plan').description('remove a plan that no account has'));
}

function termsOf(plan: PlanAnswer): string {
  const length = plan.length && `for ${plan.length}${plan.starts_on_use ? ' from first use' : ''}`;
  const parts = [...describeLimits(plan), ...(length ? [length] : []), ...describeSettings(plan)];
  return parts.join(', ') || 'no limits';
}

function setCommand(): Command {
  const command = withFieldOptions(changeCommand('set', '--reason'), PLAN_OPTIONS);
  return withUnset(command, "fields to clear, such as 'day,zone'")
    .description('make a plan, or change the fields that are given for all its accounts')
    .argument('<name>', "the plan's name")
    .action((name: string) => {
      const body = fieldsOf(command, PLAN_OPTIONS);
      return sendChange(
        command,
        'PATCH',
        routeOf(command, 'plans', name),
        body,
        ({ plan }: PlanResult) => [
          `${plan.name}: ${termsOf(plan)} (${counted(plan.accounts, 'account')})`,
        ],
      );
    });
}

function listCommand(): Command {
  const cellsOf = (plan: PlanAnswer): string[] => [
    plan.name,
    String(plan.accounts),
    termsOf(plan),
    plan.note,
  ];
  return withAdminOptions(new Command('list'))
    .description('list the plans')
    .option('--json', 'as a JSON array')
    .action(({ json }: Query, command: Command) => {
      const pages = AdminClient.from(command).pages<PlanAnswer>('plans', {});
      if (json) return printJsonArray(pages);
      return printTable(pages, ['NAME', 'ACCOUNTS', 'GIVES', 'NOTE'], cellsOf, 'No plans so far.');
    });
}
