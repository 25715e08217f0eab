import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { DEMO_RULES } from '../../../cli/demo/files.js';
import { lintRules } from '../../../rules/lint.js';
import { runAtOnce } from '../../../shared/steps.js';
import { ruleSetOf } from '../../support/text-files.js';
import { ROOT } from '../../support/tree.js';

const DEFAULT_RULE = /^\* +\* +(DENY|ALLOW|CHECK|HOSTING|MIXED)\b/m;

/** A rules file itself, or the rules files among a page's blocks of code. */
function examplesIn(file: string) {
  const text = readFileSync(join(ROOT, file), 'utf8');
  const blocks = Array.from(text.matchAll(/^```(\w*)\n([^]*?)^```/gm))
    .filter(([, language]) => language === '')
    .map(([, , code]) => code);
  return (file.endsWith('.md') ? blocks : [text]).filter((code) => DEFAULT_RULE.test(code));
}

const docs = readdirSync(join(ROOT, 'docs'), { recursive: true, encoding: 'utf8' });
const files = ['README.md', ...docs.map((name) => `docs/${name}`)];
const examples = files
  .filter((file) => /\.md$|rules\.txt$/.test(file))
  .flatMap((file) => examplesIn(file).map((rules) => [file, rules]));

test.each([...examples, ['the demo', DEMO_RULES]])(
  'the rules in %s earn no warning',
  (_, rules) => {
    expect(runAtOnce(lintRules(ruleSetOf(rules)))).toEqual([]);
  },
);

test("the README's example is among those checked", () => {
  expect(examples.map(([file]) => file)).toContain('README.md');
});
