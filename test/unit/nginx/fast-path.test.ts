import { connect, type Socket } from 'node:net';
import { Duplex } from 'node:stream';
import { setImmediate as nextTurn } from 'node:timers/promises';
import fc from 'fast-check';
import { expect, onTestFinished, test, vi } from 'vitest';
import { startApi } from '../../../local/api/server.js';
import {
  type AdmitTicket,
  createAdmission,
  MAX_HOLD_MS,
  MAX_TICKET_BYTES,
} from '../../../local/front-ends/nginx/admission.js';
import { FastPath, HEAD } from '../../../local/front-ends/nginx/fast-path.js';
import { ticket } from '../../support/nginx-wire.js';
import { freePort } from '../../support/ports.js';
import { PASS, recordingContext } from '../../support/recording-gate.js';
import { until } from '../../support/wait.js';

const framed = (body: string) => `${HEAD}${body.length}\r\n\r\n${body}`;
const refusal = (message: string) =>
  ({ ok: false, reason: 'denied', status: 403, message }) as const;

async function start() {
  const context = recordingContext();
  const port = await freePort();
  const api = await startApi({ api: { host: '127.0.0.1', port } }, context);
  onTestFinished(() => api.close(0));
  const socket = connect(port, '127.0.0.1').on('error', () => {});
  let received = '';
  socket.on('data', (chunk) => (received += chunk.toString('latin1')));
  const statuses = () => [...received.matchAll(/^HTTP\/1\.1 (\d+)/gm)].map(([, code]) => +code);
  return {
    ...context,
    socket,
    received: () => received,
    send: (text: string) => socket.write(text, 'latin1'),
    answers: (count: number) => until('answers', () => statuses().length >= count && statuses()),
  };
}

/** A connection with no kernel in between, so that the test decides where reads are split. */
function inMemory(admit: AdmitTicket, clientReads = true) {
  const seen = { written: '', passedOn: '' };
  const socket = new Duplex({
    read() {},
    write(chunk, _encoding, done) {
      seen.written += chunk.toString('latin1');
      if (clientReads) done();
    },
  });
  const serveHttp = () => socket.on('data', (chunk) => (seen.passedOn += chunk.toString('latin1')));
  new FastPath(admit, serveHttp, 1).serve(Object.assign(socket as Socket, { setTimeout() {} }));
  return { socket, seen };
}

test('keeps pipelined answers in order, across a late one and the change to node:http', async () => {
  const { gate, send, answers } = await start();
  gate.decide = ({ uid }) => (uid === 'late' ? 'hold' : PASS);
  const health = 'GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n';
  send(framed(ticket({ uid: 'late' })) + framed(ticket()) + health + framed('nonsense'));
  (await until('the check', () => [...gate.held][0]))(refusal('No.'));
  expect(await answers(4)).toEqual([401, 204, 200, 401]);
  send(framed(ticket()));
  expect((await answers(5))[4]).toBe(204);
});

test.each([
  ['the fast path', ''],
  ['node:http', 'GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n'],
])('withdraws a waiting check on %s when nginx hangs up', async (_, before) => {
  const { gate, send, socket } = await start();
  gate.decide = () => 'hold';
  send(before + framed(ticket()));
  await until('the check', () => gate.held.size === 1);
  socket.destroy();
  await until('the withdrawal', () => gate.held.size === 0);
  expect(gate.checks).toHaveLength(1);
});

test('answers an over-long ticket, a fault and any message in a way that nginx can read', async () => {
  const { gate, send, answers, received } = await start();
  gate.decide = ({ uid }) => {
    if (uid === 'fault') throw new Error('fault');
    return refusal(`a\r\nb\0${'é'.repeat(5000)}`);
  };
  const uids = ['ann', 'fault', 'x'.repeat(4 * MAX_TICKET_BYTES), 'ann'];
  send(uids.map((uid) => framed(ticket({ uid }))).join(''));
  expect(await answers(4)).toEqual([401, 401, 401, 401]);
  const details = received().match(/(?<=^X-Weir: ).*/gm)!;
  expect(details.map((detail) => detail.slice(0, 3))).toEqual(['403', '500', '400', '403']);
  expect(Buffer.from(details[0], 'latin1').toString()).toMatch(/^403 - a\?\?b\?é{100,400}$/);
  expect(details[3]).toBe(details[0]);
});

test('refuses a check that would outlast the timeout of nginx', () => {
  vi.useFakeTimers();
  onTestFinished(() => void vi.useRealTimers());
  const context = recordingContext();
  const { gate } = context;
  gate.decide = () => 'hold';
  const done = vi.fn();
  createAdmission(context)(ticket(), done);
  vi.advanceTimersByTime(MAX_HOLD_MS);
  expect(done.mock.calls).toEqual([[{ status: 401, detail: expect.stringMatching(/^429 1 /) }]]);
  expect(gate.held.size).toBe(0);
});

test('stops reading from a client that takes no answers', async () => {
  const { socket } = inMemory((_, done) => void done({ status: 204, detail: '1 1' }), false);
  const requests = framed(ticket()).repeat(100);
  for (let i = 0; i < 100; i++) socket.push(requests);
  await nextTurn();
  expect(socket.isPaused()).toBe(true);
  expect(socket.writableLength).toBeLessThan(2 * socket.writableHighWaterMark);
});

test('takes exactly the well-formed requests, however they are damaged and split', async () => {
  const byte = fc.oneof(fc.constantFrom(...'\r\n 09+-:'), fc.nat(255).map(String.fromCharCode));
  const body = fc.string({ unit: byte, maxLength: 30 });
  const damage = fc.array(fc.tuple(fc.nat(), fc.nat(2), fc.string({ unit: byte, maxLength: 6 })), {
    maxLength: 2,
  });
  const cuts = fc.array(fc.integer({ min: 1, max: 120 }), { minLength: 1 });
  const grammar = new RegExp(`^${HEAD.replaceAll('.', '\\.')}(\\d{1,5})\r\n\r\n`);

  const property = fc.asyncProperty(fc.array(body), damage, cuts, async (bodies, edits, sizes) => {
    // The padding completes any request that the damage has made longer.
    let input = bodies.map(framed).join('');
    for (const [place, removed, added] of edits) {
      const at = place % (input.length + 1);
      input = input.slice(0, at) + added + input.slice(at + removed);
    }
    const padding = '!'.repeat(MAX_TICKET_BYTES + 1);
    const expected: string[] = [];
    let rest = input + padding;
    for (let head; (head = grammar.exec(rest)) && +head[1] <= MAX_TICKET_BYTES;) {
      expected.push(rest.slice(head[0].length, head[0].length + +head[1]));
      rest = rest.slice(head[0].length + +head[1]);
    }

    const tickets: string[] = [];
    const { socket, seen } = inMemory((text, done) => {
      const answer = () => done({ status: 204, detail: String(number) });
      const number = tickets.push(text);
      if (text.length % 2) answer();
      else queueMicrotask(answer);
      return undefined;
    });
    await nextTurn();
    for (let at = 0, i = 0; at < input.length;) {
      socket.push(input.slice(at, (at += sizes[i++ % sizes.length])), 'latin1');
      if (i % 3 === 0) await nextTurn();
    }
    socket.push(padding);
    await nextTurn();
    expect(tickets).toEqual(expected);
    expect(seen.written.match(/(?<=X-Weir: )\d+/g) ?? []).toEqual(
      expected.map((_, i) => `${i + 1}`),
    );
    expect(seen.passedOn).toBe(rest);
  });
  await fc.assert(property, { seed: 3, numRuns: 1000 });
});
