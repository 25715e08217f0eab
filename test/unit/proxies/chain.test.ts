import { createServer } from 'node:net';
import { describe, expect, test } from 'vitest';
import { Chain } from '../../../local/front-ends/forward-proxy/chain.js';
import { loadAgentConfig } from '../../../shared/config/agent.js';
import { messageOf } from '../../../shared/failure.js';
import { listenDuringTest } from '../../support/listen.js';
import { freePort } from '../../support/ports.js';
import { startHttpProxy, startSocksProxy } from '../../support/tunnel-proxies.js';
import { until } from '../../support/wait.js';
import { startEcho, Wire } from '../../support/wire.js';

const viaOf = (options: string) =>
  loadAgentConfig('f', `forward_proxy 127.0.0.1:1 ${options}`).config.forwardProxies[0].via!;

async function chainOf(options: string, nextRouteMs = 60_000) {
  const skipped: string[] = [];
  const chain = new Chain(viaOf(options), (proxy) => skipped.push(proxy), nextRouteMs);
  const echo = await startEcho();
  const use = async (port = echo) => {
    const wire = new Wire(await chain.connect({ host: '127.0.0.1', port }, AbortSignal.any([])));
    wire.socket.write('hello');
    await wire.sees('hello');
    wire.socket.destroy();
  };
  return { use, skipped, echo };
}

const at = (port: number) => ({ url: `http://127.0.0.1:${port}`, port });
const nameOf = ({ port }: { port: number }) => `127.0.0.1:${port}`;

describe('via=', () => {
  test.each([
    ['http://ann:a,b|c;d@p:1/', [['http://ann:a,b|c;d@p:1/']]],
    [
      'http://a:1|socks5://u:x,y@b:2,SOCKS5H://c',
      [['http://a:1', 'socks5://u:x,y@b:2'], ['SOCKS5H://c']],
    ],
    ['"http://a, http://b"', [['http://a'], ['http://b']]],
  ])('%s is read', (text, hops) => {
    expect(viaOf(`via=${text}`).hops).toEqual(hops);
  });

  test.each([
    ['via=socks5://u:hunter2@a:1,b:1', 'needs a whole URL'],
    ['via=http://a,b', 'needs a whole URL'],
    ['via=http://a/>http://u:hunter2@b', 'needs a whole URL'],
    ['via=http://a,', 'needs a whole URL'],
    ['via=http://a,ftp://u:hunter2@b', 'not a valid URL'],
    [`via=${Array(9).fill('http://a').join()}`, 'up to 8 hops'],
    ['via_strategy=fifo', 'need via='],
  ])('%s is refused', (options, message) => {
    expect(() => viaOf(options)).toThrow(message);
    expect(() => viaOf(options)).not.toThrow('hunter2');
  });
});

test('hops are passed in order, each with its own login', async () => {
  const hops = [];
  for (const start of [
    startHttpProxy,
    startSocksProxy,
    startSocksProxy,
    startHttpProxy,
    startHttpProxy,
  ]) {
    hops.push(await start({ login: `user:${hops.length}` }));
  }
  const { use, echo } = await chainOf(`via=${hops.map(({ url }) => url).join()}`);
  await use();
  const expected = [...hops.slice(1), { port: echo }].map((next) => [nameOf(next)]);
  expect(hops.map(({ targets }) => targets)).toEqual(expected);
});

test.each([
  ['round', [2, 2]],
  ['fifo', [4, 0]],
])('via_strategy=%s shares four connections as %j', async (strategy, expected) => {
  const [a, b] = [await startHttpProxy(), await startSocksProxy()];
  const { use } = await chainOf(`via=${a.url}|${b.url} via_strategy=${strategy}`);
  for (let i = 0; i < 4; i++) await use();
  expect([a.targets.length, b.targets.length]).toEqual(expected);
});

describe.each([0, 1, 2])('an alternative of hop %i', (place) => {
  const FAULTS = {
    'is down': async () => at(await freePort()),
    'hangs up': async () => at(await listenDuringTest(createServer((s) => s.resume().end()))),
    'refuses the login': async () => at((await startHttpProxy({ login: 'a:b' })).port),
    'is silent': async () => at(await listenDuringTest(createServer())),
  };
  test.each(Object.entries(FAULTS))('that %s is passed over and skipped', async (fault, start) => {
    const bad = await start();
    const hops = [await startSocksProxy(), await startHttpProxy(), await startSocksProxy()];
    const via = hops.map(({ url }, i) => (i === place ? `${bad.url}|${url}` : url)).join();
    const options = `via=${via} via_strategy=fifo via_fail_timeout=1h`;
    const { use, skipped } = await chainOf(options, fault === 'is silent' ? 300 : undefined);
    await use();
    await use();
    expect(skipped.filter((name) => name === nameOf(bad))).toHaveLength(1);
    if (fault !== 'is silent') expect(hops[0].targets).toHaveLength(place === 0 ? 2 : 3);
  });
});

test('a skipped alternative is tried again after its time', async () => {
  let calls = 0;
  const bad = at(await listenDuringTest(createServer((s) => void (calls++, s.destroy()))));
  const good = await startHttpProxy();
  const { use } = await chainOf(
    `via=${bad.url}|${good.url} via_strategy=fifo via_fail_timeout=0.2`,
  );
  await until('a second try', async () => (await use(), calls === 2));
  expect(calls).toBe(2);
});

test('a destination that refuses is tried once, and no proxy is blamed', async () => {
  const [a, b] = [await startHttpProxy(), await startSocksProxy()];
  const { use, skipped } = await chainOf(`via=${a.url}|${b.url}`);
  for (let i = 0; i < 2; i++) await expect(use(await freePort())).rejects.toThrow('no tunnel');
  expect([a.targets.length, b.targets.length, skipped]).toEqual([1, 1, []]);
});

test('with every alternative down nothing goes direct, and each is still tried', async () => {
  const [a, b] = [at(await freePort()), at(await freePort())];
  const { use } = await chainOf(`via=${a.url}|${b.url}`);
  for (let i = 0; i < 2; i++) {
    const message = await use().then(() => '', messageOf);
    expect([message.includes(nameOf(a)), message.includes(nameOf(b))]).toEqual([true, true]);
  }
});
