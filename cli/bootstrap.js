// This script installs what a fresh clone lacks, and then builds. It is plain JavaScript because it
// runs before the compiler is there.
import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';

const root = join(import.meta.dirname, '..');

/** A package is made without running Weir, and so without SQLite. */
const willRun = process.env.npm_lifecycle_event !== 'prepare';

/** `npm install -g URL` and `npm pack --dry-run` pass on settings that are not meant for our own. */
const FOREIGN_SETTING = /^npm_config_(global|location|prefix|dry_run|allow_scripts)$/;

function npm(...args) {
  const env = Object.fromEntries(
    Object.entries(process.env).filter(([name]) => !FOREIGN_SETTING.test(name)),
  );
  // Standard output may be a script's, as in `tarball=$(npm pack)`.
  const { status } = spawnSync('npm', args, { cwd: root, env, stdio: ['ignore', 2, 2] });
  if (status !== 0) process.exit(status ?? 1);
}

function isInstalled(name) {
  return existsSync(join(root, 'node_modules', name, 'package.json'));
}

/** SQLite fails to load after an install without scripts, or under another major Node version. */
function sqliteLoads() {
  const probe = "new (require('better-sqlite3'))(':memory:')";
  return spawnSync(process.execPath, ['--eval', probe], { cwd: root }).status === 0;
}

/** In a global install from git, npm links to its temporary clone, and then deletes the clone. */
function isDoomedGlobalInstall({ env } = process) {
  const global = env.npm_config_global === 'true' || env.npm_config_location === 'global';
  return global && env._PACOTE_NO_PREPARE_ && env.npm_config_install_links !== 'true';
}

if (isDoomedGlobalInstall()) {
  console.error('From a git URL, npm needs one more option: npm install -g --install-links URL');
  process.exit(1);
}
const { dependencies, devDependencies } = JSON.parse(readFileSync(join(root, 'package.json')));
if (!Object.keys({ ...dependencies, ...devDependencies }).every(isInstalled)) {
  console.error('Installing dependencies.');
  // "npm ci" would throw away the SQLite that "npm ci --omit=dev" has just compiled.
  const command = existsSync(join(root, 'node_modules')) ? ['install', '--no-save'] : ['ci'];
  npm(...command, '--include=dev', '--ignore-scripts', '--no-audit', '--no-fund');
}
if (willRun && !sqliteLoads()) {
  console.error('Installing SQLite. If it has to be compiled, that takes about two minutes.');
  npm('rebuild', 'better-sqlite3', '--ignore-scripts=false');
}
await import('./build.js');
