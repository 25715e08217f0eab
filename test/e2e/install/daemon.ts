import { expect, onTestFinished } from 'vitest';
import { TEST_CLOCK_ENV } from '../../support/date.js';
import { Child } from '../../support/process.js';
import { until } from '../../support/wait.js';

/** Runs a daemon by an executable, as a shell would, until the test ends. */
export async function startDaemon(weir: string, command: string, config: string, port: number) {
  const child = new Child(weir, [command, config], { cwd: '/', env: TEST_CLOCK_ENV });
  onTestFinished(async () => void (await child.kill()));
  const healthy = async () => (await fetch(`http://127.0.0.1:${port}/healthz`)).ok;
  await until(`${config} to start`, async () => !child.running || healthy(), 60_000);
  expect(child.running, child.output).toBe(true);
  return child;
}

/** Gives a daemon's warnings and errors, except those of a link that is slow on a busy machine. */
export function complaintsIn(output: string) {
  const slowLink = /cannot link to this server|no link with|counts as lost/;
  return output.split('\n').filter((line) => /warn|error/i.test(line) && !slowLink.test(line));
}
