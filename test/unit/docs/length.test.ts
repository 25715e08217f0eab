import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT } from '../../support/tree.js';

const DOCS = join(ROOT, 'docs');
const wordsIn = (page: string) => readFileSync(join(DOCS, page), 'utf8').match(/\S+/g)?.length ?? 0;

test('the guides and the reference have at most 27,000 words together', () => {
  const pages = readdirSync(DOCS, { recursive: true, encoding: 'utf8' }).filter(
    (name) => name.endsWith('.md') && !name.startsWith('contributing/'),
  );
  expect(pages).toContain('guides/nginx.md');
  expect(pages.reduce((sum, page) => sum + wordsIn(page), 0)).toBeLessThanOrEqual(27_000);
});
