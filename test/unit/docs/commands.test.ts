import { join } from 'node:path';
import type { Command } from 'commander';
import { expect, test } from 'vitest';
import { createProgram } from '../../../cli/program.js';
import { ROOT } from '../../support/tree.js';
import { sectionsOf } from './markdown.js';

const sections = sectionsOf(join(ROOT, 'docs/commands.md'));

/** Each command and subcommand, under the heading that it should have. */
function commandsOf(parent: Command, prefix: string): [string, Command][] {
  return parent.commands.flatMap((command) => {
    const name = `${prefix} ${command.name()}`;
    const args = command.registeredArguments.map((one) =>
      (one.required ? one.name() : `[${one.name()}]`).toUpperCase(),
    );
    return [[`\`${[name, ...args].join(' ')}\``, command], ...commandsOf(command, name)];
  });
}
const commands = commandsOf(await createProgram(), 'weir');

const textUnder = (wanted: string) => sections.find(({ heading }) => heading === wanted)!.text;

const anchorOf = (heading: string) =>
  heading
    .toLowerCase()
    .replace(/[^\w -]/g, '')
    .replaceAll(' ', '-');

/** A section takes in the sections whose options it links to. */
function withSharedOptions(heading: string): string {
  const own = textUnder(heading);
  const links = own.matchAll(/\[(?:options of |finding the master)[^\]]*\]\(#([\w-]+)\)/gi);
  const shared = [...links].map(([, anchor]) =>
    sections.find((one) => anchorOf(one.heading) === anchor)!,
  );
  return own + shared.map((one) => withSharedOptions(one.heading)).join('');
}

function optionRows(heading: string) {
  const rows = withSharedOptions(heading).matchAll(/^\| `(-[^`]+)` +\|(.*)/gm);
  return new Map([...rows].map(([, flags, meaning]) => [flags, meaning]));
}

test('the reference has every command, with its arguments, and no other', () => {
  const headings = sections.map(({ heading }) => heading).filter((one) => one.startsWith('`'));
  expect(headings.sort()).toEqual(commands.map(([heading]) => heading).sort());
});

test.each(commands)('%s has its options, their choices and their defaults', (heading, command) => {
  const rows = optionRows(heading);
  const written = command.options.map(({ flags }) =>
    flags.replace(/[<[].*/, (value) => value.replace(/[<>]/g, '').toUpperCase()),
  );
  expect([...rows.keys()].sort()).toEqual(written.toSorted());
  command.options.forEach((option, place) => {
    const { argChoices = [], mandatory } = option;
    const usual = option.defaultValueDescription ?? option.defaultValue;
    const meaning = rows.get(written[place])!;
    expect(meaning.includes('Required.'), written[place]).toBe(mandatory);
    for (const choice of argChoices) expect(meaning).toContain(`\`${choice}\``);
    // The default configs are given once for all of "weir config".
    if (usual === undefined || String(usual).startsWith('/etc/')) return;
    expect(meaning).toMatch(RegExp(`default \`?${usual}|${usual}\` \\(the default`));
  });
});
