import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { connect } from 'node:net';
import { setImmediate as turn } from 'node:timers/promises';
import {
  connect as connectTls,
  createSecureContext,
  createServer as createTlsServer,
  TLSSocket,
} from 'node:tls';
import { describe, expect, test } from 'vitest';
import { createWebSocketStream, WebSocketServer } from 'ws';
import { MIB } from '../../../shared/bytes.js';
import { MAX_FRAME_BYTES, MAX_UNSENT_BYTES } from '../../../shared/link/connection.js';
import { loadCredentials } from '../../../shared/link/credentials.js';
import { Encryption, keyOf } from '../../../shared/link/encryption.js';
import { answerChallenge, answerHello, newChallenge } from '../../../shared/link/greeting.js';
import { certificateAuthority } from '../../support/certificates.js';
import { linkRelay, type Frame } from '../../support/link-relay.js';
import { AGENT, bareSocket, dial, linkServer, SECRET as secret } from '../../support/links.js';
import { listenDuringTest } from '../../support/listen.js';
import { describeWith } from '../../support/programs.js';
import { recordedLog } from '../../support/recorded-log.js';
import { startHttpProxy, startSocksProxy } from '../../support/tunnel-proxies.js';
import { until } from '../../support/wait.js';

/** An edit for a relay, which changes fields of the server's challenge. */
const inChallenge = (change: object) => (frame: Frame) => {
  if (frame.by !== 'server' || frame.binary) return [frame];
  const data = Buffer.from(JSON.stringify({ ...JSON.parse(`${frame.data}`), ...change }));
  return [{ ...frame, data }];
};

/** A server that greets as release 0.2.0 does. */
function oldServer() {
  const server = createServer();
  new WebSocketServer({ server }).on('connection', (ws) => {
    const challenge = newChallenge();
    ws.send(JSON.stringify(challenge));
    ws.once('message', (hello) => {
      ws.send(JSON.stringify(answerHello(`${hello}`, challenge, secret).welcome));
    });
  });
  return listenDuringTest(server);
}

async function oldCaller(port: number) {
  const peer = await bareSocket(port);
  peer.ws.send(JSON.stringify(answerChallenge(peer.challenge, AGENT, secret).hello));
  return peer;
}

describe('someone on the path', () => {
  test('reads no name, message or close reason', async () => {
    const server = await linkServer({ secret });
    const relay = await linkRelay(server.port);
    const agent = await dial(relay.port, { secret });
    agent.channel.send({ text: 'about ann' });
    await Promise.all([agent.hears('hello'), server.ends[0].hears('about ann')]);
    agent.channel.close('because of bob');
    expect(await server.ends[0].ending()).toBe('because of bob');
    await until('the close', () => relay.sockets.server[0].readyState === 3);
    expect(relay.seen()).toContain('nonce');
    expect(relay.seen()).not.toMatch(/about ann|of bob|hello|edge-1|proof/);
    expect(server.logged()).toBe('');
  });

  test('sees a fresh key exchange, so the secret alone opens no recording', async () => {
    const relay = await linkRelay((await linkServer({ secret })).port);
    for (let i = 0; i < 2; i++) await dial(relay.port, { secret });
    const SERVER_HELLO = /^160303.{4}02/;
    const X25519_SHARE = /00330024001d0020(.{64})/;
    const shares = relay.frames
      .map(({ data }) => data.toString('hex'))
      .filter((hex) => SERVER_HELLO.test(hex))
      .map((hex) => X25519_SHARE.exec(hex)![1]);
    expect(new Set(shares).size).toBe(2);
  });

  test.each([
    [{ versions: { min: 1, max: 1 } }, /greeting was changed on its way/],
    [{ versions: { min: 0, max: 1 } }, /wrong secret/],
  ])('cannot downgrade the link with %j', async (change, reason) => {
    const server = await linkServer({ secret });
    const relay = await linkRelay(server.port, inChallenge(change));
    await expect(dial(relay.port, { secret })).rejects.toThrow(reason);
    expect(server.ends).toEqual([]);
    expect(server.logged()).toMatch(reason);
  });

  test.each<[string, (frame: Frame) => Frame[], RegExp]>([
    ['changes', (frame) => [{ ...frame, data: frame.data.fill(7, 8, 24) }], /encryption failed/],
    ['repeats', (frame) => [frame, frame], /encryption failed/],
    ['adds', () => [{ by: 'caller', data: Buffer.from('{"text":"x"}'), binary: false }], /plain/],
  ])('ends the link when it %s a message', async (_, edit, reason) => {
    const server = await linkServer({ secret });
    let linked = false;
    const relay = await linkRelay(server.port, (frame) =>
      linked && frame.by === 'caller' ? edit(frame) : [frame],
    );
    const agent = await dial(relay.port, { secret });
    linked = true;
    agent.channel.send({ text: 'once' });
    expect(await server.ends[0].ending()).toMatch(reason);
    await agent.ending();
    expect([[], ['once']]).toContainEqual(server.ends[0].heard);
  });
});

describe('release 0.2.0', () => {
  test('is let in with one warning, unless encryption is required', async () => {
    const server = await linkServer({ secret });
    for (let i = 0; i < 2; i++) await oldCaller(server.port);
    await until('both links', () => server.ends[1]);
    expect(server.logged().match(/from agent edge-1 is not encrypted/g)).toHaveLength(1);
    // From loopback, the server cannot tell a local caller from one that nginx relays.
    expect(server.ends[0].channel.exposed).toBe(true);

    const strict = await linkServer({ secret, linkEncryption: 'required' });
    expect(await (await oldCaller(strict.port)).closed).toMatch(/required.*upgrade the caller$/);
    expect(strict.ends).toEqual([]);
    await (await dial(strict.port, { secret, linkEncryption: 'required' })).hears('hello');
  });

  test('is dialled with a warning, unless encryption is required', async () => {
    const relay = await linkRelay(await oldServer());
    await expect(dial(relay.port, { secret, linkEncryption: 'required' })).rejects.toThrow(
      /required, and the server runs release 0.2.0/,
    );
    expect(relay.seen()).not.toMatch(/proof|edge-1/);
    const { log, text } = recordedLog();
    await dial(relay.port, { secret, log });
    expect(text()).toMatch(/not encrypted/);
  });
});

test.each([startHttpProxy, startSocksProxy])(
  'a link through a proxy is exposed only without a secret, and then carries no accounts (%#)',
  async (start) => {
    const via = (await start({})).url;
    const holdsAccounts = (note: unknown) => JSON.stringify(note).includes('hash');
    const secured = await linkServer({ secret });
    (await dial(secured.port, { secret, via, holdsAccounts })).channel.send({ text: 'hash' });
    await secured.ends[0].hears('hash');
    const plain = await linkServer();
    const agent = await dial(plain.port, { via, holdsAccounts });
    await dial(plain.port);
    const exposed = [...secured.ends, ...plain.ends].map(({ channel }) => channel.exposed);
    expect(exposed).toEqual([false, true, false]);
    for (const text of ['usage', 'hash', 'later']) agent.channel.send({ text });
    expect(await agent.ending()).toMatch(/accounts are not sent over a plain link/);
    expect(await plain.ends[0].ending()).toMatch(/set secret_file on both$/);
    expect(plain.ends[0].heard).toEqual(['usage']);
  },
);

test('an encrypted peer that stops reading is dropped once the send buffer is full', async () => {
  const server = await linkServer({ secret });
  const relay = await linkRelay(server.port);
  await dial(relay.port, { secret });
  relay.sockets.server[0].pause();
  const [end] = server.ends;
  const note = Object.freeze({ text: 'x'.repeat(MIB) });
  for (let sent = 0; end.reasons.length === 0 && sent < 2 * MAX_UNSENT_BYTES; sent += MIB) {
    end.channel.send(note);
    await turn();
  }
  expect(end.reasons).toEqual([expect.stringMatching(/reads too slowly/)]);
});

test.each([
  [MAX_FRAME_BYTES + 1, true, /larger than 4 MiB/],
  [9000, false, /greeting is larger than 8 KiB/],
])('an encrypted frame of %i bytes is refused', async (bytes, greets, reason) => {
  const server = await linkServer({ secret });
  const { ws, challenge, closed } = await bareSocket(server.port);
  const owner = {
    transmit: (data: Buffer, sent: () => void) => ws.send(data, sent),
    checkLength() {},
    received() {},
    failed() {},
  };
  const tls = new Encryption('caller', keyOf(secret), owner, () => {
    const { hello } = answerChallenge(challenge, AGENT, secret, tls.binding);
    if (greets) tls.send('message', Buffer.from(JSON.stringify(hello)));
    tls.send('message', Buffer.alloc(bytes));
  });
  ws.on('message', (data: Buffer) => tls.receive(data));
  await closed;
  expect(server.logged()).toMatch(reason);
});

test('bytes that are not TLS end the greeting, with a logged reason', async () => {
  const server = await linkServer({ secret });
  const { ws, closed } = await bareSocket(server.port);
  ws.send(Buffer.from('not a handshake'));
  expect(await closed).toMatch(/encryption failed/);
  expect(server.logged()).toMatch(/encryption failed/);
});

describeWith(['openssl'], 'with certificates', () => {
  function site() {
    const { ca, issue } = certificateAuthority();
    const { cert, key } = issue();
    const pem = { cert: readFileSync(cert, 'utf8'), key: readFileSync(key, 'utf8') };
    return { pem, tls: loadCredentials({ tls: { ca } }).tls };
  }

  /** Ends TLS in front of a plain port, or in front of a port with TLS of its own. */
  async function tlsProxy(port: number, { pem, tls }: ReturnType<typeof site>, again: boolean) {
    let fromServer = '';
    const proxy = createTlsServer(pem, (front) => {
      const target = { host: '127.0.0.1', port };
      const back = again ? connectTls({ ...target, ...tls }) : connect(target);
      back.on('data', (data: Buffer) => (fromServer += data.toString('latin1')));
      for (const socket of [front, back]) socket.on('error', () => {});
      front.pipe(back).pipe(front);
    });
    return { port: await listenDuringTest(proxy), seen: () => fromServer };
  }

  test.each([false, true])('a proxy that ends TLS reads nothing (again: %s)', async (again) => {
    const own = site();
    const server = await linkServer({ secret, tls: again ? own.pem : undefined });
    const proxy = await tlsProxy(server.port, own, again);
    await (await dial(proxy.port, { secret, tls: own.tls })).hears('hello');
    expect(proxy.seen()).toContain('nonce');
    expect(proxy.seen()).not.toMatch(/hello|proof/);
  });

  test('a proxy cannot pass its own TLS session off as one that reaches the server', async () => {
    const server = await linkServer({ secret });
    const { ws, challenge, closed } = await bareSocket(server.port);
    ws.send(JSON.stringify(answerChallenge(challenge, AGENT, secret, 'a'.repeat(64)).hello));
    expect(await closed).toMatch(/greeting was changed/);
    const own = newChallenge(secret, 'b'.repeat(64));
    const { hello } = answerChallenge(JSON.stringify(own), AGENT, secret, 'a'.repeat(64));
    expect(() => answerHello(JSON.stringify(hello), own, secret, own.binding)).toThrow(/secret/);
  });

  test('a certificate does not take the place of the secret', async () => {
    const server = createServer();
    const secureContext = createSecureContext(site().pem);
    const sockets = new WebSocketServer({ server });
    const attempt = dial(await listenDuringTest(server), { secret });
    const [ws] = await once(sockets, 'connection');
    ws.send(JSON.stringify(newChallenge(secret)));
    new TLSSocket(createWebSocketStream(ws), { isServer: true, secureContext }).on(
      'error',
      () => {},
    );
    await expect(attempt).rejects.toThrow(/encryption failed \(UNABLE_TO_VERIFY/);
  });
});
