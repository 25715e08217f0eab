import { execFileSync, spawnSync } from 'node:child_process';
import { symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { scratch } from './scratch.js';
import { ROOT } from './tree.js';

export const RELEASE_0_2_0 = '8dab3da';

export function hasCommit(commit: string) {
  return spawnSync('git', ['cat-file', '-e', `${commit}^{commit}`], { cwd: ROOT }).status === 0;
}

/** Builds an earlier release from git, with today's libraries, and gives its `weir` script. */
export function buildRelease(commit: string) {
  const cwd = scratch();
  const input = execFileSync('git', ['archive', commit], { cwd: ROOT, maxBuffer: 2 ** 28 });
  execFileSync('tar', ['-x'], { cwd, input });
  symlinkSync(join(ROOT, 'node_modules'), join(cwd, 'node_modules'));
  execFileSync(process.execPath, ['cli/build.js'], { cwd, stdio: 'pipe' });
  return join(cwd, 'dist/cli/weir.js');
}
