import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { AGENT_DIRECTIVES, loadAgentConfig } from '../../../shared/config/agent.js';
import type { DirectiveTable } from '../../../shared/config/directives.js';
import { loadMasterConfig, MASTER_DIRECTIVES } from '../../../shared/config/master.js';
import { generate, GENERATED_PAGES } from '../../docs/pages.js';
import { folderWith } from '../../support/text-files.js';
import { docsPage, ROOT } from '../../support/tree.js';

test.each(GENERATED_PAGES)('%s is up to date; if not, run "npm run docs"', async (page) => {
  expect(docsPage(page)).toBe(await generate(page));
});

describe.each([
  ['master', MASTER_DIRECTIVES as DirectiveTable, loadMasterConfig],
  ['agent', AGENT_DIRECTIVES as DirectiveTable, loadAgentConfig],
])('the directives of the %s', (_, table, load) => {
  test('have the defaults that the manual gives', () => {
    const path = join(folderWith({}), 'weir.conf');
    const read = (text: string) => {
      writeFileSync(path, text);
      return load(path).config;
    };
    // This directive is an error without the other.
    const base = 'portal_address' in table ? 'portal_port 9007\n' : '';
    // What a config leaves undefined gets its default where it is used.
    const defined = Object.entries(read(base)).filter(([, value]) => value !== undefined);
    for (const [name, row] of Object.entries(table)) {
      if (row.default === undefined) continue;
      expect(read(`${base}${name} ${row.default}`), name).toMatchObject(
        Object.fromEntries(defined),
      );
    }
  });

  test('have no option that the reference does not explain', () => {
    const pages = readdirSync(join(ROOT, 'docs')).filter((name) => name.endsWith('.md'));
    const reference = pages.map(docsPage).join('\n');
    const options = Object.values(table).flatMap((row) => Object.keys(row.options ?? {}));
    const explained = (option: string) => RegExp(`\\b${option}=|^- \`${option}\``, 'm');
    expect(options.filter((option) => !explained(option).test(reference))).toEqual([]);
  });
});
