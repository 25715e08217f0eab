import { writeFileSync } from 'node:fs';
import fc from 'fast-check';
import { Registry } from 'prom-client';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { agentNeeds } from '../../../cli/tool-configs/systemd/needs.js';
import { parseDatagram } from '../../../local/front-ends/forward-proxy/socks5-messages.js';
import { startUdpProxy } from '../../../local/front-ends/udp/udp-proxy.js';
import { loadAgentConfig } from '../../../shared/config/agent.js';
import { freePort } from '../../support/ports.js';
import { QuotaGate } from '../../support/quota-gate.js';
import { recordedLog } from '../../support/recorded-log.js';
import { associate, socksHeader, udpEcho, udpPeer } from '../../support/udp.js';
import { until } from '../../support/wait.js';
import { fileWith, forwardProxy } from './setup.js';

const load = (text: string) => loadAgentConfig('f', text);

function watch(metrics: Registry) {
  const read = async (series: string) =>
    Number(RegExp(`^weir_udp_${series}.*} (\\d+)`, 'm').exec(await metrics.metrics())![1]);
  const dropped = (reason: string) => read(`dropped_total.*reason="${reason}"`);
  return {
    dropped,
    drops: (reason: string, count: number) =>
      until(`${count} drops for ${reason}`, async () => (await dropped(reason)) === count),
    sessions: () => read('sessions'),
  };
}

async function udpProxy(options = '', limitBytes = Infinity, upstreamPort?: number) {
  const echo = await udpEcho();
  const port = await freePort();
  const line = `udp_proxy 127.0.0.1:${port} 127.0.0.1:${upstreamPort ?? echo.port} ${options}`;
  const [gate, metrics, { log, text }] = [new QuotaGate(limitBytes), new Registry(), recordedLog()];
  const proxy = await startUdpProxy(load(line).config.udpProxies[0], { gate, log, metrics });
  onTestFinished(async () => {
    await proxy.close(0);
    expect(gate.open.size, 'unfinished transfers').toBe(0);
  });
  return { echo, port, gate, logged: text, client: await udpPeer(), ...watch(metrics) };
}

async function socksProxy(options = 'udp=on', more: Parameters<typeof forwardProxy>[0] = {}) {
  const { udp, via } = load(`forward_proxy 127.0.0.1:1 ${options}`).config.forwardProxies[0];
  const proxy = await forwardProxy({ udp, via, ...more });
  return { ...proxy, echo: await udpEcho(), client: await udpPeer(), ...watch(proxy.metrics) };
}

describe('udp_proxy', () => {
  test('relays datagrams of any size in order, and each client gets its own answers', async () => {
    const { port, gate, client } = await udpProxy('dst=dns');
    const other = await udpPeer('127.0.0.2');
    const datagrams = [0, 1, 1200, 65_507].map((bytes) => Buffer.alloc(bytes, bytes));
    for (const datagram of datagrams) client.send(port, datagram);
    other.send(port, 'other');
    await Promise.all([client.has(4), other.has(1)]);
    expect([client.received, `${other.received}`]).toEqual([datagrams, 'other']);
    expect(gate.used).toEqual({ up: 66_713, down: 66_713 });
    expect(gate.requests).toEqual(['127.0.0.1', '127.0.0.2'].map((uid) => ({ uid, dst: 'dns' })));
    expect(gate.addresses).toEqual(['127.0.0.1', '127.0.0.2']);
  });

  test('drops for free what does not fit the quota, and passes what still does', async () => {
    const { port, gate, client, echo, drops } = await udpProxy('', 250);
    client.send(port, Buffer.alloc(100));
    await client.has(1);
    for (const bytes of [100, 100, 25]) client.send(port, Buffer.alloc(bytes));
    await client.has(2);
    await drops('quota', 2);
    expect(echo.received.map(({ length }) => length)).toEqual([100, 25]);
    expect(gate.used).toEqual({ up: 125, down: 125 });
  });

  test('asks again after a cut, but not for every datagram', async () => {
    const { port, gate, client, drops } = await udpProxy('', 0);
    for (let i = 0; i < 20; i++) client.send(port, 'x');
    await drops('quota', 20);
    expect(gate.requests.length).toBeLessThan(5);
    gate.limitBytes = Infinity;
    await until('an answer', () => (client.send(port, 'x'), client.received.length));
  });

  test('bounds what waits for admission, and withdraws a request that waits too long', async () => {
    const { port, gate, client, drops } = await udpProxy('udp_timeout=3');
    gate.admitMs = 60_000;
    for (let i = 0; i < 4; i++) client.send(port, Buffer.alloc(60_000));
    await until('the request', () => gate.requests.length);
    client.send(port, Buffer.alloc(60_000));
    await drops('queue', 1);
    await drops('queue', 5);
    expect([gate.withdrawn, gate.used.up]).toEqual([1, 0]);
  });

  test('closes an idle session', async () => {
    const { port, gate, client, sessions } = await udpProxy('udp_timeout=0.3 uid=all');
    client.send(port, 'x');
    await client.has(1);
    await until('the end', async () => (await sessions()) === 0);
    expect([gate.open.size, gate.requests[0].uid]).toEqual([0, 'all']);
  });

  test("with a full table, a client loses its own oldest session and nobody else's", async () => {
    const { port, client, echo, drops, sessions } = await udpProxy('udp_sessions=2');
    const [second, third] = [await udpPeer('127.0.0.2'), await udpPeer('127.0.0.2')];
    for (const peer of [client, second, third]) {
      peer.send(port, 'x');
      await peer.has(1);
    }
    (await udpPeer('127.0.0.3')).send(port, 'x');
    await drops('sessions', 1);
    client.send(port, 'x');
    await client.has(2);
    expect([await sessions(), echo.senders[3]]).toEqual([2, echo.senders[0]]);
  });

  test('takes answers from the upstream only', async () => {
    const { port, client, echo } = await udpProxy();
    client.send(port, 'one');
    await client.has(1);
    (await udpPeer()).send(echo.senders[0], 'stranger');
    client.send(port, 'two');
    await client.has(2);
    expect(client.received.join()).toBe('one,two');
  });

  test('outlives an upstream that is down, and a gate that throws', async () => {
    const upstream = await freePort();
    const { port, gate, client, logged } = await udpProxy('', Infinity, upstream);
    client.send(port, 'x');
    await until('the warning', () => logged().includes('ECONNREFUSED'));
    const revived = await udpPeer('127.0.0.1', upstream);
    await until('a datagram', () => (client.send(port, 'x'), revived.received.length));
    for (const transfer of gate.open) transfer.spend = () => expect.fail('broken');
    revived.send(revived.senders[0], 'answer');
    await until('the error', () => logged().includes('a datagram failed'));
    revived.received.length = 0;
    await until('a new session', () => (client.send(port, 'x'), revived.received.length));
    expect(client.received).toEqual([]);
  });

  test('believes a PROXY header from a trusted balancer only, and does not charge it', async () => {
    const options = 'trust=127.0.0.1 proxy_protocol=on uid=ip/64';
    const { port, gate, client, echo, drops } = await udpProxy(options);
    const header = (family: number, source: number[], sourcePort: number) => {
      const body = [...source, ...source, 0, sourcePort, 0, 53];
      return Buffer.of(
        ...Buffer.from('\r\n\r\n\0\r\nQUIT\n'),
        0x21,
        family,
        0,
        body.length,
        ...body,
      );
    };
    const v4 = header(0x12, [192, 0, 2, 7], 1);
    const v6 = header(0x22, [0xfd, 0x77, ...Buffer.alloc(13), 1], 1);
    for (const start of [v4, v4, header(0x12, [192, 0, 2, 7], 2), v6])
      client.send(port, start, 'x');
    for (const bad of ['', 'x', v4.subarray(0, 20), 'PROXY UNKNOWN\r\n']) client.send(port, bad);
    await Promise.all([client.has(4), drops('malformed', 4)]);
    expect([client.received.join(''), gate.used.up]).toEqual(['xxxx', 4]);
    (await udpPeer('127.0.0.2')).send(port, v4);
    await echo.has(5);
    const uids = gate.requests.map(({ uid }) => uid);
    expect(uids).toEqual(['192.0.2.7', '192.0.2.7', 'fd77::/64', '127.0.0.2']);
  });

  test('names a port that is taken', async () => {
    const { config } = load(`udp_proxy 127.0.0.1:${(await udpPeer()).port} 127.0.0.1:1`);
    const context = { gate: new QuotaGate(), log: recordedLog().log, metrics: new Registry() };
    await expect(startUdpProxy(config.udpProxies[0], context)).rejects.toThrow(
      '(udp_proxy): another program is using it',
    );
  });
});

describe('UDP ASSOCIATE', () => {
  test('relays to names and addresses, and charges the login for payload only', async () => {
    const usersFile = fileWith('ann one');
    const allow = ['127.0.0.1/32', '::1/128'];
    const { port, gate, echo, client } = await socksProxy('udp=on', { usersFile, allow });
    const relay = await associate(port, { login: 'ann:one' });
    const echo6 = await udpEcho('::1');
    client.send(relay.port, socksHeader(echo.port, 'localhost'), 'one');
    await client.has(1);
    client.send(relay.port, socksHeader(echo6.port, '::1'), 'six!');
    await client.has(2);
    expect(client.received[0]).toEqual(Buffer.concat([socksHeader(echo.port), Buffer.from('one')]));
    expect([client.received[1][3], `${client.received[1].subarray(22)}`]).toEqual([4, 'six!']);
    expect(gate.requests[0]).toEqual({ uid: 'ann', dst: `localhost:${echo.port}` });
    expect(gate.addresses[0]).toBe('127.0.0.1');
    expect(gate.used).toEqual({ up: 7, down: 7 });

    writeFileSync(usersFile, 'bob two');
    await relay.wire.done();
    expect(gate.open.size).toBe(0);
  });

  test.each([false, true])('serves only its client (port declared: %s)', async (declared) => {
    const { port, echo, client, drops } = await socksProxy();
    const relay = await associate(port, { clientPort: declared ? client.port : 0 });
    const header = socksHeader(echo.port);
    (await udpPeer('127.0.0.2', client.port)).send(relay.port, header, 'other address');
    const neighbour = await udpPeer();
    if (declared) neighbour.send(relay.port, header, 'other port');
    client.send(relay.port, header, 'own');
    neighbour.send(relay.port, header, 'other port');
    await Promise.all([client.has(1), drops('source', declared ? 3 : 2)]);
    expect(echo.received.join()).toBe('own');
  });

  test('guards destinations, and charges nothing for what it drops', async () => {
    const { port, gate, echo, client, drops } = await socksProxy('udp=on', { allow: [] });
    const relay = await associate(port);
    for (const host of ['127.0.0.1', 'localhost', '::ffff:127.0.0.1']) {
      client.send(relay.port, socksHeader(echo.port, host), 'x');
    }
    client.send(relay.port, socksHeader(echo.port).fill(1, 2, 3), 'a fragment');
    client.send(relay.port, socksHeader(0), 'no port');
    client.send(relay.port, socksHeader(echo.port, 'localhost/free'), 'no host');
    client.send(relay.port, '');
    await Promise.all([drops('refused', 3), drops('malformed', 4)]);
    expect([echo.received, gate.used]).toEqual([[], { up: 0, down: 0 }]);
  });

  test.each([
    ['', 1],
    ['udp=on', 0],
  ])(
    'with the options "%s", UDP to an address of allow= gives %d warnings',
    async (options, count) => {
      const { port, echo, client, logged } = await socksProxy(options);
      for (const sent of [1, 2]) {
        client.send((await associate(port)).port, socksHeader(echo.port), 'x');
        await until('the datagram', () => echo.received.length === sent);
      }
      expect(logged().split('allow= lets UDP reach').length - 1).toBe(count);
    },
  );

  test('drops for free an answer that leaves no room for its header', async () => {
    const { port, gate, echo, client, drops } = await socksProxy();
    client.send((await associate(port)).port, socksHeader(echo.port), 'x');
    await client.has(1);
    echo.send(echo.senders[0], Buffer.alloc(65_498));
    await drops('size', 1);
    expect(gate.used.down).toBe(1);
  });

  test('ends with its TCP connection, which frees its port of udp_ports=', async () => {
    const only = await freePort();
    const options = `udp=on udp_ports=${only}-${only} udp_address=127.0.0.9`;
    const { port, gate, echo, client } = await socksProxy(options);
    const relay = await associate(port);
    expect(relay).toMatchObject({ status: 0, host: '127.0.0.9', port: only });
    expect((await associate(port)).status).toBe(1);
    client.send(only, socksHeader(echo.port), 'x');
    await client.has(1);
    relay.wire.socket.end();
    await relay.wire.done();
    expect(gate.open.size).toBe(0);
    await until('the port', async () => (await associate(port)).port === only);
  });

  test('loses only the datagram for which the gate throws', async () => {
    const { port, gate, echo, client, logged } = await socksProxy();
    const relay = await associate(port);
    vi.spyOn(gate, 'admit').mockImplementationOnce(() => expect.fail('broken'));
    const send = () => client.send(relay.port, socksHeader(echo.port), 'x');
    await until('an answer', () => (send(), client.received.length));
    expect(logged()).toContain('a datagram failed');
  });

  test('ends when it is idle', async () => {
    const { port } = await socksProxy('udp=on', { timeouts: { tunnelIdleMs: 200 } });
    const { wire, status } = await associate(port);
    await wire.done();
    expect(status).toBe(0);
  });

  test.each(['udp=off', 'via=socks5://127.0.0.1:1'])('is refused with %s', async (option) => {
    const { port, logged } = await socksProxy(option);
    expect((await associate(port)).status).toBe(7);
    expect(logged().includes('via= cannot carry')).toBe(option !== 'udp=off');
  });

  test('any bytes are a datagram with a destination, or nothing', () => {
    const start = fc.constantFrom(
      [],
      [0, 0, 0, 1],
      [0, 0, 0, 3],
      [0, 0, 0, 3, 1, 97],
      [0, 0, 0, 4],
    );
    fc.assert(
      fc.property(start, fc.uint8Array({ size: 'medium' }), (first, rest) => {
        const target = parseDatagram(Buffer.of(...first, ...rest))?.target;
        if (target) expect([/^[^\s/]+$/.test(target.host), target.port > 0]).toEqual([true, true]);
      }),
      { seed: 15, numRuns: 2000 },
    );
  });
});

describe('the config', () => {
  test.each([
    ['forward_proxy [::1]:1 via=http://p udp=on', 'UDP must not go round it; remove udp='],
    ['forward_proxy unix:s udp_timeout=5', 'no address for UDP; remove udp_timeout='],
    ['forward_proxy [::1]:1 udp_ports=9-1', 'not a range of ports'],
    ['forward_proxy [::1]:1 udp_address=a.example', 'not an IP address'],
    ['udp_proxy 0.0.0.0:53 127.0.0.1:53', 'to itself'],
    ['udp_proxy a:1 b:1\nudp_proxy a:1 c:1', 'already taken by line 1'],
    ['udp_proxy unix:s b:1', 'takes no Unix socket'],
    ['udp_proxy a:1 b:1 proxy_protocol=on', 'needs trust='],
    ['udp_proxy a:1 b:1 uid=header:X', 'does not read HTTP'],
  ])('%j is refused', (text, message) => {
    expect(() => load(text)).toThrow(message);
  });

  test('lets TCP and UDP share a port, and tells systemd of it', () => {
    const udp = 'udp_proxy 127.0.0.1:53 b:53';
    expect(load(`${udp}\ntcp_proxy 127.0.0.1:53 b:53`).warnings).toEqual([]);
    expect(agentNeeds(load(udp).config).ports).toContain(53);
  });
});
