import { execFileSync } from 'node:child_process';
import { truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import {
  decodeText,
  MAX_TEXT_FILE_BYTES,
  readTextFile,
  readAsUtf8,
} from '../../../shared/text/read.js';
import { run } from '../../support/process.js';
import { errorsOf, folderWith } from '../../support/text-files.js';

describe.each([
  ['readTextFile', async (path: string) => readTextFile(path)],
  ['readAsUtf8', async (path: string) => (await readAsUtf8(path)).toString()],
])('%s', (_, read) => {
  test('reads a file of several chunks whole', async () => {
    const text = 'é用 '.repeat(500_000);
    expect((await read(join(folderWith({ f: `\ufeff${text}` }), 'f'))) === text).toBe(true);
  });

  test('reads UTF-16, and a pipe, which tells no size', async () => {
    const text = 'é用\n'.repeat(5000);
    const dir = folderWith({});
    writeFileSync(join(dir, 'wide'), `\ufeff${text}`, 'utf16le');
    execFileSync('mkfifo', [join(dir, 'pipe')]);
    const writer = run('cp', ['wide', 'pipe'], { cwd: dir });
    expect([await read(join(dir, 'pipe')), (await writer).status]).toEqual([text, 0]);
  });

  test('refuses what is not text, at its place', async () => {
    await expect(read(join(folderWith({ f: '* * DENY\n\0' }), 'f'))).rejects.toThrow(
      'f:2:1: a zero',
    );
  });

  test('says why it cannot', async () => {
    const dir = folderWith({ large: '' });
    truncateSync(join(dir, 'large'), MAX_TEXT_FILE_BYTES + 1);
    await expect(read(join(dir, 'none'))).rejects.toThrow(/none: there is no such file/);
    await expect(read(dir)).rejects.toThrow(/it is a folder/);
    await expect(read(join(dir, 'large'))).rejects.toThrow(/larger than the limit of 64 MiB/);
  });
});

test.each([
  ['Latin-1', Buffer.from('a\r\nJosé', 'latin1'), /^f:2:4: .*not valid UTF-8/],
  ['UTF-32', Buffer.from([0xff, 0xfe, 0, 0, 0x61, 0, 0, 0]), /^f:1:1: .*UTF-32/],
  ['UTF-16 cut short', Buffer.from([0xff, 0xfe, 0x61, 0, 0x62]), /^f:1:2: .*not valid UTF-16/],
  ['a tail of zeros', Buffer.from('* * DENY\n\0\0'), /^f:2:1: a zero byte/],
  ['a long tail of zeros', Buffer.from(`* * DENY\n${'\0'.repeat(999)}`), /^f:2:1: a zero byte/],
])('%s is refused at its place', (_, bytes, message) => {
  expect(() => decodeText(bytes, 'f')).toThrow(message);
});

test('bytes are decoded without loss, or refused', () => {
  fc.assert(
    fc.property(fc.uint8Array({ min: 1, max: 0xee, maxLength: 6 }), (bytes) => {
      errorsOf(() => expect([...Buffer.from(decodeText(bytes, 'f'))]).toEqual([...bytes]));
    }),
    { seed: 3, numRuns: 1000 },
  );
});
