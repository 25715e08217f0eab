// Sites and clients that behave in ways which a plain request and response never show.
import { Agent, type RequestOptions } from 'node:http';
import type { Socket } from 'node:net';
import { setTimeout as pause } from 'node:timers/promises';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { KIB, MIB } from '../../../shared/bytes.js';
import { ask, head } from '../../support/http-client.js';
import { until } from '../../support/wait.js';
import { pattern, site, startSite, startTcpServer, Wire } from '../../support/wire.js';
import { forwardProxy, reverseProxy, tcpProxy } from './setup.js';

describe.each(['reverse', 'forward'])(
  'a login bound to a connection, through the %s proxy',
  (kind) => {
    /** Like NTLM, it takes two steps on one connection, and then serves that connection as the user. */
    async function start(scheme = 'NTLM') {
      const challenged = new WeakSet<Socket>();
      const users = new Map<Socket, string>();
      const upstream = await startSite(({ socket, headers }, response) => {
        const token = headers.authorization?.split(' ')[1];
        if (token === 'hello') challenged.add(socket);
        else if (token && challenged.has(socket)) users.set(socket, token);
        if (!users.has(socket)) response.writeHead(401, { 'WWW-Authenticate': scheme });
        response.end(users.get(socket));
      });
      const { port, gate } = await (kind === 'reverse' ? reverseProxy(upstream) : forwardProxy());
      const path = kind === 'reverse' ? '/' : `http://127.0.0.1:${upstream}/`;
      const browser = () => {
        const agent = new Agent({ keepAlive: true, maxSockets: 1 });
        onTestFinished(() => agent.destroy());
        const get = async (token?: string, more: RequestOptions['headers'] = {}) => {
          const headers = { ...more, ...(token && { authorization: `${scheme} ${token}` }) };
          const { status, bytes } = await ask(port, path, { agent, headers });
          return `${status} ${bytes}`.trim();
        };
        return { get, close: () => agent.destroy() };
      };
      return { port, gate, path, browser, users };
    }

    test.each(['NTLM', 'Negotiate'])(
      '%s works for Ann alone, and ends when she leaves',
      async (scheme) => {
        const { browser, users } = await start(scheme);
        const [ann, bob] = [browser(), browser()];
        const steps = [await ann.get('hello'), await bob.get('bob'), await ann.get('ann')];
        expect(steps).toEqual(['401', '401', '200 ann']);
        expect([await bob.get(), await ann.get(), await browser().get()]).toEqual([
          '401',
          '200 ann',
          '401',
        ]);
        ann.close();
        await until('her connection to close', () => [...users.keys()][0].destroyed);
        expect(await browser().get()).toBe('401');
      },
    );

    test('is not shared by the clients of one connection from a proxy in front', async () => {
      const front = (await start()).browser();
      const [ann, bob] = [{ 'x-forwarded-for': '192.0.2.1' }, { 'x-forwarded-for': '192.0.2.2' }];
      await front.get('hello', ann);
      await front.get('ann', ann);
      expect([await front.get('', bob), await front.get('', ann)]).toEqual(['401', '200 ann']);
    });

    test('survives a 401 that comes before the end of the body', async () => {
      const { port, path, gate } = await start();
      const post = (token: string) =>
        head(
          `POST ${path} HTTP/1.1`,
          'Host: a',
          `Authorization: NTLM ${token}`,
          'Content-Length: 2',
        );
      const wire = await Wire.open(port, `${post('hello')}a`);
      await until('the first of the body', () => gate.used.up === 1);
      await ask(port, path);
      wire.socket.write(`b${post('ann')}ab`);
      await wire.sees('\r\n\r\nann');
      expect(wire.text.includes('Proxy-Support: Session-Based')).toBe(kind === 'forward');
    });
  },
);

test.each([
  [
    'interim responses',
    '',
    head('HTTP/1.1 102 Processing'),
    head('HTTP/1.1 200 OK', 'Content-Length: 0'),
  ],
  ['a slow head', 'HTTP/1.1 200 OK\r\nContent-Length: 0\r\nA: ', 'a', '\r\n\r\n'],
  ['chunk framing', `${head('HTTP/1.1 200 OK', 'Transfer-Encoding: chunked')}0`, '0', '\r\n\r\n'],
])('a site that sends only %s is alive', async (_, first, sign, last) => {
  const upstream = await startTcpServer(async (socket) => {
    socket.write(first);
    for (let i = 0; i < 20; i++) await pause(40, socket.write(sign));
    socket.end(last);
  });
  const { port } = await reverseProxy(upstream, { timeouts: { stallMs: 400 } });
  expect(await ask(port, '/')).toMatchObject({ status: 200, complete: true });
});

describe('an early refusal', () => {
  const REFUSALS = [
    `${head('HTTP/1.1 413 Too Large', 'Content-Length: 2')}no`,
    head('HTTP/1.0 413 Too Large'),
  ];
  const refuse = (answer: string) => (socket: Socket) =>
    socket.once('data', () => socket.write(answer, () => socket.destroy()));

  test.each(REFUSALS)('%j reaches the client', async (answer) => {
    const { port } = await reverseProxy(await startTcpServer(refuse(answer)));
    const request = head('PUT / HTTP/1.1', 'Host: a', `Content-Length: ${MIB}`);
    for (let i = 0; i < 20; i++) {
      const wire = await Wire.open(port, request);
      wire.socket.write(pattern(MIB - 1));
      expect((await wire.done()).text.slice(0, 12)).toBe('HTTP/1.1 413');
    }
  });
});

test('a request that cannot be repeated does not take a connection that has been idle', async () => {
  const { port } = await reverseProxy(await startSite(), { timeouts: { reuseMs: 20 } });
  const connectionOf = async (method: string) => {
    await pause(40);
    return (await ask(port, '/', { method })).json().port;
  };
  const first = await connectionOf('GET');
  expect(await connectionOf('POST')).not.toBe(first);
});

test.each(['reverse', 'tcp'])(
  'a client of the %s proxy that stops reading is charged little more than it got',
  async (kind) => {
    const upstream = await startSite();
    const timeouts = { stallMs: 300, tunnelIdleMs: 300, lingerMs: 300 };
    const { port, gate } = await (kind === 'tcp' ? tcpProxy : reverseProxy)(upstream, { timeouts });
    const wire = await Wire.open(port, head(`GET /bytes/${20 * MIB} HTTP/1.1`, 'Host: a'));
    wire.socket.pause();
    await until('the client to be dropped', () => gate.used.down > 0 && gate.open.size === 0);
    // Most of this is in the client's own buffers. With no limit, the kernel takes about 4 MiB.
    expect(gate.used.down).toBeLessThan(800 * KIB);
  },
);

describe('an exception ends only its own connection', () => {
  const fail = (): never => {
    throw new Error('a planted fault');
  };
  const PUT = `${head('PUT /bytes/9 HTTP/1.0', 'Content-Length: 9')}123456789`;

  describe.each(['reverse', 'forward', 'tcp'])('in the %s proxy', (kind) => {
    // The first spend of each direction runs in a read, and the second in the gate's callback.
    test.each(['admit', 'up 1', 'up 2', 'down 1', 'down 2', 'finish'])('at %s', async (place) => {
      const upstream = await startSite((request, response) =>
        request.resume().on('end', () => site(request, response)),
      );
      const { port, gate, logged } = await (kind === 'forward'
        ? forwardProxy()
        : (kind === 'tcp' ? tcpProxy : reverseProxy)(upstream));
      const request = kind === 'forward' ? PUT.replace('/', `http://127.0.0.1:${upstream}/`) : PUT;
      Object.assign(gate, { stepBytes: 5, admitMs: 1 });
      const admit = gate.admit.bind(gate);
      vi.spyOn(gate, 'admit').mockImplementationOnce((asked, done) => {
        if (place === 'admit') fail();
        return admit(asked, (transfer) => {
          if (!transfer.ok) return done(transfer);
          const { spend, finish } = transfer;
          const counts = { up: 0, down: 0 };
          transfer.spend = (way, bytes) =>
            place === `${way} ${++counts[way]}` ? fail() : spend(way, bytes);
          transfer.finish = () => void (finish(), place === 'finish' && fail());
          done(transfer);
        });
      });
      (await (await Wire.open(port, request)).done()).socket.end();
      await until('the fault to be logged', () => logged().includes('an internal error'));
      await until('the transfer to be finished', () => gate.open.size === 0);
      expect((await (await Wire.open(port, request)).done()).body).toEqual(pattern(9));
    });
  });
});
