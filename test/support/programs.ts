import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { describe, test } from 'vitest';

/** The path of an outside program, or undefined when it is not installed. */
export function findProgram(name: string) {
  const folders = [...(process.env.PATH ?? '').split(delimiter), '/usr/sbin', '/sbin'];
  return folders.map((folder) => join(folder, name)).find((path) => existsSync(path));
}

/** A suite that can't run here: skipped aloud, and a failure under CI=true. */
export function describeUnavailable(title: string, reason: string) {
  test(title, (context) => {
    if (process.env.CI === 'true') throw new Error(`${reason}, and CI may not skip a suite`);
    process.stderr.write(`SKIPPED "${title}": ${reason}\n`);
    context.skip(reason);
  });
}

/** `describe` for a suite that needs outside programs. */
export function describeWith(programs: string[], title: string, suite: () => void) {
  const missing = programs.filter((name) => !findProgram(name));
  if (missing.length === 0) describe(title, suite);
  else describeUnavailable(title, `${missing.join(' and ')} is not installed`);
}

/** A suite that closes its own connections, which only root may do. */
export function describeAsRoot(programs: string[], title: string, suite: () => void) {
  if (process.getuid?.() === 0) describeWith(programs, title, suite);
  else describeUnavailable(title, 'closing connections needs root');
}
