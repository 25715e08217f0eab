// Parts of the manual are made from the code. Each stands between `<!--NAME-->` and `<!--end-->`.
import { join } from 'node:path';
import type { Command } from 'commander';
import { format, resolveConfig } from 'prettier';
import { createProgram } from '../../cli/program.js';
import { AGENT_DIRECTIVES } from '../../shared/config/agent.js';
import { DAEMON_DIRECTIVES } from '../../shared/config/daemon.js';
import type { Directive, DirectiveTable } from '../../shared/config/directives.js';
import { MASTER_DIRECTIVES } from '../../shared/config/master.js';
import { docsPage, ROOT } from '../support/tree.js';

function directiveLine(name: string, row: Directive) {
  const options = Object.keys(row.options ?? {}).map((option) => `\`${option}\``);
  const notes = [row.default && `default \`${row.default}\``, row.repeats && 'repeatable'];
  return [
    `- \`${name} ${row.syntax ?? Object.keys(row.values).join(' ')}\``,
    row.inherited ? '†' : '',
    ...notes.filter(Boolean).map((note) => ` (${note})`),
    `: ${row.about}`,
    // The options of a zone have a section of their own.
    options.length > 0 && name !== 'zone' ? ` Options: ${options.join(', ')}.` : '',
  ].join('');
}

function directiveLines(table: DirectiveTable, without: DirectiveTable = {}) {
  return Object.entries(table)
    .filter(([name]) => !(name in without))
    .map(([name, row]) => directiveLine(name, row));
}

function commandLines(parent: Command, prefix = ''): string[] {
  return parent.commands.flatMap((command) => {
    const name = prefix + command.name();
    if (command.commands.length > 0) return commandLines(command, `${name} `);
    const args = command.registeredArguments.map((argument) => {
      const word = argument.name().toUpperCase() + (argument.variadic ? '…' : '');
      return argument.required ? word : `[${word}]`;
    });
    return `- \`${[name, ...args].join(' ')}\`: ${command.description()}.`;
  });
}

const PARTS: Record<string, Record<string, () => Promise<string[]> | string[]>> = {
  'commands.md': { commands: async () => commandLines(await createProgram()) },
  'configuration.md': {
    daemon: () => directiveLines(DAEMON_DIRECTIVES),
    master: () => directiveLines(MASTER_DIRECTIVES, DAEMON_DIRECTIVES),
    agent: () => directiveLines(AGENT_DIRECTIVES, DAEMON_DIRECTIVES),
  },
};

export const GENERATED_PAGES = Object.keys(PARTS);

/** The result is the page as it is on disk, with each generated part made again. */
export async function generate(page: string) {
  let text = docsPage(page);
  for (const [name, linesOf] of Object.entries(PARTS[page])) {
    const part = RegExp(`<!--${name}-->[^]*?<!--end-->`);
    if (!part.test(text)) throw new Error(`docs/${page} lacks <!--${name}--> or its <!--end-->`);
    const lines = (await linesOf()).join('\n');
    text = text.replace(part, () => `<!--${name}-->\n\n${lines}\n\n<!--end-->`);
  }
  const filepath = join(ROOT, 'docs', page);
  return format(text, { ...(await resolveConfig(filepath)), filepath });
}
