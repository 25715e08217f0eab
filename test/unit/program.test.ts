import { expect, test } from 'vitest';
import { COMMAND_NAMES, createProgram } from '../../cli/program.js';
import { run, WEIR, weir } from '../support/process.js';

const inline = (code: string) => `data:text/javascript,${encodeURIComponent(code)}`;

async function importsOf(...args: string[]) {
  const hook = `import { writeSync } from 'node:fs';
    export function resolve(name, context, next) {
      writeSync(2, name + '\\n');
      return next(name, context);
    }`;
  const setUp = `import { register } from 'node:module'; register(${JSON.stringify(inline(hook))});`;
  const { status, stderr } = await run(process.execPath, [
    '--import',
    inline(setUp),
    WEIR,
    ...args,
  ]);
  expect(status).toBe(0);
  return stderr.split('\n');
}

test('each command is listed under its own name', async () => {
  expect((await createProgram()).commands.map((one) => one.name())).toEqual(COMMAND_NAMES);
});

test.each(['status', 'replay'])('%s loads no other command, and no daemon', async (name) => {
  const imports = await importsOf(name, '--help');
  expect(imports.filter((one) => one.startsWith('./commands/'))).toEqual([`./commands/${name}.js`]);
  expect(imports.filter((one) => /^(better-sqlite3|pg|pino|undici)$/.test(one))).toEqual([]);
});

test('a misspelled command gets a suggestion', async () => {
  expect((await weir(['statsu'])).stderr).toContain('Did you mean status?');
});
