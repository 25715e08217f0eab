import { appendFileSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { AccessLogTail, parseAccepted } from '../../../local/front-ends/xray/access-log.js';
import { scratch } from '../../support/scratch.js';

const TIME = '2026/06/10 12:00:00';
const client = { host: '192.0.2.1', port: 5 };

test.each([
  [`${TIME} 192.0.2.1:5 accepted tcp:a.example:80 email: a b`, { client, email: 'a b' }],
  [`${TIME} tcp:192.0.2.1:5 accepted tcp:a.example:80 [direct] email: a`, { client }],
  [
    `${TIME}.123456 from 192.0.2.1:5 accepted tcp:a.example:80 [in 1 >> out] email: a`,
    { client, tag: 'in 1' },
  ],
  [
    `${TIME}.1 from [2001:db8::1]:5 accepted a.example:80 [in -> out] email: a`,
    { client: { host: '2001:db8::1', port: 5 }, tag: 'in' },
  ],
  [`${TIME} from udp:192.0.2.1:5 accepted udp:a.example:80 email: a`, {}],
  [`${TIME} from 192.0.2.1:0 accepted tcp:a.example:80 email: a`, {}],
  [`${TIME} from 192.0.*.*:5 accepted tcp:a.example:80 email: a`, {}],
])('%s', (line, expected) => {
  expect(parseAccepted(line)).toEqual({ destination: 'a.example:80', email: 'a', ...expected });
});

test.each([
  `${TIME} 192.0.2.1:5 accepted tcp:127.0.0.1:0 [api]`,
  `${TIME} 192.0.2.1:5 rejected  bad path: 192.0.2.9:9 accepted tcp:a.example:80 email: a`,
  `${TIME} localhost got answer: a.example -> [192.0.2.1] 1ms`,
])('no connection of a user: %s', (line) => expect(parseAccepted(line)).toBeUndefined());

test('each line is read once, through a rename, a truncation and half a line', async () => {
  const path = join(scratch(), 'access.log');
  const line = (email: string) => `${TIME} 192.0.2.1:5 accepted tcp:a.example:80 email: ${email}\n`;
  const tail = new AccessLogTail(path);
  onTestFinished(() => tail.close());
  const read = async () => (await tail.read()).map(({ email }) => email);
  expect([await read(), tail.missing]).toEqual([[], true]);
  writeFileSync(path, line('a') + line('bob').slice(0, -2));
  expect(await read()).toEqual(['a']);
  renameSync(path, `${path}.1`);
  appendFileSync(`${path}.1`, 'b\n');
  expect([await read(), tail.missing]).toEqual([['bob'], false]);
  writeFileSync(path, '');
  await read();
  appendFileSync(`${path}.1`, line('c'));
  appendFileSync(path, line('d'));
  expect(await read()).toEqual(['c', 'd']);
  // The new content is longer than the old, so the size does not show the truncation.
  writeFileSync(path, line('eve'));
  expect([await read(), await read()]).toEqual([['eve'], []]);
});
