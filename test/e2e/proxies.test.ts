import { readFileSync, statSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:https';
import type { Socket } from 'node:net';
import { join } from 'node:path';
import { createServer as createTlsServer } from 'node:tls';
import { hashSync } from 'bcryptjs';
import { describe, expect, onTestFinished, test } from 'vitest';
import { KIB, MIB } from '../../shared/bytes.js';
import { certificateAuthority } from '../support/certificates.js';
import { cluster } from '../support/cluster.js';
import { download } from '../support/download.js';
import { head } from '../support/http-client.js';
import { listenDuringTest } from '../support/listen.js';
import { freePort } from '../support/ports.js';
import { Child, weir } from '../support/process.js';
import { describeWith } from '../support/programs.js';
import { scratch } from '../support/scratch.js';
import { until } from '../support/wait.js';
import { pattern, site as sampleSite, startTcpServer, Wire } from '../support/wire.js';

const FILE = pattern(8 * MIB);
const HEAD = `HTTP/1.1 200 OK\r\nContent-Length: ${FILE.length}\r\n\r\n`;
const CURL_INCOMPLETE = 18;

/** Each way in has a user of its own. In a tunnel, the site's response head is payload too. */
const WAYS = [
  { uid: 'connect', headBytes: HEAD.length },
  { uid: 'socks5', headBytes: HEAD.length },
  { uid: 'tcp', headBytes: HEAD.length },
  { uid: 'plain', headBytes: 0 },
  { uid: 'reverse', headBytes: 0 },
] as const;

type Way = (typeof WAYS)[number]['uid'];

/** An agent with all three proxies before one site. `/half` stops halfway until `release`. */
async function startProxies(rules: string, zones = '') {
  const halted: (() => void)[] = [];
  const site = await startTcpServer((socket) =>
    socket.once('data', (request) => {
      const rest = () => socket.end(FILE.subarray(FILE.length / 2));
      socket.write(HEAD);
      socket.write(FILE.subarray(0, FILE.length / 2));
      if (request.includes('/half')) halted.push(rest);
      else rest();
    }),
  );
  const dir = scratch();
  const users = join(dir, 'users.txt');
  const setUsers = (names: readonly string[]) =>
    writeFileSync(users, names.map((name) => `${name} ${hashSync('secret', 4)}\n`).join(''));
  setUsers(WAYS.map(({ uid }) => uid));

  const [forward, reverse, tcp] = [await freePort(), await freePort(), await freePort()];
  const fleet = cluster();
  const master = await fleet.master({ rules, config: `count download\n${zones}` });
  const agent = await fleet.agent(master, {
    config: `
      forward_proxy 127.0.0.1:${forward} users=${users} allow=127.0.0.1/32
      reverse_proxy 127.0.0.1:${reverse} 127.0.0.1:${site} uid=basic users=${users}
      tcp_proxy 127.0.0.1:${tcp} 127.0.0.1:${site} uid=tcp`,
  });

  let downloads = 0;
  function curl(way: Way, path = '/') {
    const proxy = (scheme: string) => ['-x', `${scheme}://${way}:secret@127.0.0.1:${forward}`];
    const [port, ...options] = {
      connect: [site, '--proxytunnel', ...proxy('http')],
      socks5: [site, ...proxy('socks5h')],
      plain: [site, ...proxy('http')],
      reverse: [reverse, '-x', '', '-u', 'reverse:secret'],
      tcp: [tcp, '-x', ''],
    }[way].map(String);
    const output = join(dir, `download-${downloads++}`);
    writeFileSync(output, '');
    const common = ['-q', '-fsSN', '--noproxy', '', '-o', output];
    const child = new Child('curl', [...common, ...options, `http://127.0.0.1:${port}${path}`]);
    onTestFinished(async () => void (await child.kill()));
    return Object.assign(child, { bytes: () => statSync(output).size });
  }

  async function halfway() {
    const all = WAYS.map(({ uid }) => curl(uid, '/half'));
    await until('half of each download', () => all.every((one) => one.bytes() === FILE.length / 2));
    return all;
  }

  const release = () => halted.forEach((rest) => rest());
  return { master, agent, curl, halfway, release, setUsers };
}

describeWith(['curl'], 'every proxy, with curl', () => {
  test('cuts at the quota, agrees with the ledger, and then refuses', async () => {
    const { master, curl } = await startProxies('* * CHECK 0 1h 3m - -');
    for (const { uid, headBytes } of WAYS) {
      const cut = curl(uid);
      expect([uid, await cut.exited, cut.bytes()]).toEqual([
        uid,
        CURL_INCOMPLETE,
        3 * MIB - headBytes,
      ]);
      expect(await master.usedOnce(3 * MIB, uid)).toBe(3 * MIB);
      const refused = curl(uid);
      expect([uid, (await refused.exited) === 0, refused.bytes()]).toEqual([uid, false, 0]);
    }
  });

  test('passes a file that fits the quota exactly', async () => {
    const own = WAYS.map(({ uid, headBytes }) => `${uid} * CHECK 0 ${FILE.length + headBytes} - -`);
    const { curl } = await startProxies(['* * DENY', ...own].join('\n'));
    for (const { uid } of WAYS) {
      const whole = curl(uid);
      expect([uid, await whole.exited, whole.bytes()]).toEqual([uid, 0, FILE.length]);
    }
  });

  test('with exhausted=, crawls on past the quota instead', async () => {
    const { curl } = await startProxies('* * CHECK 0 1h 1m - - exhausted=1', 'zone 1 rate=16k');
    const all = WAYS.map(({ uid }) => curl(uid));
    await until('each to pass its quota', () => all.every((one) => one.bytes() > MIB + 32 * KIB));
    for (const one of all) expect([one.running, one.bytes() < 3 * MIB]).toEqual([true, true]);
  });

  test("ends a removed user's connections, and no other", async () => {
    const { halfway, release, setUsers } = await startProxies('* * ALLOW 0');
    const [connect, socks5, tcp, plain, reverse] = await halfway();
    setUsers(['plain']);
    for (const one of [connect, socks5, reverse]) expect(await one.exited).toBe(CURL_INCOMPLETE);
    release();
    expect([await plain.exited, await tcp.exited]).toEqual([0, 0]);
  });

  test('on SIGTERM turns new clients away, finishes open transfers, and reports them', async () => {
    const { master, agent, curl, halfway, release } = await startProxies('* * CHECK 0 1h 1g - -');
    const all = await halfway();
    const stopped = agent.stop();
    await until('the agent to stop listening', () => agent.healthy().then(() => false, Boolean));
    expect(await curl('tcp').exited).toBe(7);
    release();
    for (const one of all) expect([await one.exited, one.bytes()]).toEqual([0, FILE.length]);
    expect(await stopped).toBe(0);
    for (const { uid, headBytes } of WAYS) {
      expect(await master.usedOnce(FILE.length + headBytes, uid)).toBe(FILE.length + headBytes);
    }
  });
});

test('an https upstream is trusted by its configured name, whatever Host was asked for', async () => {
  const { ca, issue } = certificateAuthority();
  const { cert, key } = issue('DNS:localhost');
  const server = createServer({ cert: readFileSync(cert), key: readFileSync(key) }, sampleSite);
  const [sitePort, port] = [await listenDuringTest(server), await freePort()];
  const fleet = cluster();
  await fleet.agent(await fleet.master({ rules: '* * CHECK 0 1h 10m - -' }), {
    config: `reverse_proxy 127.0.0.1:${port} https://localhost:${sitePort}`,
    env: { NODE_EXTRA_CA_CERTS: ca },
  });
  const url = `http://127.0.0.1:${port}/chunks/${6 * MIB}`;
  expect(await download(url)).toMatchObject({ bytes: 6 * MIB, complete: true });
  expect(await download(url)).toMatchObject({ bytes: 4 * MIB, complete: false });
});

describe.each(['check --local', 'local'])('weir %s', (command) => {
  test('names the faults of a users or hosts file', async () => {
    const cwd = scratch();
    writeFileSync(join(cwd, 'list.txt'), '# one word is too few for either\nword\n');
    for (const option of ['users', 'hosts']) {
      const proxy = `reverse_proxy 127.0.0.1:${await freePort()} 127.0.0.1:1 ${option}=list.txt`;
      writeFileSync(join(cwd, 'agent.conf'), `main_server_port ${await freePort()}\n${proxy}\n`);
      const { status, stderr } = await weir([...command.split(' '), 'agent.conf'], { cwd });
      expect([status, stderr]).toEqual([1, expect.stringContaining('list.txt:2:1: ')]);
    }
  });
});

test.each(['http', 'https'])(
  "an %s site's early refusal of an upload reaches the client",
  async (scheme) => {
    const { ca, issue } = certificateAuthority();
    const { cert, key } = issue();
    const refuse = (socket: Socket) =>
      socket
        .on('error', () => {})
        .once('data', () =>
          socket.write(head('HTTP/1.1 413 Too Large', 'Content-Length: 0'), () => socket.destroy()),
        );
    const secure = createTlsServer({ cert: readFileSync(cert), key: readFileSync(key) }, refuse);
    const site = await (scheme === 'https' ? listenDuringTest(secure) : startTcpServer(refuse));
    const fleet = cluster();
    const port = await freePort();
    const config = `reverse_proxy 127.0.0.1:${port} ${scheme}://127.0.0.1:${site}`;
    const master = await fleet.master({ rules: '* * CHECK 0 1h 1g - -' });
    await fleet.agent(master, { config, env: { NODE_EXTRA_CA_CERTS: ca } });
    const request = head(
      'PUT / HTTP/1.1',
      'Host: a',
      'Connection: close',
      `Content-Length: ${MIB}`,
    );
    for (let i = 0; i < 40; i++) {
      const wire = await Wire.open(port, Buffer.concat([Buffer.from(request), pattern(MIB)]));
      expect((await wire.done()).text.slice(0, 12)).toBe('HTTP/1.1 413');
    }
  },
);
