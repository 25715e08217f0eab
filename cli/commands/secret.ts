import { randomBytes } from 'node:crypto';
import { statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Command } from 'commander';
import { codeOf, Failure, messageOf } from '../../shared/failure.js';

const EXAMPLES = `
It suits secret_file, admin_token_file and every other secret in a config.

Examples:
  weir secret /etc/weir/secret   write a file that only its owner can read
  weir secret                    print one`;

export function secretCommand(): Command {
  return new Command('secret')
    .description('make a random secret of 256 bits')
    .argument('[file]', 'a new file for it, in place of standard output')
    .addHelpText('after', EXAMPLES)
    .action((file: string | undefined) => {
      if (file === undefined) console.log(newSecret());
      else writeSecret(file);
    });
}

export function newSecret(): string {
  return randomBytes(32).toString('hex');
}

function writeSecret(file: string): void {
  try {
    writeFileSync(file, `${newSecret()}\n`, { flag: 'wx', mode: 0o600, flush: true });
  } catch (error) {
    const isTaken = codeOf(error) === 'EEXIST' || codeOf(error) === 'EISDIR';
    if (isTaken && statSync(file, { throwIfNoEntry: false })?.isDirectory()) {
      throw new Failure(`${file} is a folder; name a new file, such as ${join(file, 'secret')}`);
    }
    if (codeOf(error) === 'ENOENT')
      throw new Failure(`cannot write ${file}: make its folder first`);
    if (codeOf(error) !== 'EEXIST') throw new Failure(`cannot write ${file}: ${messageOf(error)}`);
    throw new Failure(`${file} exists already, and may be in use; remove it first to replace it`);
  }
}
