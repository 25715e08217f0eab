import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { KIB, MIB } from '../../../shared/bytes.js';
import { askSite } from '../../support/http-client.js';
import { describeWith } from '../../support/programs.js';
import { until } from '../../support/wait.js';
import { startEcho, Wire } from '../../support/wire.js';
import { ANY_LOGIN, rig, untilStatus } from './rig.js';

const LOGIN = { before: ANY_LOGIN, options: ['--uid', 'login'] };

/** The config as release 0.2.0 printed it. */
const withoutUnderscores = (printed: string) =>
  printed
    .replace(' --underscore --address', '')
    .replace('%#>a %master', '%master')
    .replace(/\b(weir_[a-z]+)_\b/g, '$1');

describeWith(['squid'], 'Squid', () => {
  test.each([
    ['this release', String],
    ['0.2.0', withoutUnderscores],
  ])(
    'as printed by %s, traffic is counted, a spent user is refused for free, and a top-up lets them in',
    async (_, edit) => {
      const { master, squid, topUp } = await rig('* * CHECK 0 1h 1m - -');
      const { get } = await squid({ ...LOGIN, edit });
      expect((await get('ann', `/bytes/${MIB}`)).status).toBe(200);
      const { headers } = await untilStatus(429, () => get('ann', '/bytes/0'));
      expect(Number(headers['retry-after'])).toBeGreaterThan(0);
      expect(headers['x-weir-reason']).toMatch(/^Your monthly quota of 1 MiB is used up/);

      const other = await get('bob', '/bytes/7', { headers: { 'x-weir-uid': 'ann' } });
      expect(other.status).toBe(200);
      expect(Object.keys(other.headers).join()).not.toMatch(/weir|retry/);
      expect(await master.usedOnce(7, 'bob')).toBe(7);
      expect(await master.used('ann')).toBe(MIB);

      await topUp('ann', '1m');
      expect((await untilStatus(200, () => get('ann', '/bytes/5'))).complete).toBe(true);
    },
  );

  test('uploads and tunnels count both ways, by address', async () => {
    const { master, squid } = await rig('* * CHECK 0 1h - - -\n* b.example CHECK 0 1h - - -');
    const { get, port } = await squid({ options: ['--dst', 'host+path'] });
    await get('', '/bytes/0', { body: Buffer.alloc(0) });
    const { text } = await get('', '/upload', { body: Buffer.alloc(100 * KIB) });
    const total = 100 * KIB + text.length;
    expect(await master.usedOnce(total, '127.0.0.1')).toBe(total);

    const target = `b.example:${await startEcho()}`;
    const wire = await Wire.open(port, `CONNECT ${target} HTTP/1.1\r\nHost: ${target}\r\n\r\n`);
    await wire.sees('\r\n\r\n');
    wire.socket.write(Buffer.alloc(MIB));
    await until('the echo', () => wire.body.length === MIB);
    wire.socket.destroy();
    expect(await master.usedOnce(2 * MIB, '127.0.0.1', 'b.example')).toBe(2 * MIB);
  });

  test('odd names and paths are charged as they were admitted', async () => {
    const { master, squid } = await rig(
      '* * CHECK 0 1h - - -\n* a.example/bytes/* CHECK 0 1h - - -\n* a.example/shut/* DENY',
    );
    const { get } = await squid({ ...LOGIN, options: [...LOGIN.options, '--dst', 'host+path'] });
    for (const uid of ['a b', 'a%20b', 'zoë', '"q"\\']) {
      const { status } = await get(uid, '/bytes/10?x=/../../y', {}, 'A.example.');
      expect(status, uid).toBe(200);
      expect(await master.usedOnce(10, uid, 'a.example/bytes/*'), uid).toBe(10);
    }
    for (const path of ['/shut/x', '/a/%2e%2e//%73hut/x']) {
      expect((await get('ann', path)).status, path).toBe(403);
    }
    expect((await get('ann', '/%2573hut/x')).status).toBe(200);
    expect((await get('ann', `/bytes/10/${'x'.repeat(7000)}`)).status).toBe(400);
    await get('long', `/bytes/10/${'x'.repeat(5000)}`);
    expect(await master.usedOnce(10, 'long', 'a.example/bytes/*')).toBe(10);
    expect((await get('u'.repeat(256), '/')).status).toBe(400);
  });

  test("Squid's own refusals are free, and each request counts once against a zone", async () => {
    const { master, squid } = await rig(
      '* * CHECK 0 1h - - -\nslow * CHECK 1 - - -',
      'zone 1 requests=1r/m burst=2 nodelay',
    );
    const after = 'acl shut urlpath_regex ^/shut\nhttp_access deny shut';
    const { get } = await squid({ ...LOGIN, after });
    expect((await get('ann', '/shut')).status).toBe(403);
    await get('ann', '/bytes/3');
    expect(await master.usedOnce(3, 'ann')).toBe(3);

    const answers = await Promise.all(Array.from({ length: 8 }, () => get('slow', '/bytes/1')));
    expect(answers.map(({ status }) => status).sort()).toEqual([
      200,
      200,
      200,
      ...Array(5).fill(429),
    ]);
  });

  test("a client does not reach the agent's API", async () => {
    const { squid } = await rig('* * CHECK 0 1h - - -');
    const { agent, port } = await squid();
    const { status, headers } = await askSite(port, `${agent.url}/healthz`);
    expect([status, headers['x-squid-error']]).toEqual([403, 'ERR_ACCESS_DENIED 0']);
  });

  test('each request of a kept connection has its own verdict', async () => {
    const { master, sitePort, squid } = await rig('* * CHECK 0 1h - - -\n* b.example DENY');
    const wire = await Wire.open((await squid()).port);
    const statuses = () => wire.text.match(/(?<=HTTP\/1.1 )\d+/g) ?? [];
    for (const [index, host] of ['a', 'b', 'a'].entries()) {
      wire.socket.write(`GET http://${host}.example:${sitePort}/bytes/4 HTTP/1.1\r\n\r\n`);
      await until('the answer', () => statuses().length > index);
    }
    expect(statuses()).toEqual(['200', '403', '200']);
    expect(await master.usedOnce(8, '127.0.0.1')).toBe(8);
  });

  test.each([
    ['closed', 503, 20],
    ['open', 200, 30],
  ])('failing %s, the helper outlives its agent', async (fail, status, bytes) => {
    const { master, squid } = await rig('* * CHECK 0 1h 1m - -');
    const { get, agent, log } = await squid({ options: ['--fail', fail] });
    await get('', '/bytes/10');
    await agent.kill();
    expect((await get('', '/bytes/10')).status).toBe(status);
    await agent.start();
    expect((await get('', '/bytes/10')).status).toBe(200);
    expect(await master.usedOnce(bytes, '127.0.0.1')).toBe(bytes);
    expect(readFileSync(log, 'utf8').trim().split('\n')).toHaveLength(bytes / 10);
  });
});
