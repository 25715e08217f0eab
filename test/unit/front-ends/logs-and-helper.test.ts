import { PassThrough } from 'node:stream';
import { expect, test } from 'vitest';
import { newStamp } from '../../../local/front-ends/stamp.js';
import { caddyLine } from '../../../local/front-ends/caddy/log-line.js';
import type { CheckResult } from '../../../local/front-ends/squid/agent-client.js';
import { serveSquid } from '../../../local/front-ends/squid/helper.js';
import { squidLine } from '../../../local/front-ends/squid/log-line.js';
import { until } from '../../support/wait.js';

const { word, ...stamp } = newStamp('zoë "x"', 'a.example/a b')!;

test("Squid's line gives bodies without heads", () => {
  const line = (last: string) =>
    squidLine(`weir-squid1 1700000000.250 TCP_MISS 900 200 50 - ${last}`);
  expect(line(word)).toEqual({ ...stamp, down: 700, up: 50, endedMs: 1_700_000_000_250 });
  expect(line('-')).toBe('free');
  expect(() => line(word.slice(0, -3))).toThrow('its stamp is damaged');
  expect(squidLine('1700000000.250 5 127.0.0.1 TCP_MISS/200 900 GET')).toBeUndefined();
});

test("Caddy's line gives uploads where Caddy logs them", () => {
  const line = (more: object) =>
    caddyLine(
      JSON.stringify({ ts: 1.5, size: 7, resp_headers: { 'X-Weir-Stamp': [word] }, ...more }),
    );
  expect(line({})).toEqual({ ...stamp, down: 7, up: 0, endedMs: 1500 });
  expect(line({ bytes_read: 9 })).toMatchObject({ down: 7, up: 9 });
  expect(line({ resp_headers: {} })).toBe('free');
  expect([line({ size: -1 }), caddyLine('{"ts":'), caddyLine('text')]).toEqual(
    Array(3).fill(undefined),
  );
});

test('with `underscore`, every annotation of the helper ends in one', async () => {
  const [input, output] = [new PassThrough(), new PassThrough()];
  const check = async ({ uid }: { uid: string }) =>
    uid === 'ann' ? { status: 204 } : { status: 429, retryAfter: '3' };
  input.end('1 1 ann a.example\n2 2 bob a.example\n');
  await serveSquid(input, output, {
    agent: { check },
    fail: 'closed',
    underscore: true,
    warn() {},
  });
  expect(`${output.read()}`.match(/\w+(?==)/g)).toEqual([
    'weir_stamp_',
    'weir_status_',
    'weir_retry_',
    'weir_reason_',
  ]);
});

test('the helper answers out of order, goes on after a bad line, and finishes its work', async () => {
  const [input, output] = [new PassThrough(), new PassThrough()];
  const replies: string[] = [];
  output.on('data', (line) => replies.push(`${line}`.replace(/stamp=[\w-]+/, 'stamp')));
  const slow = { release: (answer: CheckResult) => void answer };
  const check = async ({ uid }: { uid: string }) =>
    uid === 'slow' ? new Promise<CheckResult>((done) => (slow.release = done)) : { status: 204 };
  const served = serveSquid(input, output, { agent: { check }, fail: 'closed', warn() {} });
  input.end('7 1 slow a.example -\n\n8 2\nx9 3 ann a.example -\n');
  await until('two replies', () => replies.length === 2);
  slow.release({ status: 429, retryAfter: '3', message: 'Spent\r\nX: y' });
  await served;
  expect(replies).toEqual([
    expect.stringMatching(/^8 BH /),
    'x9 OK weir_stamp\n',
    '7 ERR weir_status=429 weir_retry=3 weir_reason=Spent%3F%3FX%3A%20y\n',
  ]);
});
