import { Agent } from 'node:http';
import { describe, expect, onTestFinished, test } from 'vitest';
import { MIB } from '../../../shared/bytes.js';
import { ask, head } from '../../support/http-client.js';
import { freePort } from '../../support/ports.js';
import { until } from '../../support/wait.js';
import { pattern, site, startSite, startTcpServer, Wire } from '../../support/wire.js';
import { cutWhenStalled, reverseProxy } from './setup.js';

describe.each(['bytes', 'chunks'])('a download of /%s', (kind) => {
  test('that is exactly the quota passes whole, and the next is refused', async () => {
    const { port, gate } = await reverseProxy(await startSite(), { limitBytes: 10 * MIB });
    const first = await ask(port, `/${kind}/${10 * MIB}`);
    expect(first.complete && first.bytes.equals(pattern(10 * MIB))).toBe(true);
    expect(first.headers.ratelimit).toBe(`"user-day";r=${10 * MIB};t=60`);
    const second = await ask(port, `/${kind}/1`);
    expect([second.status, second.headers['retry-after']]).toEqual([429, '60']);
    expect(gate.used).toEqual({ down: 10 * MIB, up: 0 });
  });

  test('that is one byte more is incomplete', async () => {
    const { port } = await reverseProxy(await startSite(), { limitBytes: MIB });
    const { complete, bytes } = await ask(port, `/${kind}/${MIB + 1}`);
    expect([complete, bytes.equals(pattern(MIB))]).toEqual([false, true]);
  });

  test('survives short spends, and leaves both connections fit for reuse', async () => {
    const { port, gate } = await reverseProxy(await startSite());
    const agent = new Agent({ keepAlive: true });
    onTestFinished(() => agent.destroy());
    const before = (await ask(port, '/', { agent })).json().port;
    gate.stepBytes = 5003;
    const { complete, bytes } = await ask(port, `/${kind}/${MIB}`, { agent });
    expect(complete && bytes.equals(pattern(MIB))).toBe(true);
    expect((await ask(port, '/', { agent })).json().port).toBe(before);
  });
});

test('a body that the upstream ends by closing survives short spends', async () => {
  const upstream = await startTcpServer((socket) => {
    socket.once('data', () => socket.write(head('HTTP/1.0 200 OK')) && socket.end(pattern(MIB)));
  });
  const { port, gate } = await reverseProxy(upstream);
  gate.stepBytes = 9001;
  const { complete, bytes } = await ask(port, '/');
  expect(complete && bytes.equals(pattern(MIB))).toBe(true);
});

test('a cut delivers every spent byte to a client that reads late and sends more', async () => {
  const { port, gate } = await reverseProxy(await startSite());
  const request = head(`GET /bytes/${16 * MIB} HTTP/1.1`, 'Host: a');
  const wire = await Wire.open(port, request + request);
  wire.socket.pause();
  const spent = await cutWhenStalled(gate);
  await new Promise((sent) => wire.socket.write(request, sent));
  wire.socket.resume();
  expect((await wire.done()).body.equals(pattern(spent))).toBe(true);
  expect([wire.error, gate.requests.length]).toEqual([undefined, 1]);
});

test('an HTTP/1.0 client can tell a cut body of unknown length from a whole one', async () => {
  const { port } = await reverseProxy(await startSite(), { limitBytes: 1500 });
  const request = head('GET /chunks/1000 HTTP/1.0', 'Connection: keep-alive');
  const whole = await (await Wire.open(port, request)).done();
  expect([whole.body, whole.error]).toEqual([pattern(1000), undefined]);
  const cut = await (await Wire.open(port, request)).done();
  expect([cut.body, cut.error]).toEqual([pattern(500), 'ECONNRESET']);
});

test.each(['bytes', 'chunks'])('a cut before the first of /%s is a refusal', async (kind) => {
  const { port, gate } = await reverseProxy(
    await startSite((request, response) => {
      gate.limitBytes = 0;
      site(request, response);
    }),
  );
  gate.waitMs = 100;
  const answer = await ask(port, `/${kind}/10`, { headers: { accept: 'application/json' } });
  expect([answer.status, answer.json().error]).toEqual([429, 'quota']);
});

test.each([{}, { 'transfer-encoding': 'chunked' }])(
  'an upload is counted (%o)',
  async (headers) => {
    const { port, gate } = await reverseProxy(await startSite());
    gate.stepBytes = 30_001;
    const answer = await ask(port, '/', { method: 'POST', headers }, pattern(2 * MIB));
    expect(answer.json().received).toBe(2 * MIB);
    expect(gate.used).toEqual({ up: 2 * MIB, down: answer.bytes.length });
  },
);

test('an upload is cut at the byte, and its sender still gets the refusal', async () => {
  let upstream: Wire | undefined;
  const server = await startTcpServer((socket) => (upstream = new Wire(socket)));
  const { port } = await reverseProxy(server, { limitBytes: MIB });
  const wire = await Wire.open(port, head('PUT / HTTP/1.1', 'Host: a', `Content-Length: 33554432`));
  await new Promise((sent) => wire.socket.write(pattern(32 * MIB), sent));
  expect((await wire.done()).text).toMatch(/^HTTP\/1.1 429 /);
  expect(wire.error).toBeUndefined();
  expect((await upstream!.done()).body.equals(pattern(MIB))).toBe(true);
});

test('100 Continue is sent only to a client that is admitted', async () => {
  const { port, gate } = await reverseProxy(await startSite());
  const request = head('PUT / HTTP/1.1', 'Host: a', 'Content-Length: 3', 'Expect: 100-continue');
  const wire = await (await Wire.open(port, request)).sees('100 Continue');
  wire.socket.write('abc');
  await wire.sees('"received":3');
  gate.limitBytes = 0;
  expect((await (await Wire.open(port, request)).done()).text).toMatch(/^HTTP\/1.1 429 /);
});

test('HEAD, 204 and 304 have no body, cost nothing, and keep the connection', async () => {
  const { port, gate } = await reverseProxy(
    await startSite(({ url }, response) => {
      response
        .writeHead(Number(url!.slice(1)), url === '/204' ? {} : { 'Content-Length': 9 })
        .end();
    }),
  );
  const lines = ['HEAD /200', 'GET /204', 'GET /304', 'HEAD /404'];
  const wire = await Wire.open(port, lines.map((l) => head(`${l} HTTP/1.1`, 'Host: a')).join(''));
  await wire.sees('404 Not Found');
  const statuses = wire.text.split('\r\n\r\n').map((text) => text.slice(9, 12));
  expect(statuses).toEqual(['200', '204', '304', '404', '']);
  expect(wire.text.match(/Content-Length: 9/g)).toHaveLength(3);
  expect(gate.used).toEqual({ down: 0, up: 0 });
});

test('502 is free, also for an upload', async () => {
  const { port, gate } = await reverseProxy(await freePort());
  expect((await ask(port, '/')).status).toBe(502);
  expect((await ask(port, '/', { method: 'POST' }, pattern(MIB))).status).toBe(502);
  expect(gate.used).toEqual({ down: 0, up: 0 });
});

test('a response that the upstream breaks off is incomplete for the client too', async () => {
  const upstream = await startSite((_, response) =>
    response.write('abc', () => response.destroy()),
  );
  const { complete, bytes } = await ask((await reverseProxy(upstream)).port, '/');
  expect([complete, bytes.toString()]).toEqual([false, 'abc']);
});

test('a client that does not read holds the upstream back, and is dropped in the end', async () => {
  const chunk = pattern(MIB);
  const upstream = await startSite((_, response) => {
    for (let i = 0; i < 256; i++) response.write(chunk);
  });
  const { port, gate } = await reverseProxy(upstream, { timeouts: { stallMs: 500 } });
  (await Wire.open(port, head('GET / HTTP/1.1', 'Host: a'))).socket.pause();
  await until('the client to be dropped', () => gate.used.down > 0 && gate.open.size === 0);
  expect(gate.used.down).toBeLessThan(64 * MIB);
});

test('an upstream that does not read holds the upload back, and then is a 504', async () => {
  const upstream = await startTcpServer(() => {});
  const { port, gate } = await reverseProxy(upstream, { timeouts: { stallMs: 500 } });
  expect((await ask(port, '/', { method: 'PUT' }, Buffer.alloc(128 * MIB))).status).toBe(504);
  expect(gate.used.up).toBeLessThan(64 * MIB);
});

test('time that the gate takes is held against nobody', async () => {
  const { port, gate } = await reverseProxy(await startSite(), { timeouts: { stallMs: 400 } });
  Object.assign(gate, { admitMs: 800, waitMs: 800, stepBytes: 500 });
  const [down, up] = await Promise.all([
    ask(port, '/bytes/1000'),
    ask(port, '/', { method: 'PUT' }, pattern(1000)),
  ]);
  expect([down.bytes.length, up.json().received]).toEqual([1000, 1000]);
});

test('a client that leaves is withdrawn, or has its upstream request ended', async () => {
  let upstream: Wire | undefined;
  const server = await startTcpServer((socket) => (upstream ??= new Wire(socket)));
  const { port, gate } = await reverseProxy(server);
  const admitted = await Wire.open(port, head('GET / HTTP/1.1', 'Host: a'));
  await until('the request to arrive', () => upstream?.length);
  admitted.socket.destroy();
  await upstream!.done();

  gate.admitMs = 600_000;
  const waiting = await Wire.open(port, head('GET / HTTP/1.1', 'Host: a'));
  await until('the gate to be asked', () => gate.requests.length === 2);
  waiting.socket.destroy();
  await until('the withdrawal', () => gate.withdrawn === 1);
  expect(gate.open.size).toBe(0);
});
