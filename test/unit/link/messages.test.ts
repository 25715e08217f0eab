import { once } from 'node:events';
import { setImmediate as turn } from 'node:timers/promises';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { encode } from '../../../shared/link/codec.js';
import {
  HEARTBEAT_MS,
  MAX_FRAME_BYTES,
  MAX_SILENT_BEATS,
  MAX_UNSENT_BYTES,
} from '../../../shared/link/connection.js';
import { AGENT, barePeer, dial, linkServer, SECRET } from '../../support/links.js';
import { until } from '../../support/wait.js';

const noteOf = (bytes: number) => ({ text: 'x'.repeat(bytes - '{"text":""}'.length) });

describe.each([
  ['a plain link', undefined],
  ['an encrypted link', SECRET],
])('on %s', (_, secret) => {
  test('each kind of caller reaches its own service, and messages pass both ways', async () => {
    const server = await linkServer({ secret });
    const agent = await dial(server.port, { secret });
    await dial(server.port, { secret, caller: { role: 'server', index: 2 } });
    agent.channel.send({ text: 'grüß dich' });
    await Promise.all([agent.hears('hello'), server.ends[0].hears('grüß dich')]);
    expect(server.ends).toMatchObject([
      { service: 'agent', caller: AGENT },
      { service: 'server', caller: { role: 'server', index: 2 } },
    ]);
  });

  test('close delivers what was sent and its reason, and the closer hears nothing more', async () => {
    const server = await linkServer({ secret });
    const agent = await dial(server.port, { secret });
    const [end] = server.ends;
    const texts = Array.from({ length: 200 }, (_, i) => `${i}`.repeat(10_000));
    for (const text of texts) end.channel.send({ text });
    end.channel.close('moving on');
    end.channel.send({ text: 'too late' });
    agent.channel.send({ text: 'unheard' });
    expect(await agent.ending()).toBe('moving on');
    expect(agent.heard).toEqual(['hello', ...texts]);
    await server.close();
    expect([end.heard, end.reasons, agent.reasons.length]).toEqual([[], [], 1]);
  });

  test('a long close reason is cut between characters', async () => {
    const server = await linkServer({ secret });
    (await dial(server.port, { secret })).channel.close(`a${'😀'.repeat(100)}`);
    expect(await server.ends[0].ending()).toBe(`a${'😀'.repeat(29)}...`);
  });

  test('a dialling receiver that throws ends its link, and the server hears why', async () => {
    const server = await linkServer({ secret });
    const agent = await dial(server.port, { secret });
    server.ends[0].channel.send({ text: 'throw' });
    expect(await agent.ending()).toMatch(/the receiver broke/);
    expect(await server.ends[0].ending()).toMatch(/the receiver broke/);
  });

  test('a receiver that throws on hearing of the end is logged, and stops nothing', async () => {
    const server = await linkServer({ secret });
    const agent = await dial(server.port, { secret });
    server.ends[0].closed = () => JSON.parse('broken');
    agent.channel.close('done');
    await until('the error', () => server.logged().includes('SyntaxError'));
    expect(await (await dial(server.port, { secret })).hears('hello')).toBe(true);
  });

  test('a message of exactly the limit passes, and one byte more ends the link after send', async () => {
    const server = await linkServer({ secret });
    const agent = await dial(server.port, { secret });
    agent.channel.send(noteOf(MAX_FRAME_BYTES));
    agent.channel.send(noteOf(MAX_FRAME_BYTES + 1));
    expect(agent.reasons).toEqual([]);
    expect(await agent.ending()).toMatch(/too large to send/);
    expect(await server.ends[0].ending()).toMatch(/too large to send/);
    expect(server.ends[0].heard).toHaveLength(1);
  });
});

test('a stopping server tells both ends, and does not wait for a peer that is frozen', async () => {
  const server = await linkServer();
  const agent = await dial(server.port);
  (await barePeer(server.port)).ws.pause();
  await server.close();
  expect(await agent.ending()).toBe('the server is stopping');
  expect(server.ends.flatMap((end) => end.reasons)).toEqual(
    Array(2).fill('the server is stopping'),
  );
});

test.each([
  ['malformed', '{"text":', /not JSON/],
  ['invalid', '{"text":7}', /invalid at text/],
  ['binary', Buffer.from('{"text":"a"}'), /binary/],
  ['oversized', JSON.stringify(noteOf(MAX_FRAME_BYTES + 1)), /larger than 4 MiB/],
  ['fatal', '{"text":"throw"}', /the receiver broke/],
])('a %s message ends that one link, with a logged reason', async (_, frame, reason) => {
  const server = await linkServer();
  const bad = await barePeer(server.port);
  const good = await dial(server.port);
  bad.ws.send(frame);
  bad.ws.send('{"text":"after"}');
  await bad.closed;
  good.channel.send({ text: 'still here' });
  await server.ends[1].hears('still here');
  expect(server.ends[0]).toMatchObject({ heard: [], reasons: [expect.stringMatching(reason)] });
  expect(server.logged()).toMatch(reason);
});

test('a peer that stops reading is dropped once the send buffer is full, not before', async () => {
  const server = await linkServer();
  (await barePeer(server.port)).ws.pause();
  const [end] = server.ends;
  const note = Object.freeze(noteOf(MAX_FRAME_BYTES / 4));
  let sentBytes = 0;
  while (end.reasons.length === 0 && sentBytes < 2 * MAX_UNSENT_BYTES) {
    end.channel.send(note);
    sentBytes += MAX_FRAME_BYTES / 4;
    await turn();
  }
  expect(end.reasons).toEqual([expect.stringMatching(/reads too slowly/)]);
  expect(sentBytes).toBeGreaterThanOrEqual(MAX_UNSENT_BYTES);
});

test('only a frozen message is encoded once', () => {
  const frozen = Object.freeze({ text: 'a' });
  expect(encode(frozen)).toBe(encode(frozen));
  const changing = { text: 'a' };
  encode(changing);
  changing.text = 'b';
  expect(`${encode(changing)}`).toBe('{"text":"b"}');
});

test('a silent peer is dead after the last of its beats, and any byte starts them anew', async () => {
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] });
  onTestFinished(() => void vi.useRealTimers());
  const server = await linkServer();
  const peer = await barePeer(server.port, { silent: true });
  vi.advanceTimersByTime((MAX_SILENT_BEATS - 1) * HEARTBEAT_MS);
  // The answer to a ping shows that the server has read the piece of a message before it.
  peer.ws.send('{"te', { fin: false });
  peer.ws.ping('read?');
  await new Promise((resolve) => peer.ws.on('pong', (data) => data.length > 0 && resolve(data)));
  vi.advanceTimersByTime((MAX_SILENT_BEATS - 1) * HEARTBEAT_MS);
  expect(server.ends[0].reasons).toEqual([]);
  vi.advanceTimersByTime(HEARTBEAT_MS);
  expect(server.ends[0].reasons).toEqual(['the peer was silent for 5 heartbeats']);
});

test('heartbeats keep an idle link open, through a long stall of this process too', async () => {
  const server = await linkServer();
  const agent = await dial(server.port);
  Atomics.wait(
    new Int32Array(new SharedArrayBuffer(4)),
    0,
    0,
    (MAX_SILENT_BEATS + 2) * HEARTBEAT_MS,
  );
  // A link that was opened later and kept silent measures the time that it takes to die.
  await barePeer(server.port, { silent: true });
  await until('the silent link to end', () => server.ends[1].reasons[0]);
  expect([agent.reasons, server.ends[0].reasons]).toEqual([[], []]);
});

test('at a slower pace a peer may be silent for longer, and a message stands in for a beat', async () => {
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval', 'performance'] });
  onTestFinished(() => void vi.useRealTimers());
  const server = await linkServer();
  const peer = await barePeer(server.port, { silent: true });
  let beats = 0;
  peer.ws.on('pong', () => beats++);
  const [end] = server.ends;
  end.channel.pace!(3000);
  // The first beat follows the server's `hello`.
  vi.advanceTimersByTime((MAX_SILENT_BEATS - 1) * 3000);
  end.channel.send({ text: 'after the beats' });
  await once(peer.ws, 'message');
  expect([beats, end.reasons]).toEqual([MAX_SILENT_BEATS - 2, []]);
  vi.advanceTimersByTime(3000);
  expect(end.reasons).toEqual(['the peer was silent for 5 heartbeats']);
});

test('heartbeats go out while messages leave no turn for timers', async () => {
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] });
  onTestFinished(() => void vi.useRealTimers());
  const server = await linkServer();
  const [idle, busy] = [await barePeer(server.port), await dial(server.port)];
  let beats = 0;
  idle.ws.on('pong', () => beats++);
  await until('two heartbeats', () => {
    busy.channel.send({ text: 'more' });
    return beats >= 2;
  });
  expect(server.ends[0].reasons).toEqual([]);
});
