// This script does nothing if dist/ is up to date, so every script that needs dist/ may run it.
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';

const root = join(import.meta.dirname, '..');
const dist = join(root, 'dist');
/** The stamp's modification time is when the last complete build began. */
const stamp = join(dist, '.built');

const readJson = (name) => JSON.parse(fs.readFileSync(join(root, name)));

function withContents(folder) {
  const inside = fs.readdirSync(join(root, folder), { recursive: true });
  return [folder, ...inside.map((name) => join(folder, name))];
}

function isCurrent() {
  const built = fs.statSync(stamp, { throwIfNoEntry: false });
  if (!built) return false;
  const sources = readJson('tsconfig.json').include.flatMap(withContents);
  // Unlike mtime, ctime moves when an older file is put back. A folder's ctime shows removals.
  return [...sources, 'tsconfig.json', 'package.json', 'package-lock.json'].every(
    (path) => fs.lstatSync(join(root, path)).ctimeMs < built.mtimeMs,
  );
}

function node(script, ...args) {
  const options = { cwd: root, stdio: ['ignore', 2, 2] };
  const { status } = spawnSync(process.execPath, [script, ...args], options);
  if (status !== 0) process.exit(status ?? 1);
}

if (!isCurrent()) {
  const pending = `${stamp}-${process.pid}`;
  fs.mkdirSync(dist, { recursive: true });
  fs.writeFileSync(pending, '');
  process.on('exit', () => fs.rmSync(pending, { force: true }));
  console.error('Building.');
  node('node_modules/typescript/bin/tsc', '--noCheck');
  node('master/dashboard/build.js');
  fs.chmodSync(join(root, readJson('package.json').bin.weir), 0o755);
  fs.renameSync(pending, stamp);
}
