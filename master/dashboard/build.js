// This script bundles the dashboard into the files that master/admin/dashboard.ts serves.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'esbuild';

const BUNDLED_LIBRARIES = ['preact', 'uplot'];

const root = join(import.meta.dirname, '..', '..');
const licenceOf = (name) => readFileSync(join(root, 'node_modules', name, 'LICENSE'), 'utf8');

await build({
  absWorkingDir: import.meta.dirname,
  entryPoints: {
    app: 'main.tsx',
    style: 'styles/index.css',
    index: 'index.html',
    icon: 'icon.svg',
  },
  outdir: join(root, 'dist', 'master', 'dashboard'),
  loader: { '.html': 'copy', '.svg': 'copy' },
  bundle: true,
  minify: true,
  format: 'esm',
  target: 'es2023',
  footer: { js: BUNDLED_LIBRARIES.map((name) => `/*! ${name}\n${licenceOf(name)}*/`).join('\n') },
});
