import fc from 'fast-check';
import { expect, test } from 'vitest';
import {
  parseGreeting,
  parseLogin,
  parseRequest,
  requestReply,
  STATUS,
} from '../../../local/front-ends/forward-proxy/socks5-messages.js';
import { until } from '../../support/wait.js';
import { Wire } from '../../support/wire.js';
import { forwardProxy } from './setup.js';

const SEED = 5;

/** Noise that often gets past the first checks. */
const noise = fc
  .tuple(
    fc.constantFrom([], [1], [5], [5, 1, 0], [5, 1, 0, 1], [5, 1, 0, 3], [5, 1, 0, 4]),
    fc.array(fc.oneof(fc.nat(5), fc.nat(255), fc.constantFrom(46, 58, 97)), { size: 'medium' }),
  )
  .map((parts) => Buffer.from(parts.flat()));

const named = (host: string) => Buffer.of(5, 1, 0, 3, host.length, ...Buffer.from(host), 0, 80);

test.each([parseGreeting, parseLogin, parseRequest])(
  '%o reads no more than its message',
  (parse) => {
    fc.assert(
      fc.property(noise, (bytes) => {
        const parsed = parse(bytes);
        expect(parse(Buffer.concat([bytes, Buffer.alloc(513)]))).toEqual(
          parsed ?? expect.anything(),
        );
        if (!parsed || 'refusal' in parsed) return;
        expect(parse(bytes.subarray(0, parsed.length))).toEqual(parsed);
        expect(parse(bytes.subarray(0, parsed.length - 1))).toBeUndefined();
      }),
      { seed: SEED, numRuns: 3000 },
    );
  },
);

test.each([
  [Buffer.of(5, 1, 0, 1, 192, 0, 2, 7, 0, 80), '192.0.2.7'],
  [Buffer.of(5, 1, 0, 4, 0x20, 1, 0xd, 0xb8, ...Buffer.alloc(11), 1, 0, 80), '2001:db8::1'],
  [named('a.example'), 'a.example'],
  [named('2001:db8::1'), '2001:db8::1'],
])('a request names its destination (%#)', (bytes, host) => {
  expect(parseRequest(bytes)).toEqual({
    value: { udp: false, address: { host, port: 80 } },
    length: bytes.length,
  });
});

test.each(['', 'a.example/free', 'a.example\0.free', 'a.example:80', 'a b', 'a\r\nb'])(
  '%j is no host',
  (host) => {
    expect(parseRequest(named(host))).toEqual({ refusal: requestReply(STATUS.hostUnreachable) });
  },
);

test.each([2, 4])('BIND and unknown commands are answered as not supported (%i)', (command) => {
  expect(parseRequest(Buffer.of(5, command, 0, 1, 0, 0, 0, 0, 0, 0))).toEqual({
    refusal: requestReply(STATUS.commandNotSupported),
  });
});

test('noise on the port always ends in a close', async () => {
  // With no quota every request is refused, so no random destination is ever looked up or dialled.
  const { port, metrics } = await forwardProxy({ limitBytes: 0 });
  const start = fc.constantFrom([], [5, 1, 0], [5, 1, 2], [...Buffer.from('CONNECT ')]);
  const samples = fc.sample(fc.tuple(start, noise), { seed: SEED, numRuns: 300 });
  for (const [first, rest] of samples) {
    (await Wire.open(port)).socket.end(Buffer.of(...first, ...rest));
  }
  const none = async () => /weir_proxy_connections\{.*\} 0/.test(await metrics.metrics());
  expect(await until('every connection to be closed', none, 20_000)).toBe(true);
});
