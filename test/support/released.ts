import { execFileSync, spawnSync } from 'node:child_process';
import { symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { buildSync } from 'esbuild';
import { test } from 'vitest';
import { scratch } from './scratch.js';
import { ROOT } from './tree.js';

const RELEASE_0_2_0 = '8dab3da';
const TIMEOUT_MS = 600_000;

/**
 * The test gets the `weir` script of 0.2.0. A copy without that commit skips it, also under CI=true,
 * and then has only the recordings of test/e2e/earlier-releases.test.ts.
 */
export function testWithRelease(title: string, body: (script: string) => Promise<void>) {
  test(title, { timeout: TIMEOUT_MS }, (context) => {
    const probe = spawnSync('git', ['cat-file', '-e', `${RELEASE_0_2_0}^{commit}`], { cwd: ROOT });
    if (probe.status === 0) return body(buildRelease(RELEASE_0_2_0));
    const reason = `this copy lacks commit ${RELEASE_0_2_0}, which is release 0.2.0; try: git fetch --unshallow`;
    process.stderr.write(`SKIPPED "${title}": ${reason}\n`);
    context.skip(reason);
  });
}

/** Builds an earlier release from git, with today's libraries and without its dashboard. */
function buildRelease(commit: string) {
  const cwd = scratch();
  const input = execFileSync('git', ['archive', commit], { cwd: ROOT, maxBuffer: 2 ** 28 });
  execFileSync('tar', ['-x'], { cwd, input });
  symlinkSync(join(ROOT, 'node_modules'), join(cwd, 'node_modules'));
  buildSync({
    absWorkingDir: cwd,
    entryPoints: ['cli', 'local', 'master', 'rules', 'shared'].map((name) => `${name}/**/*.ts`),
    outdir: 'dist',
    target: 'node20',
  });
  return join(cwd, 'dist/cli/weir.js');
}
