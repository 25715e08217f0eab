// `npm run docs` runs this file.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT } from '../support/tree.js';
import { generate, GENERATED_PAGES } from './pages.js';

for (const page of GENERATED_PAGES) writeFileSync(join(ROOT, 'docs', page), await generate(page));
