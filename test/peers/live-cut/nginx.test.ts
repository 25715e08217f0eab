// What does not depend on the proxy is shown with nginx.
import { readFileSync } from 'node:fs';
import { Agent as Pool } from 'node:http';
import { connect } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { KIB, MIB } from '../../../shared/bytes.js';
import { head } from '../../support/http-client.js';
import { ticket } from '../../support/nginx-wire.js';
import { freePort } from '../../support/ports.js';
import { run } from '../../support/process.js';
import { until } from '../../support/wait.js';
import { describeAsRoot, http2Session, sharedRig, Stream, type Edge } from './rig.js';

const QUOTA = MIB;
const HEAD = KIB;
const NOBODY = 65_534;
const RULES = [
  '* * CHECK 0 1h 1m - -',
  '* free.example ALLOW 0',
  'rich * CHECK 0 1g - -',
  'queued * CHECK 1 1m - -',
  'fleet * CHECK 0 32m - -',
].join('\n');

const untilRefused = ({ agent }: Edge, user: string) =>
  until(`${user} to be refused`, async () => (await agent.check(user)).status === 429);

/** The sum of the bodies that nginx has logged for a user. */
function loggedBytes({ log }: Edge, user: string) {
  const lines = readFileSync(log, 'utf8').split('\n');
  const own = lines.filter((line) => line.endsWith(` ${user}"`));
  return own.reduce((sum, line) => sum + Number(line.split(' ')[3]), 0);
}

describeAsRoot(['nginx', 'setpriv', 'curl'], 'live_cut beside nginx', () => {
  const rig = sharedRig(RULES, 'count download\nzone 1 requests=20r/m burst=1');
  let http2Port: number;
  const edge = rig.sharedEdge('nginx', {
    async edit(printed) {
      http2Port = await freePort();
      const more = `listen 127.0.0.1:${http2Port} http2;
        set_real_ip_from 127.0.0.1;
        location /open/ { proxy_pass http://weir_site/; proxy_buffering off; }
        location /unlogged/ {
          auth_request /.weir/admit; access_log off; proxy_pass http://weir_site/;
        }`;
      return printed.replace('location / {', `${more}\n$&`);
    },
  });
  const second = rig.sharedEdge('nginx', { unixApi: true });

  test('16 streams on two edges are cut once the quota is spent, and billed what arrived', async () => {
    const rich = edge.open('rich', '/stream/1024');
    const streams = Array.from({ length: 16 }, (_, place) =>
      [edge, second][place % 2].open('fleet', `/stream/1024/${32 * MIB}`),
    );
    // No stream passes the quota alone, so only their sum on both edges can cut them.
    for (const stream of streams) expect((await stream.ends()).response?.complete).not.toBe(true);
    const received = streams.reduce((sum, { bytes }) => sum + bytes, 0);
    expect(received).toBeGreaterThan(32 * MIB - 16 * HEAD);
    await rich.gains(256 * KIB);
    const billed = await rig.master.usedOnce(received, 'fleet');
    expect(billed).toBeGreaterThanOrEqual(received);
    expect(billed).toBeLessThanOrEqual(loggedBytes(edge, 'fleet') + loggedBytes(second, 'fleet'));
  });

  test('a shared connection stays until its user in good standing has left', async () => {
    const { session, open } = http2Session(http2Port);
    const [spender, rich] = [open('sharer', '/stream/2048'), open('rich', '/stream/2048')];
    await until('both streams', () => spender.bytes > 0 && rich.bytes > 0);
    await edge.agent.use('sharer', 2 * QUOTA);
    await untilRefused(edge, 'sharer');
    const goal = rich.bytes + MIB;
    await until('the other user to go on', () => rich.bytes > goal || session.destroyed);
    expect(session.destroyed).toBe(false);
    rich.cancel();
    await until('the cut', () => session.destroyed);
  });

  test("one user's download gets no other on its connection refused, and is warned of", async () => {
    const { session, open } = http2Session(http2Port);
    const light = open('light', '/stream/1');
    await until('the first stream', () => light.bytes > 0);
    open('heavy', '/stream/8192');
    await rig.warns('long requests of several users share a connection');
    expect([(await edge.agent.check('light')).status, session.destroyed]).toEqual([204, false]);
    light.cancel();
    await until('the cut', () => session.destroyed);
    await untilRefused(edge, 'heavy');
    expect(await rig.master.usedOnce(1, 'light')).toBe(loggedBytes(edge, 'light'));
  });

  test("a user's own free request does not shield a download", async () => {
    const { session, open } = http2Session(http2Port);
    open('shielded', '/stream/1', 'free.example');
    const download = open('shielded', '/stream/4096');
    await until('the cut', () => session.destroyed);
    expect(download.bytes).toBeGreaterThan(QUOTA - HEAD);
  });

  test('a request that still waits for its turn gets an answer, not a reset', async () => {
    await edge.open('queued', '/bytes/1').ends();
    const waiting = edge.open('queued', '/bytes/1');
    await until('the first request', () => rig.master.used('queued'));
    await edge.agent.use('queued', 2 * QUOTA);
    expect((await waiting.ends()).status).toBe(429);
  });

  test('what a connection carried before is not counted', async () => {
    const agent = new Pool({ keepAlive: true, maxSockets: 1 });
    onTestFinished(() => agent.destroy());
    await edge.open('', `/open/bytes/${4 * MIB}`, { agent }).ends();
    await edge.open('rich', `/bytes/${4 * MIB}`, { agent }).ends();
    const stream = await edge.open('next', '/stream/1024', { agent }).ends();
    expect(stream.request.reusedSocket).toBe(true);
    expect(stream.bytes).toBeGreaterThan(QUOTA - HEAD);
  });

  /** Sends all requests at once on one connection, so that nginx takes each right after the last. */
  function pipelined(requests: [user: string, path: string, protocol?: string][]) {
    const socket = connect(edge.port, '127.0.0.1').on('error', () => {});
    onTestFinished(() => void socket.destroy());
    const chunks: Buffer[] = [];
    socket.on('data', (chunk: Buffer) => chunks.push(chunk));
    const heads = requests.map(([user, path, protocol = 'HTTP/1.1']) =>
      head(`GET ${path} ${protocol}`, 'Host: a.example', `user: ${user}`),
    );
    socket.write(heads.join(''));
    function lastBodyBytes() {
      const all = Buffer.concat(chunks);
      const start = all.indexOf('\r\n\r\n', all.lastIndexOf('HTTP/1.1 200'));
      return start < 0 ? 0 : all.length - start - 4;
    }
    return { socket, lastBodyBytes };
  }
  const smallOnes = (user: string) => Array<[string, string]>(30).fill([user, '/bytes/1000']);

  test('a download after many small requests is cut, and billed what arrived', async () => {
    const { socket, lastBodyBytes } = pipelined([
      ...smallOnes('before'),
      ['after', `/stream/2048/${32 * MIB}`],
    ]);
    await until('the cut', () => socket.destroyed);
    const received = lastBodyBytes();
    expect(received).toBeGreaterThan(QUOTA - HEAD);
    expect(received).toBeLessThan(32 * MIB);
    await until('the log line', () => loggedBytes(edge, 'after') > 0);
    expect(await rig.master.usedOnce(received, 'after')).toBeLessThanOrEqual(
      loggedBytes(edge, 'after'),
    );
    expect(await rig.master.usedOnce(30_000, 'before')).toBe(30_000);
  });

  test('a download is cut if it names another version than the small requests did', async () => {
    const { socket, lastBodyBytes } = pipelined([
      ...smallOnes('earlier'),
      ['older', `/stream/4096/${16 * MIB}`, 'HTTP/1.0'],
    ]);
    await until('the cut', () => socket.destroyed);
    expect(lastBodyBytes()).toBeGreaterThan(QUOTA - HEAD);
    expect(lastBodyBytes()).toBeLessThan(16 * MIB);
  });

  test('a connection is not watched once the last of many small requests is over', async () => {
    const { socket, lastBodyBytes } = pipelined([...smallOnes('brief'), ['', '/open/stream/1024']]);
    await rig.master.usedOnce(30_000, 'brief');
    await edge.agent.use('brief', 2 * QUOTA);
    await untilRefused(edge, 'brief');
    const goal = lastBodyBytes() + MIB;
    await until('the unmetered download', () => lastBodyBytes() > goal || socket.destroyed);
    expect(socket.destroyed).toBe(false);
  });

  test('a reused port is another connection', async () => {
    const [localPort, closed] = [await freePort(), await edge.closed()];
    const createConnection = () => connect({ host: '127.0.0.1', port: edge.port, localPort });
    const from = { agent: undefined, createConnection };
    // No log line ends this request, so the agent goes on watching its socket.
    const first = edge.open('reused', '/unlogged/stream/64', from);
    await first.gains(1);
    first.request.socket!.resetAndDestroy();
    await first.ends();
    const next = edge.open('', '/open/stream/64', from);
    await next.gains(1);
    await edge.agent.use('reused', 2 * QUOTA);
    await untilRefused(edge, 'reused');
    await next.gains(96 * KIB);
    expect(await edge.closed()).toBe(closed);
  });

  test('an address from a header does not hide the connection', async () => {
    const headers = { 'x-real-ip': '127.0.0.9' };
    const stream = await edge.open('behind', '/stream/4096', { headers }).ends();
    expect(stream.bytes).toBeGreaterThan(QUOTA - HEAD);
  });

  test("a local user cannot name another user's socket", async () => {
    /** Admits a connection to this test's own site, as a program of the Unix user `uid`. */
    async function admitted(uid: number) {
      const stream = new Stream({ port: rig.sitePort, path: '/stream/64' });
      await stream.gains(1);
      const ends = `@127.0.0.1,${stream.request.socket!.localPort},127.0.0.1,${rig.sitePort}\n`;
      const input = ends + ticket({ uid: 'named' });
      const args = ['-qfs', '-x', '', '--data-binary', '@-', `${edge.agent.url}/nginx/admit`];
      expect((await run('curl', args, { input, uid, gid: uid })).status).toBe(0);
      return stream;
    }
    const [byStranger, byOwner] = [await admitted(NOBODY), await admitted(0)];
    await edge.agent.use('named', 2 * QUOTA);
    await byOwner.ends();
    await byStranger.gains(32 * KIB);
  });

  test('an agent that is killed midway takes the transfer up again, and bills it once', async () => {
    const [stays, leaves] = [edge.open('stays', '/stream/256'), edge.open('leaves', '/stream/64')];
    await stays.gains(256 * KIB);
    // This answer comes once the agent's state is on disk.
    await edge.agent.use('rich', 1);
    await edge.agent.kill();
    leaves.request.destroy();
    await edge.agent.start();
    await stays.ends();
    expect(stays.bytes).toBeGreaterThan(QUOTA - HEAD);
    expect(await rig.master.usedOnce(QUOTA - HEAD, 'stays')).toBeLessThan(stays.bytes + HEAD);
    await edge.agent.kill();
    await edge.agent.start();
    await edge.open('last', '/bytes/1').ends();
    await rig.master.usedOnce(1, 'last');
    expect(await rig.master.used('stays')).toBeLessThanOrEqual(loggedBytes(edge, 'stays'));
    expect(await rig.master.used('leaves')).toBe(loggedBytes(edge, 'leaves'));
  });

  test('without CAP_NET_ADMIN it counts live, refuses new requests and says what it lacks', async () => {
    const launcher = ['setpriv', '--bounding-set', '-net_admin'];
    const weak = await rig.edge('nginx', { launcher });
    await rig.warns('the agent lacks CAP_NET_ADMIN');
    const stream = weak.open('weak', '/stream/4096');
    await untilRefused(edge, 'weak');
    expect(await rig.master.used('weak')).toBe(0);
    expect((await weak.open('weak', '/bytes/1').ends()).status).toBe(429);
    await stream.gains(MIB);
    stream.request.destroy();
    expect(await rig.master.usedOnce(QUOTA, 'weak')).toBe(loggedBytes(weak, 'weak'));
  });

  test("an account's allowance, and its removal, end its downloads", async () => {
    const cli = async (...args: string[]) =>
      expect(await rig.master.cli('account', ...args)).toMatchObject({ status: 0 });
    await cli('add', 'prepaid', '--total', '1m');
    await cli('add', 'leaver', '--total', '1g');
    const headers = { host: 'free.example' };
    const leaver = edge.open('leaver', '/stream/64', { headers });
    const prepaid = await edge.open('prepaid', '/stream/2048', { headers }).ends();
    expect(prepaid.bytes).toBeGreaterThan(QUOTA - HEAD);
    await leaver.gains(1);
    await cli('remove', 'leaver');
    await leaver.ends();
  });

  test('connections that are not where the proxy says are warned of', async () => {
    const port = await freePort();
    const lost = await rig.edge('nginx', {
      edit: (text) => text.replace('$server_port', `${port}`),
    });
    for (let count = 0; count < 5; count++) await lost.open('rich', '/bytes/1').ends();
    await rig.warns('cannot see connections of nginx: the kernel shows no such sockets');
    expect(await lost.watched()).toBe(0);
  });
});
