import type { Socket } from 'node:net';
import { setTimeout as pause } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { MIB } from '../../../shared/bytes.js';
import { freePort } from '../../support/ports.js';
import { until } from '../../support/wait.js';
import { pattern, startEcho, startTcpServer, Wire } from '../../support/wire.js';
import { cutWhenStalled, tcpProxy } from './setup.js';

test('tunnels that share the read buffer each get their own bytes, all counted', async () => {
  const { port, gate } = await tcpProxy(await startEcho());
  const data = pattern(8 * MIB);
  const sent = [0, 1, 2, 3].map((skip) => data.subarray(skip));
  const wires = await Promise.all(sent.map((bytes) => Wire.open(port, bytes)));
  for (const wire of wires) wire.socket.end();
  for (const [i, wire] of wires.entries()) {
    expect((await wire.done()).bytes.equals(sent[i])).toBe(true);
  }
  expect(gate.used).toEqual({ down: 32 * MIB - 6, up: 32 * MIB - 6 });
  expect(gate.requests[0]).toEqual({ uid: '127.0.0.1', dst: 'tcp' });
  await until('the transfers to finish', () => gate.open.size === 0);
});

test('short spends lose and reorder nothing', async () => {
  const { port, gate } = await tcpProxy(await startEcho(), { uid: 'backup' });
  gate.stepBytes = 7001;
  const wire = await Wire.open(port);
  wire.socket.end(pattern(MIB));
  expect((await wire.done()).bytes.equals(pattern(MIB))).toBe(true);
  expect(gate.requests[0].uid).toBe('backup');
});

test('a cut delivers every spent byte to a client that reads late and keeps sending', async () => {
  const upstream = await startTcpServer((socket) => socket.resume().write(pattern(4 * MIB)));
  const { port, gate } = await tcpProxy(upstream);
  const wire = await Wire.open(port);
  wire.socket.pause();
  const spent = await cutWhenStalled(gate);
  await new Promise((sent) => wire.socket.write(pattern(8 * MIB), sent));
  wire.socket.resume();
  expect((await wire.done()).bytes.equals(pattern(spent))).toBe(true);
  expect(wire.error).toBeUndefined();
  expect(gate.used).toEqual({ down: spent, up: 0 });
});

test('all the pieces that a client sends while it waits to be admitted arrive', async () => {
  const { port, gate } = await tcpProxy(await startEcho());
  gate.admitMs = 200;
  const wire = await Wire.open(port);
  for (const piece of ['one ', 'two ', 'three']) await pause(20, wire.socket.write(piece));
  expect((await wire.sees('three')).text).toBe('one two three');
});

test('an upload is cut at the byte', async () => {
  let upstream: Wire | undefined;
  const server = await startTcpServer((socket) => (upstream = new Wire(socket)));
  const { port } = await tcpProxy(server, { limitBytes: MIB + 1 });
  await (await Wire.open(port, pattern(4 * MIB))).done();
  expect((await upstream!.done()).bytes.equals(pattern(MIB + 1))).toBe(true);
});

test.each([undefined, 50])('a client may end first (admitted after %s ms)', async (admitMs) => {
  const upstream = await startTcpServer((socket) => {
    const wire = new Wire(socket);
    socket.on('end', () => socket.end(`got ${wire.length}`));
  });
  const { port, gate } = await tcpProxy(upstream);
  gate.admitMs = admitMs;
  for (const text of ['hello', '']) {
    const wire = await Wire.open(port);
    wire.socket.end(text);
    expect((await wire.done()).text).toBe(`got ${text.length}`);
  }
});

test('an upstream may end first, and still hear the client', async () => {
  let upstream: Wire | undefined;
  const server = await startTcpServer((socket) => (upstream = new Wire(socket.end('bye'))));
  const { port, gate } = await tcpProxy(server);
  gate.stepBytes = 100;
  const wire = await (await Wire.open(port)).done();
  wire.socket.end(pattern(2000));
  expect((await upstream!.done()).bytes).toEqual(pattern(2000));
  expect(wire.text).toBe('bye');
});

test('a client that does not read holds the upstream back', async () => {
  const chunk = pattern(MIB);
  const upstream = await startTcpServer((socket) => {
    for (let i = 0; i < 256; i++) socket.write(chunk);
  });
  const { port, gate } = await tcpProxy(upstream, { timeouts: { tunnelIdleMs: 300 } });
  (await Wire.open(port)).socket.pause();
  await until('the stalled tunnel to be ended', () => gate.used.down > 0 && gate.open.size === 0);
  expect(gate.used.down).toBeLessThan(64 * MIB);
});

test('a tunnel that the gate holds back is not idle', async () => {
  const { port, gate } = await tcpProxy(await startEcho(), { timeouts: { tunnelIdleMs: 300 } });
  Object.assign(gate, { stepBytes: 1, waitMs: 900, admitMs: 400 });
  const wire = await Wire.open(port, 'ab');
  expect((await wire.done()).text).toBe('ab');
});

test('a reset on either side ends the other', async () => {
  const upstreams: Socket[] = [];
  const server = await startTcpServer((socket) => upstreams.push(socket.resume()));
  const { port, gate } = await tcpProxy(server);
  const first = await Wire.open(port, 'a');
  await until('the first tunnel', () => gate.used.up === 1 && upstreams[0]);
  upstreams[0].resetAndDestroy();
  await first.done();
  const second = await Wire.open(port, 'b');
  await until('the second tunnel', () => gate.used.up === 2 && upstreams[1]);
  second.socket.resetAndDestroy();
  await until('the upstream to be closed', () => upstreams[1].readableEnded);
  expect(gate.open.size).toBe(0);
});

test('a refused client and a dead upstream both get a close, and cost nothing', async () => {
  const { port, gate, logged, metrics } = await tcpProxy(await freePort());
  expect((await (await Wire.open(port, 'hello')).done()).length).toBe(0);
  expect(logged()).toContain('ECONNREFUSED');
  expect(await metrics.metrics()).toMatch(/weir_proxy_upstream_errors_total\{.*\} 1/);
  gate.limitBytes = 0;
  expect((await (await Wire.open(port, 'hello')).done()).length).toBe(0);
  expect(gate.used).toEqual({ down: 0, up: 0 });
});

test('a drain takes no new client, serves the open ones, and ends with the last', async () => {
  const { port, proxy, gate } = await tcpProxy(await startEcho());
  const wire = await (await Wire.open(port, 'one')).sees('one');
  const closed = proxy.close(600_000);
  await expect(Wire.open(port)).rejects.toThrow('ECONNREFUSED');
  // The gate now holds the last byte for longer than a drain waits for a client that was cut.
  Object.assign(gate, { stepBytes: 2, waitMs: 200 });
  wire.socket.end('two');
  expect((await wire.done()).text).toBe('onetwo');
  await closed;
});

test('a drain ends the tunnels that outlast it', async () => {
  const { port, proxy } = await tcpProxy(await startEcho());
  const wire = await (await Wire.open(port, 'one')).sees('one');
  await proxy.close(50);
  expect((await wire.done()).error).toBeUndefined();
});
