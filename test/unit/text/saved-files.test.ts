// Certificates, passwords and piped lists must read the same however they were saved.
import { X509Certificate } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { targetsOf } from '../../../master/postgres/prepare.js';
import { passwordIn } from '../../../shared/text/password.js';
import { readPem } from '../../../shared/text/pem.js';
import { certificateAuthority } from '../../support/certificates.js';
import { weir } from '../../support/process.js';
import { describeWith } from '../../support/programs.js';
import { folderWith, SAVES } from '../../support/text-files.js';

const saved = (content: string | Buffer) => join(folderWith({ file: content }), 'file');

describeWith(['openssl'], 'a PEM file', () => {
  function chain() {
    const { ca, issue } = certificateAuthority();
    return [issue().cert, ca].map((file) => readFileSync(file, 'utf8'));
  }

  test('gives the same chain however it was saved or joined', () => {
    const [first, second] = chain();
    const whole = first + second;
    const saves = ['CRLF', 'CR', 'a BOM on every line', 'UTF-16', 'trailing spaces'];
    for (const content of [
      ...saves.map((name) => SAVES[name](whole)),
      whole.replace(/^/gm, '  '),
      first.trimEnd() + second,
      `\ufeff${first.trimEnd()}\ufeff${second}`,
    ]) {
      expect(readPem(saved(content))).toBe(whole);
    }
    expect(readPem(saved(Buffer.from(`Zoë\n${whole}`, 'latin1')))).toBe(`Zo\ufffd\n${whole}`);
  });

  test('is told from the binary form that Windows exports', () => {
    const file = saved(new X509Certificate(chain()[0]).raw);
    expect(() => readPem(file)).toThrow(/is not a PEM file.*convert a binary \.cer/);
  });
});

test.each([
  ['pâss word', 'pâss word'],
  ['pâss word\r', 'pâss word'],
  ['pâss word\r\n\r\n  \r\n', 'pâss word'],
  [' pâss word \r\n', ' pâss word '],
  ['\r\n', ''],
])('the password in %j is %j', (text, password) => expect(passwordIn(text)).toBe(password));

test("a database's password is read from UTF-16", () => {
  const passwordFile = saved(SAVES['UTF-16']('pâss\r\n\r\n'));
  const [{ urls }] = targetsOf([{ urls: ['postgres://h/d'], label: 'd', passwordFile }]);
  expect(urls).toEqual(['postgres://h/d?password=p%C3%A2ss']);
});

test('check warns of a password file that is empty, or has a space at its end', async () => {
  const stores = ['a', 'b', 'c'].map(
    (name) => `store postgres://127.0.0.1:20001/${name} password_file=${name}`,
  );
  const files = { a: 'secret \r\n', b: '', c: 'secret\r\n', 'rules.txt': '* * DENY' };
  const dir = folderWith({ ...files, conf: stores.join('\n') });
  const { stderr } = await weir(['check', '-c', join(dir, 'conf')]);
  expect(stderr.split('\n').filter((line) => line.includes('password'))).toEqual([
    `${dir}/a: warning: the space before or after the password is part of it`,
    `${dir}/b: warning: it holds no password`,
  ]);
});

test('explain reads its pairs from UTF-16', async () => {
  const rules = saved('* * ALLOW 0\nzoë * DENY');
  const input = SAVES['UTF-16']('zoë\ta.example\r\nann\tb.example\r\n');
  const { stdout } = await weir(['explain', '--rules', rules], { input });
  expect(stdout.match(/^\S.*/gm)).toEqual(['zoë a.example: deny', 'ann b.example: allow']);
});
