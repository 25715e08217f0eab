import { Option, type Command } from 'commander';
import { isClearing } from '../../../shared/accounts/clearing.js';
import { suggestion } from '../../../shared/text/words.js';

/** Each option is named after the API's field, and its text is sent as typed for the master to check. */
export type FieldOptions = readonly (readonly [flags: string, meaning: string])[];

export const SETTING_OPTIONS: FieldOptions = [
  ['--total <size>', 'the limit for the whole term, such as 100g, or unlimited'],
  ['--month <size>', 'the limit for each month or cycle'],
  ['--day <size>', 'the limit for each day'],
  ['--quarter <size>', 'the limit for each quarter-hour'],
  ['--reset-day <day>', 'the day on which the month starts, from 1 to 31'],
  ['--cycle-days <days>', "cycles of so many days from the term's start, in place of months"],
  ['--starts-on-use', 'start the term with the first byte'],
  ['--zone <zone>', "the speed class, in place of the rules'"],
  ['--exhausted <zone>', 'the zone to slow to once spent, instead of refusing'],
  ['--note <text>', 'a note of your own'],
];

export function withFieldOptions(command: Command, fields: FieldOptions): Command {
  const append = (text: string, earlier?: string): string =>
    earlier ? `${earlier},${text}` : text;
  for (const [flags, meaning] of fields) {
    if (flags.startsWith('--uids ')) command.option(flags, meaning, append);
    else command.option(flags, meaning);
  }
  return command.addHelpText('after', '\nThe value null clears a limit or a setting.');
}

export function withUnset(command: Command, meaning: string): Command {
  const collect = (text: string, earlier: string[] = []): string[] => [
    ...earlier,
    ...text.split(','),
  ];
  return command.option('--unset <fields>', meaning, collect);
}

/** The result has the fields that were given, and a null for each that `--unset` names. */
export function fieldsOf(command: Command, fields: FieldOptions): Record<string, unknown> {
  const given = command.opts<Record<string, unknown> & { unset?: string[] }>();
  const values: Record<string, unknown> = {};
  for (const option of fields.map(([flags]) => new Option(flags))) {
    const [name, value] = [option.name().replaceAll('-', '_'), given[option.attributeName()]];
    values[name] = isClearing(name, value) ? null : value;
  }
  for (const typed of given.unset ?? []) {
    const name = typed.trim().replaceAll('-', '_');
    if (!Object.hasOwn(values, name)) {
      const hint = suggestion(name, Object.keys(values));
      command.error(`error: --unset knows no field "${typed}"; ${hint}`, { exitCode: 2 });
    }
    if (values[name]) command.error(`error: ${name} is both set and unset`, { exitCode: 2 });
    values[name] = null;
  }
  return values;
}
