import { once } from 'node:events';
import { createServer as createHttpServer } from 'node:http';
import { connect, createServer, type Socket } from 'node:net';
import { text } from 'node:stream/consumers';
import { describe, expect, test, vi } from 'vitest';
import { WebSocketServer } from 'ws';
import { answerChallenge, newChallenge } from '../../../shared/link/greeting.js';
import { PendingSockets } from '../../../shared/link/pending-sockets.js';
import { AGENT, bareSocket, dial, linkServer, noteDialer, SECRET } from '../../support/links.js';
import { listenDuringTest } from '../../support/listen.js';
import { freePort } from '../../support/ports.js';
import { until } from '../../support/wait.js';

const secret = SECRET;
const OTHER = Buffer.from('another secret');

/** A server that sends `challenge`, and answers the hello with what `reply` makes of it. */
function impostor(challenge: unknown, reply: (hello: { proof?: string }) => unknown) {
  const server = createHttpServer();
  new WebSocketServer({ server }).on('connection', (ws) => {
    ws.send(JSON.stringify(challenge));
    ws.on('message', (hello) => ws.send(JSON.stringify(reply(JSON.parse(`${hello}`)))));
  });
  return listenDuringTest(server);
}

describe('the secret', () => {
  test('opens the link without being sent', async () => {
    const server = await linkServer({ secret });
    await (await dial(server.port, { secret })).hears('hello');
    const { ws, challenge } = await bareSocket(server.port);
    const hello = JSON.stringify(answerChallenge(challenge, AGENT, secret).hello);
    ws.send(hello);
    const greeting = challenge + hello + (await once(ws, 'message'))[0];
    for (const encoding of ['utf8', 'hex', 'base64'] as const) {
      expect(greeting).not.toContain(secret.toString(encoding));
    }
  });

  test.each([
    [secret, OTHER, /wrong secret/],
    [secret, undefined, /the server has a secret and the caller has none/],
    [undefined, secret, /the caller has a secret and the server has none/],
  ])('a mismatch is explained on both sides, and logged once (%#)', async (ours, theirs, why) => {
    const server = await linkServer({ secret: ours });
    for (let i = 0; i < 3; i++)
      await expect(dial(server.port, { secret: theirs })).rejects.toThrow(why);
    expect(server.ends).toEqual([]);
    expect(server.logged().trim().split('\n')).toEqual([expect.stringMatching(why)]);
    expect(server.logged()).not.toMatch(/horse|another/);
  });

  test('a replayed hello is refused', async () => {
    const server = await linkServer({ secret });
    const first = await bareSocket(server.port);
    const hello = JSON.stringify(answerChallenge(first.challenge, AGENT, secret).hello);
    first.ws.send(hello);
    await once(first.ws, 'message');
    const second = await bareSocket(server.port);
    second.ws.send(hello);
    expect(await second.closed).toMatch(/wrong secret/);
    expect(server.ends).toHaveLength(1);
  });

  test.each([
    { caller: { ...AGENT, name: 'edge-2' } },
    { caller: { ...AGENT, run: 'run-2' } },
    { caller: { role: 'server', index: 0 } },
    { nonce: '0'.repeat(64) },
    { versions: { min: 0, max: 1 } },
  ])('a proof does not cover a hello changed to %j', async (change) => {
    const { ws, challenge, closed } = await bareSocket((await linkServer({ secret })).port);
    ws.send(JSON.stringify({ ...answerChallenge(challenge, AGENT, secret).hello, ...change }));
    expect(await closed).toMatch(/wrong secret/);
  });

  test.each([
    ['gives no proof', () => ({})],
    ['reflects the caller’s proof', ({ proof }: { proof?: string }) => ({ proof })],
  ])('a server that %s is not trusted', async (_, reply) => {
    const port = await impostor(newChallenge(), reply);
    await expect(dial(port, { secret })).rejects.toThrow(/server did not prove/);
  });
});

describe('versions', () => {
  test('a later release that still speaks ours is let in, new fields and all', async () => {
    const later = { versions: { min: 1, max: 3 }, novelty: true };
    const server = await linkServer();
    const { ws } = await bareSocket(server.port);
    ws.send(JSON.stringify({ ...newChallenge(), ...later, caller: AGENT }));
    await until('the link', () => server.ends[0]);
    const port = await impostor({ ...newChallenge(), ...later }, () => later);
    await expect(dial(port)).resolves.toHaveProperty('channel');
  });

  test('one that does not is told who must upgrade, whatever its greeting looks like', async () => {
    const later = { versions: { min: 2, max: 3 } };
    const { ws, closed } = await bareSocket((await linkServer()).port);
    ws.send(JSON.stringify(later));
    expect(await closed).toMatch(/version 1 and the caller 2 to 3: upgrade the server/);
    await expect(dial(await impostor(later, () => ({})))).rejects.toThrow(/upgrade the caller/);
  });
});

describe('strangers', () => {
  const GET = 'GET / HTTP/1.1\r\nHost: a\r\n';
  const UPGRADE = `${GET}Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\n`;
  const KEY = `Sec-WebSocket-Key: ${'A'.repeat(22)}==\r\n`;
  const WEIR = 'Sec-WebSocket-Protocol: weir\r\n';

  test.each([
    ['a page request', GET],
    ['a request without Host', 'GET / HTTP/1.1\r\n'],
    ['an expectation', `${GET}Expect: 100-continue\r\n`],
    ['CONNECT', 'CONNECT a:1 HTTP/1.1\r\n'],
    ['another protocol', 'SSH-2.0-x\r\n'],
    ['another WebSocket', UPGRADE + KEY],
    ['a broken upgrade', UPGRADE + WEIR],
    ['a browser', `${UPGRADE}${KEY}${WEIR}Origin: http://a\r\n`],
  ])('%s gets a plain 404', async (_, head) => {
    const socket = connect((await linkServer()).port, '127.0.0.1');
    socket.write(`${head}\r\n`);
    expect(await text(socket)).toBe(
      'HTTP/1.1 404 Not Found\r\nConnection: close\r\nContent-Length: 0\r\n\r\n',
    );
  });

  test('a large frame is refused before it is complete', async () => {
    const server = await linkServer();
    const { ws, closed } = await bareSocket(server.port);
    ws.send('x'.repeat(9000), { fin: false });
    await closed;
    expect(server.logged()).toMatch(/greeting is larger than 8 KiB/);
  });

  async function pendingWith(pending: PendingSockets, visitors: number) {
    const inside: Socket[] = [];
    const server = createServer((socket) => inside.push(socket));
    const port = await listenDuringTest(server);
    for (let i = 0; i < visitors; i++) {
      connect(port, '127.0.0.1').on('error', () => {});
      await once(server, 'connection');
    }
    for (const socket of inside) pending.add(socket);
    return inside;
  }

  test('a full set of pending sockets drops its oldest', async () => {
    const inside = await pendingWith(new PendingSockets(2), 3);
    expect(inside.map((socket) => socket.destroyed)).toEqual([true, false, false]);
  });

  test('the deadline drops only those not admitted', async () => {
    const pending = new PendingSockets(2, 50);
    const [peer, stranger] = await pendingWith(pending, 2);
    pending.release(peer);
    await once(stranger, 'close');
    expect(peer.destroyed).toBe(false);
  });
});

describe('an attempt', () => {
  test('says when nothing listens, or something else does', async () => {
    await expect(dial(await freePort())).rejects.toThrow(/connection refused/);
    const site = await listenDuringTest(createHttpServer((_, response) => response.end()));
    await expect(dial(site)).rejects.toThrow(/HTTP 200: not Weir's main_server_port/);
  });

  test('gives up at its deadline', async () => {
    const port = await listenDuringTest(createServer());
    await expect(dial(port, { deadlineMs: 100 })).rejects.toThrow('no answer within 0.1 s');
  });

  test('when cancelled, hangs up and calls nobody', async () => {
    const server = createServer();
    const callback = vi.fn();
    const attempt = noteDialer(await listenDuringTest(server));
    const cancel = attempt(callback, callback);
    const [socket] = await once(server, 'connection');
    cancel();
    attempt(callback, callback)();
    await once(socket.resume(), 'close');
    expect(callback).not.toHaveBeenCalled();
  });

  test('reaches a server that listens on every address', async () => {
    const server = await linkServer({ secret }, '::');
    expect(await (await dial(server.port, { secret })).hears('hello')).toBe(true);
  });
});
