import { once } from 'node:events';
import { existsSync, readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { connect } from 'node:net';
import { join } from 'node:path';
import { connect as connectTls } from 'node:tls';
import { describe, expect, onTestFinished, test } from 'vitest';
import { parseProxyHeader } from '../../../local/front-ends/relay/proxy-protocol.js';
import { ipv6Network, rangeMatcher } from '../../../shared/net/address.js';
import { certificateAuthority } from '../../support/certificates.js';
import { ask, head } from '../../support/http-client.js';
import { scratch } from '../../support/scratch.js';
import { site, startEcho, startSite, Wire } from '../../support/wire.js';
import { fileWith, forwardProxy, reverseProxy, tcpProxy } from './setup.js';

const LOCAL = ['127.0.0.1/32'];
const ELSEWHERE = ['10.0.0.0/8'];
const BALANCED = { trust: LOCAL, proxyProtocol: true };
const V1 = 'PROXY TCP4 192.0.2.7 127.0.0.1 4000 80\r\n';

function v2(command: string, rest: string) {
  const length = (rest.length / 2).toString(16).padStart(4, '0');
  return Buffer.from(`0d0a0d0a000d0a515549540a${command}${length}${rest}`, 'hex');
}

test('trust= takes an IPv4 range in its IPv6 spelling', () => {
  const trusts = rangeMatcher(['::ffff:10.0.0.0/120']);
  expect(['10.0.0.5', '::ffff:10.0.0.5', '10.0.1.5'].map(trusts)).toEqual([true, true, false]);
});

describe('X-Forwarded-For', () => {
  test.each([
    ['192.0.2.7', '192.0.2.7'],
    ['198.51.100.1, 192.0.2.7, 10.1.1.1', '192.0.2.7'],
    ['10.2.2.2,10.1.1.1', '10.2.2.2'],
    ['192.0.2.7:4000', '192.0.2.7'],
    ['[2001:db8::1]:4000', '2001:db8::1'],
    ['::ffff:192.0.2.7', '192.0.2.7'],
    ['198.51.100.1, unknown, 10.1.1.1', '10.1.1.1'],
    ['ann', '127.0.0.1'],
    ['', '127.0.0.1'],
  ])('%j from a trusted proxy is %s', async (list, address) => {
    const { port, gate } = await reverseProxy(await startSite(), {
      trust: [...LOCAL, ...ELSEWHERE],
    });
    const headers = { 'X-Forwarded-For': list, 'X-Real-IP': '198.51.100.1' };
    const seen = (await ask(port, '/', { headers })).json().headers;
    expect([gate.requests[0].uid, seen['x-real-ip']]).toEqual([address, address]);
  });

  test('holds for one request of a connection', async () => {
    const { port, gate } = await reverseProxy(await startSite(), { trust: LOCAL });
    const get = (...headers: string[]) => head('GET / HTTP/1.1', 'Host: a', ...headers);
    const twice = get('X-Forwarded-For: 198.51.100.1', 'X-Forwarded-For: 192.0.2.7');
    await (await Wire.open(port, twice + get('Connection: close'))).done();
    expect(gate.requests.map(({ uid }) => uid)).toEqual(['192.0.2.7', '127.0.0.1']);
  });

  test('and all other claims count for nothing from a peer that is not trusted', async () => {
    const options = { trust: ELSEWHERE, userHeader: 'x-user' };
    const { port, gate } = await reverseProxy(await startSite(), options);
    const forged = ['X-Forwarded-For', 'X-Real-IP', 'X-Forwarded-Proto', 'X-User'];
    const headers = Object.fromEntries(forged.map((name) => [name, '192.0.2.7']));
    const seen = (await ask(port, '/', { headers })).json().headers;
    expect([
      gate.requests[0].uid,
      seen['x-real-ip'],
      seen['x-forwarded-proto'],
      seen['x-user'],
    ]).toEqual(['127.0.0.1', '127.0.0.1', 'http', undefined]);
  });

  test('nor do they in a spelling that a site might read as the true header', async () => {
    const { port } = await reverseProxy(await startSite(), {
      trust: ELSEWHERE,
      userHeader: 'x-user',
    });
    const forged = [
      'X_User',
      'X.User',
      'X.Real_IP',
      'X-Forwarded.For',
      'Transfer_Encoding',
      'Content_Length',
    ];
    const headers = Object.fromEntries([...forged, 'My.Own_Header'].map((name) => [name, 'mine']));
    const seen = (await ask(port, '/', { headers })).json().headers;
    expect(Object.keys(seen).filter((name) => seen[name] === 'mine')).toEqual(['my.own_header']);
  });

  test("without trust=, a local proxy's X-Real-IP passes unless this list contradicts it", async () => {
    const { port, logged } = await reverseProxy(await startSite());
    const seen = async (list: string) => {
      const headers = { 'X-Real-IP': '192.0.2.7', 'X-Forwarded-For': list };
      return (await ask(port, '/', { headers })).json().headers['x-real-ip'];
    };
    expect([await seen(''), await seen('10.0.0.1, 192.0.2.7')]).toEqual(['192.0.2.7', '192.0.2.7']);
    expect(await seen('192.0.2.7, 10.0.0.1')).toBeUndefined();
    expect(logged()).toContain('trust=');
  });
});

describe('user_header=', () => {
  const headers = { 'X-User': 'bob' };

  test('names the user without a password, but only from a trusted proxy', async () => {
    const common = {
      userHeader: 'x-user',
      usersFile: fileWith('ann one\n'),
      uid: { from: 'basic' },
    } as const;
    const { port, gate } = await reverseProxy(await startSite(), { ...common, trust: LOCAL });
    expect((await ask(port, '/', { headers })).json().headers['x-user']).toBe('bob');
    expect((await ask(port, '/')).status).toBe(401);
    expect((await ask(port, '/', { auth: 'ann:one' })).status).toBe(200);
    expect(gate.requests.map(({ uid }) => uid)).toEqual(['bob', 'ann']);
    const other = await reverseProxy(await startSite(), { ...common, trust: ELSEWHERE });
    expect((await ask(other.port, '/', { headers })).status).toBe(401);
  });

  test('and X-Forwarded-For do not pass through the forward proxy', async () => {
    const { port, gate } = await forwardProxy({ trust: LOCAL, userHeader: 'x-user' });
    const url = `http://127.0.0.1:${await startSite()}/`;
    const answer = await ask(port, url, {
      headers: { ...headers, 'X-Forwarded-For': '192.0.2.7' },
    });
    expect([gate.requests[0].uid, Object.keys(answer.json().headers)]).toEqual([
      'bob',
      ['host', 'via'],
    ]);
  });

  test('works for CONNECT', async () => {
    const options = { trust: LOCAL, userHeader: 'x-user', usersFile: fileWith('ann one\n') };
    const { port, gate } = await forwardProxy(options);
    const request = head(`CONNECT 127.0.0.1:${await startEcho()} HTTP/1.1`, 'X-User: bob');
    await (await Wire.open(port, `${request}hello`)).sees('hello');
    expect(gate.requests[0].uid).toBe('bob');
  });
});

describe('PROXY protocol', () => {
  const ipv6 = `fd77${'0'.repeat(27)}1`;

  test.each([
    [Buffer.from(V1), '192.0.2.7'],
    [Buffer.from('PROXY TCP6 fd77::1 ::1 4000 80\r\n'), 'fd77::1'],
    [Buffer.from('PROXY UNKNOWN\r\n'), undefined],
    [v2('2111', 'c00002077f0000010fa00050' + '040001ff'), '192.0.2.7'],
    [v2('2121', `${ipv6}${ipv6}0fa00050`), 'fd77::1'],
    [v2('2000', ''), undefined],
  ])('header %# is read only when it is whole', (bytes, source) => {
    for (let length = 1; length < bytes.length; length++) {
      expect(parseProxyHeader(bytes.subarray(0, length))).toBe('incomplete');
    }
    expect(parseProxyHeader(Buffer.concat([bytes, bytes]))).toEqual({
      length: bytes.length,
      source,
    });
  });

  test.each([
    Buffer.from('GET / HTTP/1.1\r\n'),
    Buffer.from('PROXY TCP4 ann 127.0.0.1 1 2\r\n'),
    Buffer.from('PROXY TCP4 ::1 ::1 1 2\r\n'),
    Buffer.from(`PROXY ${'x'.repeat(200)}`),
    v2('2111', 'c0000207'),
    v2('3111', 'c00002077f0000010fa00050'),
    v2('2111', '00'.repeat(5000)),
  ])('bad header %# is refused', (bytes) => {
    expect(parseProxyHeader(bytes)).toBe('invalid');
  });

  test('the header is free, and a trusted peer must send it', async () => {
    const { port, gate, logged } = await tcpProxy(await startEcho(), BALANCED);
    const wire = await Wire.open(port, V1.slice(0, 9));
    wire.socket.end(`${V1.slice(9)}hello`);
    expect((await wire.done()).text).toBe('hello');
    expect((await (await Wire.open(port, 'hello')).done()).length).toBe(0);
    expect([gate.requests, gate.used.up]).toEqual([[{ uid: '192.0.2.7', dst: 'tcp' }], 5]);
    expect(gate.addresses).toEqual(['192.0.2.7']);
    expect(logged()).toContain('no valid PROXY header');
  });

  test('a peer that is not trusted is served as itself', async () => {
    const { port, gate } = await tcpProxy(await startEcho(), { ...BALANCED, trust: ELSEWHERE });
    await (await Wire.open(port, V1)).sees(V1);
    expect(gate.requests[0].uid).toBe('127.0.0.1');
  });

  test("the headers after it are the client's own, and are not believed", async () => {
    const options = { ...BALANCED, userHeader: 'x-user' };
    const { port, gate } = await reverseProxy(await startSite(), options);
    const request = head('GET / HTTP/1.1', 'Host: a', 'X-Forwarded-For: 10.0.0.1', 'X-User: bob');
    const wire = await (await Wire.open(port, V1 + request)).sees('"received"');
    expect(gate.requests[0].uid).toBe('192.0.2.7');
    expect(wire.text).toContain('"x-forwarded-for":"10.0.0.1, 192.0.2.7"');
  });

  test.each([Buffer.from('PROXY UNKNOWN\r\n'), v2('2000', ''), v2('2131', '00'.repeat(216))])(
    'nor are they believed after header %#, which names nobody',
    async (header) => {
      const options = { ...BALANCED, userHeader: 'x-user' };
      const { port, gate } = await reverseProxy(await startSite(), options);
      const wire = await Wire.open(port, header);
      wire.socket.write(head('GET / HTTP/1.1', 'Host: a', 'X-Forwarded-For: ::9', 'X-User: bob'));
      await wire.sees('"received"');
      expect(gate.requests[0].uid).toBe('127.0.0.1');
      expect(wire.text).not.toContain('bob');
    },
  );

  test('TLS follows it', async () => {
    const { ca, issue } = certificateAuthority();
    const { port, gate } = await reverseProxy(await startSite(), { ...BALANCED, tls: issue() });
    const socket = connect(port, '127.0.0.1');
    await new Promise((sent) => socket.write(V1, sent));
    const wire = new Wire(connectTls({ socket, host: '127.0.0.1', ca: readFileSync(ca) }));
    wire.socket.write(head('GET / HTTP/1.1', 'Host: a'));
    await wire.sees('"received"');
    expect(gate.requests[0].uid).toBe('192.0.2.7');
  });
});

describe('uid=ip/64', () => {
  test.each([
    ['fd77:0:0:1:a::2', 64, 'fd77:0:0:1::/64'],
    ['FD77:0:0:1ff::2', 57, 'fd77:0:0:180::/57'],
    ['fe80::1%eth0', 64, 'fe80::/64'],
    ['fd77::2', 0, '::/0'],
    ['fd77::2', 128, 'fd77::2'],
    ['192.0.2.7', 8, '192.0.2.7'],
    ['::ffff:c000:207', 64, '192.0.2.7'],
  ])('%s in /%i is %s', (address, bits, uid) => {
    expect(ipv6Network(address, bits)).toBe(uid);
  });

  test('groups the user, and still tells the site the whole address', async () => {
    const options = { trust: LOCAL, ipv6PrefixBits: 64 };
    const { port, gate } = await reverseProxy(await startSite(), options);
    const answer = await ask(port, '/', { headers: { 'X-Forwarded-For': 'fd77::2' } });
    expect([gate.requests[0].uid, answer.json().headers['x-real-ip']]).toEqual([
      'fd77::/64',
      'fd77::2',
    ]);
  });
});

describe('Unix sockets', () => {
  async function siteOnSocket() {
    const path = join(scratch(), 'site%20.sock');
    const server = createServer(site).listen(path);
    onTestFinished(() => void server.close());
    await once(server, 'listening');
    return path;
  }

  function open(path: string, text: string) {
    const wire = new Wire(connect(path));
    wire.socket.write(text);
    return wire;
  }

  test('serve as LISTEN and as upstream, and their peers can be trusted', async () => {
    const path = join(scratch(), 'proxy.sock');
    const options = { listen: { path }, upstream: `unix:${await siteOnSocket()}`, trust: ['unix'] };
    const { gate, proxy } = await reverseProxy(0, options);
    const wire = await open(path, head('GET / HTTP/1.0', 'X-Forwarded-For: 192.0.2.7')).done();
    expect(JSON.parse(`${wire.body}`).headers['x-forwarded-for']).toBe('192.0.2.7');
    expect(gate.requests).toEqual([{ uid: '192.0.2.7', dst: 'localhost' }]);
    expect(gate.addresses).toEqual(['192.0.2.7']);
    await proxy.close(0);
    expect(existsSync(path)).toBe(false);
  });

  test('close where TCP would reset', async () => {
    const path = join(scratch(), 'proxy.sock');
    const { logged } = await reverseProxy(await startSite(), { listen: { path }, limitBytes: 10 });
    expect((await open(path, head('GET /chunks/99 HTTP/1.0')).done()).body).toHaveLength(10);
    expect(logged()).not.toContain('Error');
  });

  test('carry a tunnel', async () => {
    const path = join(scratch(), 'proxy.sock');
    const { gate } = await tcpProxy(0, {
      listen: { path },
      upstream: { path: await siteOnSocket() },
    });
    const wire = await open(path, head('GET /bytes/900000 HTTP/1.0')).done();
    expect([wire.body.length, gate.used.down, gate.requests[0].uid]).toEqual([
      900_000,
      wire.length,
      'unix:',
    ]);
  });
});
