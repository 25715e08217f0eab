import { once } from 'node:events';
import { connect } from 'node:net';
import { Worker } from 'node:worker_threads';
import { expect, onTestFinished, test } from 'vitest';
import { messageOf } from '../../../shared/failure.js';
import { connectToHost, waitForSlowAddresses } from '../../../shared/net/connect.js';
import { freePort } from '../../support/ports.js';
import { startEcho } from '../../support/wire.js';

const V4 = { address: '127.0.0.1', family: 4 };
const V6 = { address: '::1', family: 6 };

/** Its queue is full until `resume`, so the kernel drops a new SYN, which is sent again after 1 s. */
async function stalledServer(host: string, port: number) {
  const flag = new Int32Array(new SharedArrayBuffer(4));
  const worker = new Worker(
    `const { parentPort, workerData: { flag, host, port } } = require('node:worker_threads');
     require('node:net').createServer((socket) => socket.on('error', () => {}))
       .listen({ host, port, backlog: 1 }, () => {
         parentPort.postMessage('listening');
         Atomics.wait(flag, 0, 0);
       });`,
    { eval: true, workerData: { flag, host, port } },
  );
  await once(worker, 'message');
  const fillers = [connect(port, host), connect(port, host)];
  await Promise.all(fillers.map((socket) => once(socket, 'connect')));
  onTestFinished(async () => {
    for (const socket of fillers) socket.destroy();
    await worker.terminate();
  });
  return { resume: () => Atomics.store(flag, 0, 1) && Atomics.notify(flag, 0) };
}

async function reached(port: number, addresses: (typeof V4)[], signal = AbortSignal.any([])) {
  const socket = await connectToHost({ host: 'site.invalid', port }, signal, addresses);
  const { remoteAddress } = socket;
  socket.destroy();
  return remoteAddress;
}

test.each([[[V4, V6]], [[V6, V4]]])(
  'a slow address is reached beside a broken one (%#)',
  async (addresses) => {
    const port = await freePort();
    const { resume } = await stalledServer(V4.address, port);
    setTimeout(resume, 600);
    expect(await reached(port, addresses)).toBe(V4.address);
  },
);

test('a client that opens its own socket waits for a slow address too', async () => {
  const port = await freePort();
  const { resume } = await stalledServer(V4.address, port);
  setTimeout(resume, 300);
  waitForSlowAddresses();
  const socket = connect({
    host: 'site.invalid',
    port,
    lookup: (_host, _options, done) => done(null, [V4, V6]),
  });
  onTestFinished(() => void socket.destroy());
  await once(socket, 'connect');
  expect(socket.remoteAddress).toBe(V4.address);
});

test('a silent address does not keep the next one waiting', async () => {
  const port = await startEcho();
  await stalledServer('127.0.0.2', port);
  expect(await reached(port, [{ address: '127.0.0.2', family: 4 }, V4])).toBe(V4.address);
});

test('an abort ends the attempts with its reason', async () => {
  const port = await freePort();
  await stalledServer(V4.address, port);
  await expect(reached(port, [V4, V6], AbortSignal.timeout(400))).rejects.toThrow(/timeout/);
});

test('when every address fails, the error has a code and a message', async () => {
  const error = await reached(await freePort(), [V6, V4]).catch((error) => error);
  expect([error.code, error.message]).toEqual(['ECONNREFUSED', expect.stringContaining('connect')]);
  expect(messageOf(new AggregateError([new Error('one'), new Error('two')]))).toBe('one; two');
});
