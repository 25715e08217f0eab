import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { createServer, type ServerResponse } from 'node:http';
import { createServer as createHttpsServer } from 'node:https';
import { connect as connectTls } from 'node:tls';
import { describe, expect, test } from 'vitest';
import { WebSocket, WebSocketServer } from 'ws';
import { MIB } from '../../../shared/bytes.js';
import { certificateAuthority } from '../../support/certificates.js';
import { ask, basic, head } from '../../support/http-client.js';
import { listenDuringTest } from '../../support/listen.js';
import { until } from '../../support/wait.js';
import { pattern, site, startSite, startTcpServer, Wire } from '../../support/wire.js';
import { fileWith, reverseProxy } from './setup.js';

const UPGRADE = head('GET / HTTP/1.1', 'Host: a', 'Connection: Upgrade', 'Upgrade: echo');

/** Sends one raw request, and gives what the site says it received. */
async function seen(port: number, line: string, ...headers: string[]) {
  const wire = await Wire.open(port, head(line, ...headers, 'Connection: close'));
  return JSON.parse((await wire.done()).body.toString());
}

function startUpgradingEcho() {
  const switched = head('HTTP/1.1 101 Switching Protocols', 'Connection: Upgrade', 'Upgrade: echo');
  return startTcpServer((socket) =>
    socket.once('data', () => socket.write(`${switched}hello `) && socket.pipe(socket)),
  );
}

describe('headers', () => {
  test('hop-by-hop ones stop here, both ways, and forwarding ones are set', async () => {
    const upstream = await startSite((request, response) => {
      response.setHeader('Connection', 'X-Inner').setHeader('X-Inner', '1');
      response.setHeader('Set-Cookie', ['a=1', 'b=2']);
      site(request, response);
    });
    const { port } = await reverseProxy(upstream);
    const headers = {
      Host: 'Shop.example:8080',
      Connection: 'X-Outer, Host, X-Forwarded-For',
      'X-Outer': '1',
      'X-Kept': 'yes',
      TE: 'trailers',
      'Proxy-Authorization': 'secret',
      Forwarded: 'host=other.example',
      'X-Forwarded-Host': 'other.example',
      'X-Forwarded-For': '192.0.2.1',
      'X-Real_IP': '192.0.2.1',
    };
    const answer = await ask(port, '/', { headers });
    expect(answer.json().headers).toEqual({
      host: 'Shop.example:8080',
      'x-kept': 'yes',
      'x-forwarded-host': 'Shop.example:8080',
      'x-forwarded-for': '192.0.2.1, 127.0.0.1',
      'x-forwarded-proto': 'http',
      'x-real-ip': '127.0.0.1',
    });
    expect(answer.headers['x-inner']).toBeUndefined();
    expect(answer.headers['set-cookie']).toEqual(['a=1', 'b=2']);
  });

  test.each(['Content-Length: 2', 'Connection: close'])('keep their bytes (%s)', async (frame) => {
    const field = 'Content-Disposition: attachment; filename="é日本.txt"';
    const upstream = await startTcpServer((socket) =>
      socket.once('data', () => socket.end(`${head('HTTP/1.1 200 OK', frame, field)}hi`)),
    );
    const { port } = await reverseProxy(upstream);
    const wire = await (await Wire.open(port, head('GET / HTTP/1.1', 'Host: a'))).sees('hi');
    expect(wire.bytes.toString()).toContain(field);
  });

  test('of a stream are sent before its first byte', async () => {
    const { port } = await reverseProxy(await startSite((_, response) => response.flushHeaders()));
    const wire = await Wire.open(port, head('GET / HTTP/1.1', 'Host: a'));
    expect((await wire.sees('\r\n\r\n')).text).toMatch(/^HTTP\/1.1 200 OK/);
  });
});

describe('the host that is judged is the host that is served', () => {
  test('a URL in the request line wins', async () => {
    const { port, gate } = await reverseProxy(await startSite(), { dst: 'host+path' });
    const line = 'GET http://paid.example//a/../%62ig?x=1 HTTP/1.1';
    const { url, headers } = await seen(port, line, 'Host: free.example');
    expect([headers.host, url]).toEqual(['paid.example', '//a/../%62ig?x=1']);
    expect(gate.requests[0].dst).toBe('paid.example/big');
  });

  test.each([
    ['GET / HTTP/1.1', 'Host: a', 'host: b'],
    ['GET / HTTP/1.1', 'Host: free.example/x'],
    ['GET / HTTP/1.1', 'Host: free.example@paid.example'],
    ['GET / HTTP/1.1', 'Host: paid.example..'],
    ['GET / HTTP/1.1', 'Host: paid.example:80:80'],
    ['GET / HTTP/1.1', 'Accept: */*'],
    ['PUT / HTTP/1.1', 'Host: a', 'Transfer-Encoding: gzip, chunked'],
    ['PUT / HTTP/1.1', 'Host: a', 'Transfer-Encoding: gzip', 'Transfer-Encoding: chunked'],
    ['PUT / HTTP/1.1', 'Host: a', 'Transfer-Encoding: chunked', 'Content-Length: 1'],
    ['GET http://a@b/ HTTP/1.1', 'Host: b'],
    ['GET /a#/../b HTTP/1.1', 'Host: a'],
    ['CONNECT a:80 HTTP/1.1', 'Host: a'],
  ])('%s with %s is a bad request', async (line, ...headers) => {
    const { port, gate } = await reverseProxy(await startSite());
    const wire = await (await Wire.open(port, head(line, ...headers))).done();
    expect([wire.text.slice(0, 12), gate.requests]).toEqual(['HTTP/1.1 400', []]);
  });

  test('an offer of HTTP/2 is ignored, and its body still arrives', async () => {
    const { port } = await reverseProxy(await startSite());
    const offer = ['Host: a', 'Connection: Upgrade', 'Upgrade: h2c'];
    const wire = await Wire.open(port, head('GET /first HTTP/1.1', ...offer));
    await wire.sees('"received":0');
    wire.socket.write(`${head('POST / HTTP/1.1', ...offer, 'Content-Length: 3')}abc`);
    expect((await wire.sees('"received":3')).text).not.toContain('h2c');
  });
});

describe('upgrades', () => {
  test('a WebSocket echoes, and both directions count', async () => {
    const server = createServer();
    new WebSocketServer({ server }).on('connection', (peer) =>
      peer.on('message', (data) => peer.send(data)),
    );
    const { port, gate } = await reverseProxy(await listenDuringTest(server));
    const client = new WebSocket(`ws://127.0.0.1:${port}/`);
    await once(client, 'open');
    client.send(pattern(MIB));
    expect((await once(client, 'message'))[0].equals(pattern(MIB))).toBe(true);
    expect(gate.used).toEqual({ up: MIB + 14, down: MIB + 10 });
    client.terminate();
  });

  test('early bytes count on both sides, and the heads do not', async () => {
    const { port, gate } = await reverseProxy(await startUpgradingEcho());
    const wire = await (await Wire.open(port, `${UPGRADE}early`)).sees('hello early');
    expect(gate.used).toEqual({ up: 5, down: 11 });
    gate.cutAll();
    await wire.done();
  });

  test('one that the upstream declines is an ordinary response', async () => {
    const upstream = await startSite((_, response) => response.end(pattern(4 * MIB)));
    const wire = await Wire.open(
      (await reverseProxy(upstream)).port,
      UPGRADE + head('HEAD / HTTP/1.0'),
    );
    const { body } = await wire.done();
    expect(body.subarray(0, 4 * MIB).equals(pattern(4 * MIB))).toBe(true);
    expect(`${body.subarray(4 * MIB)}`).toMatch(/^HTTP\/1.1 200 /);
  });

  test.each([
    ['Content-Length: 4', 'bo', 'dy'],
    ['Transfer-Encoding: chunked', '2\r\nbo\r\n', '2\r\ndy\r\n0\r\n\r\n'],
  ])('one with a body switches after that body (%s)', async (framing, first, rest) => {
    let upstream: Wire | undefined;
    const server = await startTcpServer((socket) => {
      upstream = new Wire(socket);
      socket.once('data', () => socket.write(`${head('HTTP/1.1 101 UPGRADED', 'Upgrade: tcp')}hi`));
    });
    const { port, gate } = await reverseProxy(server);
    const request = head(
      'POST / HTTP/1.1',
      'Host: a',
      'Connection: Upgrade',
      'Upgrade: tcp',
      framing,
    );
    const wire = await Wire.open(port, request + first);
    await until('the first of the body', () => upstream?.text.endsWith(first));
    wire.socket.write(`${rest}raw`);
    await Promise.all([wire.sees('\r\n\r\nhi'), upstream!.sees('raw')]);
    expect(upstream!.text).toContain('Upgrade: tcp');
    expect([`${upstream!.body}`, gate.used]).toEqual([`${first}${rest}raw`, { up: 7, down: 2 }]);
  });

  test.each(['h2c', 'tcp'])(
    'a reset in the body of one to %s ends only that request',
    async (to) => {
      const { port, gate } = await reverseProxy(await startSite());
      const offer = ['Host: a', 'Connection: Upgrade', `Upgrade: ${to}`, 'Content-Length: 9'];
      const wire = await Wire.open(port, `${head('POST / HTTP/1.1', ...offer)}abc`);
      await until('the first of the body', () => gate.used.up === 3);
      wire.socket.resetAndDestroy();
      await until('the transfer to end', () => gate.open.size === 0);
      expect((await ask(port, '/')).status).toBe(200);
    },
  );
});

describe('connections', () => {
  test('a request is sent again when a kept-alive upstream has just closed', async () => {
    const used = new WeakSet();
    const upstream = await startSite((request, response) => {
      if (used.has(request.socket)) return request.socket.destroy();
      used.add(request.socket);
      site(request, response);
    });
    const { port } = await reverseProxy(upstream, { timeouts: { reuseMs: Infinity } });
    const statuses = [];
    for (const method of ['GET', 'GET', 'POST']) {
      statuses.push((await ask(port, '/', { method })).status);
    }
    expect(statuses).toEqual([200, 200, 502]);
  });

  test('what is not HTTP gets a page, but never inside a response', async () => {
    const { port } = await reverseProxy(await startSite((_, response) => response.write('part')));
    const status = async (text: string) => (await (await Wire.open(port, text)).done()).text;
    expect(await status('hello\r\n')).toMatch(/^HTTP\/1.1 400 .*not valid HTTP/s);
    expect(await status(head('GET / HTTP/1.1', `A: ${'a'.repeat(MIB)}`))).toMatch(
      /^HTTP\/1.1 431 /,
    );
    const request = head('PUT / HTTP/1.1', 'Host: a', 'Transfer-Encoding: chunked');
    const wire = await (await Wire.open(port, request)).sees('part');
    wire.socket.write('hello\r\n');
    expect([`${(await wire.done()).body}`, wire.error]).toEqual(['4\r\npart\r\n', undefined]);
  });

  test.each([
    'SSH-2.0-OpenSSH\r\n',
    head('HTTP/1.1 101 Switching Protocols', 'Upgrade: echo'),
    head('HTTP/1.1 200 OK', 'Content-Length: 1', 'Transfer-Encoding: chunked'),
  ])('an upstream that answers %j is a 502', async (answer) => {
    const upstream = await startTcpServer((socket) =>
      socket.on('data', () => socket.write(answer)),
    );
    expect((await ask((await reverseProxy(upstream)).port, '/')).status).toBe(502);
  });

  test("what an upstream sends beyond its response never becomes another user's", async () => {
    const response = (body: string) => head('HTTP/1.1 200 OK', 'Content-Length: 4') + body;
    const upstream = await startTcpServer((socket) =>
      socket.on('data', () => socket.write(response('mine') + response('more').slice(0, 20))),
    );
    const { port } = await reverseProxy(upstream);
    expect(`${(await ask(port, '/')).bytes} ${(await ask(port, '/')).bytes}`).toBe('mine mine');
  });

  test('silent peers are timed out', async () => {
    const upstream = await startSite((q, response) => q.url === '/quick' && response.end('ok'));
    const timeouts = { handshakeMs: 500, keepAliveMs: 500, stallMs: 500 };
    const { port, gate, logged } = await reverseProxy(upstream, { timeouts });
    const close = 'Connection: close';
    const outcomes = [
      'GET / HT',
      head('GET /quick HTTP/1.1', 'Host: a'),
      head('GET /never HTTP/1.1', 'Host: a', close),
      head('PUT /never HTTP/1.1', 'Host: a', 'Content-Length: 1'),
    ].map(async (text) => (await (await Wire.open(port, text)).done()).text.slice(9, 12));
    expect(await Promise.all(outcomes)).toEqual(['', '200', '504', '408']);
    expect(gate.used.down).toBe(2);
    expect(logged()).toContain('stall_timeout=');
  });

  test('a drain closes idle connections, and lets a response finish', async () => {
    let pending: ServerResponse | undefined;
    const upstream = await startSite((_, response) => (pending = response));
    const { port, proxy } = await reverseProxy(upstream);
    const idle = await Wire.open(port);
    const busy = await Wire.open(port, head('GET / HTTP/1.1', 'Host: a'));
    await until('the request to arrive', () => pending);
    const closed = proxy.close(600_000);
    await idle.done();
    pending!.end('all of it');
    expect((await busy.done()).text).toMatch(/Connection: close\r\n.*all of it$/s);
    await closed;
  });
});

describe('options', () => {
  test('uid= takes the user from the request', async () => {
    const uid = { from: 'header', name: 'X-User' } as const;
    const { port, gate } = await reverseProxy(await startSite(), { uid });
    await seen(port, 'GET / HTTP/1.1', 'Host: a', 'x-user: Zoë');
    expect(gate.requests).toEqual([{ uid: 'Zoë', dst: 'a' }]);
  });

  test('users= checks the password, keeps it here, and ends a removed user', async () => {
    const usersFile = fileWith('ann one\nbob two\n');
    const upstream = await startSite((q, r) => (q.url === '/live' ? r.write('x') : site(q, r)));
    const { port, gate } = await reverseProxy(upstream, { uid: { from: 'basic' }, usersFile });
    const wrong = await ask(port, '/', { auth: 'ann:two' });
    expect([wrong.status, wrong.headers['www-authenticate']?.slice(0, 5)]).toEqual([401, 'Basic']);
    expect((await ask(port, '/')).status).toBe(401);
    expect(
      (await ask(port, '/', { auth: 'ann:one' })).json().headers.authorization,
    ).toBeUndefined();
    expect(gate.requests.map(({ uid }) => uid)).toEqual(['ann']);

    const live = async (pair: string) => {
      const request = head('GET /live HTTP/1.1', 'Host: a', `Authorization: ${basic(pair)}`);
      return (await Wire.open(port, request)).sees('\r\nx\r\n');
    };
    const [ann, bob] = [await live('ann:one'), await live('bob:two')];
    writeFileSync(usersFile, 'bob two\n');
    await ann.done();
    expect([bob.ended, gate.open.size]).toEqual([false, 1]);
  });

  test.each(['query', 'header', 'cookie'] as const)(
    'with users=, the login is the UID of a request whose %s names none',
    async (from) => {
      const options = { uid: { from, name: 'u' }, usersFile: fileWith('ann one\n') };
      const { port, gate } = await reverseProxy(await startSite(site), options);
      await ask(port, '/', { auth: 'ann:one' });
      await ask(port, '/?u=', { auth: 'ann:one', headers: { u: '', cookie: 'u=' } });
      expect(gate.requests.map(({ uid }) => uid)).toEqual(['ann', 'ann']);
    },
  );

  test('hosts= picks the upstream, and follows its file', async () => {
    const named = (name: string) => startSite((_, response) => response.end(name));
    const [main, other] = [await named('main'), await named('other')];
    const hostsFile = fileWith(`.a.example 127.0.0.1:${other}\n`);
    const { port, logged } = await reverseProxy(main, { hostsFile });
    const served = async (host: string) => `${(await ask(port, '/', { headers: { host } })).bytes}`;
    expect([await served('WWW.a.example:80'), await served('b.example')]).toEqual([
      'other',
      'main',
    ]);
    writeFileSync(hostsFile, `b.example http://127.0.0.1:${other}\n`);
    await until('the new file', async () => (await served('b.example')) === 'other');
    expect(await served('a.example')).toBe('main');
    writeFileSync(hostsFile, '\r\n');
    await until('the complaint', () => logged().includes('to remove all hosts'));
    expect(await served('b.example')).toBe('other');
    writeFileSync(hostsFile, '# none\n');
    await until('no hosts', async () => (await served('b.example')) === 'main');
  });
});

describe('TLS', () => {
  async function secure(upstream: number, limitBytes?: number) {
    const { ca, issue } = certificateAuthority();
    const tls = issue();
    const { port, gate } = await reverseProxy(upstream, { tls, limitBytes });
    const open = (text: string) => {
      const wire = new Wire(connectTls({ host: '127.0.0.1', port, ca: readFileSync(ca) }));
      wire.socket.write(text);
      return wire;
    };
    return { port, gate, open, tls, issue };
  }

  test('a download is cut at the byte, and plain HTTP on the port harms nothing', async () => {
    const { port, open } = await secure(await startSite(), MIB);
    await (await Wire.open(port, head('GET / HTTP/1.1', 'Host: a'))).done();
    const wire = await open(head(`GET /bytes/${2 * MIB} HTTP/1.1`, 'Host: a')).done();
    expect(wire.body.equals(pattern(MIB))).toBe(true);
  });

  test('an upgraded connection relays under short spends, to its end', async () => {
    const { gate, open } = await secure(await startUpgradingEcho());
    gate.stepBytes = 5003;
    const wire = await open(UPGRADE).sees('hello ');
    wire.socket.end(pattern(MIB));
    expect((await wire.done()).body.subarray(6).equals(pattern(MIB))).toBe(true);
  });

  test('a renewed certificate is served without a restart, even from UTF-16', async () => {
    const { open, tls, issue } = await secure(await startSite());
    const renewed = issue('IP:127.0.0.1,DNS:renewed.example');
    for (const part of ['key', 'cert'] as const)
      writeFileSync(tls[part], `\ufeff${readFileSync(renewed[part], 'utf8')}`, 'utf16le');
    const wire = await until('the new certificate', async () => {
      const next = await open(head('GET / HTTP/1.1', 'Host: a')).sees('"received"');
      const socket = next.socket as ReturnType<typeof connectTls>;
      return socket.getPeerCertificate().subjectaltname?.includes('renewed') ? next : undefined;
    });
    expect(wire.text).toContain('"x-forwarded-proto":"https"');
  });

  test('a key that does not fit stops the start, with the cause', async () => {
    const { issue } = certificateAuthority();
    const tls = { cert: issue().cert, key: issue().key };
    await expect(reverseProxy(1, { tls })).rejects.toThrow(/cert=.*key=.*another certificate/);
  });

  test("an upstream's certificate is checked", async () => {
    const { cert, key } = certificateAuthority().issue();
    const server = createHttpsServer({ cert: readFileSync(cert), key: readFileSync(key) }, site);
    const upstream = `https://127.0.0.1:${await listenDuringTest(server)}`;
    const { port, logged } = await reverseProxy(0, { upstream });
    expect((await ask(port, '/')).status).toBe(502);
    expect(logged()).toContain('certificate');
  });
});
