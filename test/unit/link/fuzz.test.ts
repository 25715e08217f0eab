import { once } from 'node:events';
import { connect } from 'node:net';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { shorten } from '../../../shared/link/connection.js';
import { LinkFault } from '../../../shared/link/fault.js';
import { answerChallenge, answerHello, newChallenge } from '../../../shared/link/greeting.js';
import { AGENT, barePeer, dial, linkServer, SECRET } from '../../support/links.js';

const seed = 20_091;
const challenge = newChallenge();
const answer = answerChallenge(JSON.stringify(challenge), AGENT, SECRET);
const hello = JSON.stringify(answer.hello);

const damagedHello = fc.oneof(
  fc.json(),
  fc.string({ unit: 'binary' }),
  fc
    .tuple(fc.nat(hello.length), fc.nat(4), fc.string({ maxLength: 4 }))
    .map(([at, cut, put]) => hello.slice(0, at) + put + hello.slice(at + cut)),
  fc
    .tuple(fc.constantFrom(...Object.keys(answer.hello)), fc.jsonValue())
    .map(([key, value]) => JSON.stringify({ ...answer.hello, [key]: value })),
);

test('a damaged hello is refused with a reason, unless it still says the same', () => {
  const check = (text: string) => {
    try {
      answerHello(text, challenge, SECRET);
    } catch (error) {
      expect(error).toBeInstanceOf(LinkFault);
      return;
    }
    expect(JSON.parse(text)).toMatchObject(answer.hello);
  };
  fc.assert(fc.property(damagedHello, check), { seed, numRuns: 2000 });
});

test('no welcome but the right one is believed', () => {
  const check = (text: string) => expect(() => answer.checkWelcome(text)).toThrow(LinkFault);
  fc.assert(
    fc.property(damagedHello, (text) => void check(text)),
    { seed, numRuns: 500 },
  );
});

test('a shortened reason fits, and starts as the original does', () => {
  const check = (text: string) => {
    const short = shorten(text, 20);
    expect(Buffer.byteLength(short)).toBeLessThanOrEqual(20);
    expect(short.isWellFormed() && text.startsWith(short.replace(/\.{3}$/, ''))).toBe(true);
  };
  fc.assert(fc.property(fc.string({ unit: 'binary', maxLength: 30 }), check), { seed });
});

test('random bytes, before or after the upgrade, open no link and stop no server', async () => {
  const server = await linkServer({ secret: SECRET });
  const upgrade =
    'GET / HTTP/1.1\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\n' +
    `Sec-WebSocket-Key: ${'A'.repeat(22)}==\r\nSec-WebSocket-Protocol: weir\r\n\r\n`;
  const bytes = fc.uint8Array({ maxLength: 100, size: 'max' });
  const frame = fc
    .tuple(fc.constantFrom(0x00, 0x01, 0x80, 0x81, 0x82, 0x88, 0x89, 0x8a, 0xc1), bytes)
    .map(([kind, body]) => Buffer.of(kind, 0x80 | body.length, 0, 0, 0, 0, ...body));
  const start = fc.oneof(fc.constant(upgrade.length), fc.nat(upgrade.length));
  const send = async (length: number, pieces: Uint8Array[]) => {
    const socket = connect(server.port, '127.0.0.1').on('error', () => {});
    socket.resume().end(Buffer.concat([Buffer.from(upgrade.slice(0, length)), ...pieces]));
    await new Promise((resolve) => socket.on('close', resolve));
  };
  await fc.assert(fc.asyncProperty(start, fc.array(fc.oneof(frame, bytes)), send), {
    seed,
    numRuns: 200,
  });
  expect(server.ends).toEqual([]);
  await (await dial(server.port, { secret: SECRET })).hears('hello');
});

test('a receiver gets only valid messages, and hears once that its link ended', async () => {
  const server = await linkServer();
  const junk = fc.oneof(fc.json(), fc.string({ unit: 'binary' }), fc.constant('['.repeat(1e5)));
  const check = async (texts: string[], last: string) => {
    const { ws } = await barePeer(server.port);
    for (const text of texts) ws.send(JSON.stringify({ text }));
    ws.send(last);
    await once(ws, 'close');
    expect(server.ends.at(-1)).toMatchObject({ heard: texts, reasons: [expect.any(String)] });
  };
  await fc.assert(fc.asyncProperty(fc.array(fc.string()), junk, check), { seed, numRuns: 60 });
});
