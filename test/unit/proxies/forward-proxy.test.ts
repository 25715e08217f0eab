import { once } from 'node:events';
import { createServer } from 'node:net';
import { writeFileSync } from 'node:fs';
import { hashSync } from 'bcryptjs';
import { describe, expect, onTestFinished, test } from 'vitest';
import {
  guardedDialer,
  guardedResolver,
} from '../../../local/front-ends/forward-proxy/destinations.js';
import { MIB } from '../../../shared/bytes.js';
import { ask, basic, head } from '../../support/http-client.js';
import { freePort } from '../../support/ports.js';
import { startHttpProxy, startSocksProxy } from '../../support/tunnel-proxies.js';
import { until } from '../../support/wait.js';
import { pattern, startEcho, startSite, startTcpServer, Wire } from '../../support/wire.js';
import { fileWith, forwardProxy } from './setup.js';

const counted = (text: string) => [Buffer.byteLength(text), ...Buffer.from(text)];

/** Each client sends its whole handshake at once. `outcome` splits the proxy's words from the rest. */
const PROTOCOLS = [
  {
    name: 'CONNECT',
    codes: { open: 200, login: 407, guard: 403, quota: 429, down: 502 },
    opening(host: string, port: number, pair?: string) {
      const login = pair ? [`Proxy-Authorization: ${basic(pair)}`] : [];
      return Buffer.from(head(`CONNECT ${host}:${port} HTTP/1.1`, ...login));
    },
    outcome: (wire: Wire) => ({ code: Number(wire.text.slice(9, 12)), payload: wire.body }),
  },
  {
    name: 'SOCKS5',
    codes: { open: 0, login: 1, guard: 2, quota: 2, down: 5 },
    opening(host: string, port: number, pair?: string) {
      const login = pair ? [2, 1, ...pair.split(':').flatMap(counted)] : [0];
      return Buffer.of(5, 1, ...login, 5, 1, 0, 3, ...counted(host), port >> 8, port & 0xff);
    },
    outcome({ bytes }: Wire) {
      const at = bytes[1] === 2 && bytes[3] === 0 ? 4 : 2;
      return { code: bytes[at + 1], payload: bytes.subarray(at + 10) };
    },
  },
];

describe.each(PROTOCOLS)('$name', ({ codes, opening, outcome }) => {
  async function tunnel(proxyPort: number, port: number, early = '', pair?: string) {
    return Wire.open(
      proxyPort,
      Buffer.concat([opening('localhost', port, pair), Buffer.from(early)]),
    );
  }
  const codeOf = async (wire: Promise<Wire>) => outcome(await (await wire).done()).code;

  test('relays early bytes and a half-close, and counts only payload', async () => {
    const echo = await startEcho();
    const { port, gate } = await forwardProxy();
    const wire = await tunnel(port, echo, 'early');
    wire.socket.end(pattern(MIB));
    const { code, payload } = outcome(await wire.done());
    expect(code).toBe(codes.open);
    expect(payload.equals(Buffer.concat([Buffer.from('early'), pattern(MIB)]))).toBe(true);
    expect(gate.used).toEqual({ up: MIB + 5, down: MIB + 5 });
    expect(gate.requests).toEqual([{ uid: '127.0.0.1', dst: `localhost:${echo}` }]);
  });

  test('takes a handshake a byte at a time', async () => {
    const { port } = await forwardProxy();
    const wire = await Wire.open(port);
    for (const byte of opening('127.0.0.1', await startEcho(), 'any:thing')) {
      await new Promise((next) => wire.socket.write(Buffer.of(byte), () => setTimeout(next, 1)));
    }
    wire.socket.end('hello');
    expect(`${outcome(await wire.done()).payload}`).toBe('hello');
  });

  test('is cut at the quota, and then refused', async () => {
    const source = await startTcpServer((socket) => socket.end(pattern(4 * MIB)));
    const { port } = await forwardProxy({ limitBytes: MIB });
    const { payload } = outcome(await (await tunnel(port, source)).done());
    expect(payload.equals(pattern(MIB))).toBe(true);
    expect(await codeOf(tunnel(port, source))).toBe(codes.quota);
  });

  test('refuses a name that resolves to loopback, without connecting', async () => {
    let connections = 0;
    const server = await startTcpServer(() => connections++);
    const { port, gate } = await forwardProxy({ allow: [] });
    expect(await codeOf(tunnel(port, server, 'early'))).toBe(codes.guard);
    expect([connections, gate.used.up]).toEqual([0, 0]);
  });

  test('says when the destination is down', async () => {
    const { port } = await forwardProxy();
    expect(await codeOf(tunnel(port, await freePort()))).toBe(codes.down);
  });

  test("checks passwords, and ends a removed user's tunnels", async () => {
    const echo = await startEcho();
    const usersFile = fileWith(`ann ${hashSync('one', 4)}\nbob two\n`);
    const { port, gate } = await forwardProxy({ usersFile });
    expect(await codeOf(tunnel(port, echo, '', 'ann:two'))).toBe(codes.login);
    expect(await codeOf(tunnel(port, echo, '', 'eve:one'))).toBe(codes.login);
    await (await tunnel(port, echo)).done();
    const ann = await (await tunnel(port, echo, 'hello', 'ann:one')).sees('hello');
    const bob = await (await tunnel(port, echo, 'hello', 'bob:two')).sees('hello');
    expect(gate.requests.map(({ uid }) => uid)).toEqual(['ann', 'bob']);
    writeFileSync(usersFile, 'bob two\n');
    await ann.done();
    bob.socket.write(' again');
    await bob.sees('hello again');
  });

  test.each([startHttpProxy, startSocksProxy])('chains through %o', async (startProxy) => {
    const echo = await startEcho();
    const via = await startProxy({ login: 'up:stream', early: 'first ' });
    const { port, gate } = await forwardProxy({ via: through(via.url) });
    await (await tunnel(port, echo, 'second')).sees('first second');
    expect(via.targets).toEqual([`127.0.0.1:${echo}`]);
    expect(gate.used).toEqual({ up: 6, down: 12 });
  });

  test('gives up on an upstream proxy that says nothing', async () => {
    const via = `http://127.0.0.1:${await startTcpServer(() => {})}`;
    const { port } = await forwardProxy({ via: through(via), timeouts: { connectMs: 100 } });
    expect([504, 6]).toContain(await codeOf(tunnel(port, await freePort())));
  });
});

function through(url: string) {
  return { hops: [[url]], strategy: 'round', failTimeoutMs: 10_000 } as const;
}

describe('plain HTTP', () => {
  test('goes to the host of the URL, without the login or the address of the client', async () => {
    const site = await startSite();
    const { port, gate } = await forwardProxy({ usersFile: fileWith('ann one') });
    const url = `http://localhost:${site}/a?b`;
    const challenge = await ask(port, url);
    expect([challenge.status, challenge.headers['proxy-authenticate']?.[0]]).toEqual([407, 'B']);
    const headers = { Host: 'other.example', 'Proxy-Authorization': basic('ann:one') };
    const seen = (await ask(port, url, { headers })).json();
    expect([seen.url, seen.headers]).toEqual([
      '/a?b',
      { host: `localhost:${site}`, via: '1.1 weir' },
    ]);
    expect(gate.requests).toEqual([{ uid: 'ann', dst: `localhost:${site}` }]);
  });

  test('is cut at the quota, also through via=', async () => {
    const via = await startSocksProxy();
    const { port } = await forwardProxy({ limitBytes: MIB, via: through(via.url) });
    const { complete, bytes } = await ask(
      port,
      `http://127.0.0.1:${await startSite()}/bytes/9999999`,
    );
    expect([complete, bytes.equals(pattern(MIB))]).toEqual([false, true]);
    expect(via.targets).toHaveLength(1);
  });

  test.each(['localhost', '127.0.0.1', '2130706433', '0x7f.1', '[::ffff:127.0.0.1]'])(
    'is guarded against loopback spelt %s',
    async (host) => {
      const { port } = await forwardProxy({ allow: [] });
      const answer = await ask(port, `http://${host}:${await startSite()}/`);
      expect([answer.status, `${answer.bytes}`]).toEqual([403, expect.stringContaining('allow=')]);
    },
  );

  test.each(['/', 'https://localhost/', 'http://localhost:0/'])('refuses %s', async (target) => {
    expect((await ask((await forwardProxy()).port, target)).status).toBe(400);
  });
});

test('a name is resolved once, and only its permitted addresses are tried', async () => {
  const echo = await startEcho();
  const forbidden = createServer().listen(echo, '127.0.0.9');
  onTestFinished(() => void forbidden.close());
  await once(forbidden, 'listening');
  let lookups = 0;
  const resolve = guardedResolver(['127.0.0.0/30'], async () => {
    lookups++;
    return ['127.0.0.9', '127.0.0.2', '127.0.0.1'].map((address) => ({ address, family: 4 }));
  });
  const target = { host: 'a.invalid', port: echo };
  const { socket } = new Wire(await guardedDialer(resolve)(target, AbortSignal.any([])));
  expect(socket.remoteAddress).toBe('127.0.0.1');
  expect(lookups).toBe(1);
});

test('beyond loopback it does not start without users', async () => {
  const listen = { host: '0.0.0.0', port: await freePort() };
  await expect(forwardProxy({ listen })).rejects.toThrow('needs users=FILE');
});

test('a handshake that stalls or is given up leaves no connection', async () => {
  const { port, metrics } = await forwardProxy({ timeouts: { handshakeMs: 200 } });
  const starts = ['', '\x05', '\x05\x01\x00\x05', 'CONN'];
  const stalled = await Promise.all(starts.map((text) => Wire.open(port, text)));
  for (const text of starts) (await Wire.open(port, text)).socket.end();
  for (const wire of stalled) await wire.done();
  const none = async () => /weir_proxy_connections\{.*\} 0/.test(await metrics.metrics());
  expect(await until('every connection to be closed', none)).toBe(true);
});
