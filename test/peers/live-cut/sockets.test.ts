import { once } from 'node:events';
import { connect, createServer, type Socket } from 'node:net';
import { networkInterfaces } from 'node:os';
import { expect, onTestFinished, test, vi } from 'vitest';
import { startLiveCut } from '../../../local/front-ends/live-cut/live-cut.js';
import { localPortOf, SockDiag } from '../../../local/front-ends/live-cut/sock-diag.js';
import { SocketFinder } from '../../../local/front-ends/live-cut/socket-finder.js';
import { freePort } from '../../support/ports.js';
import { recordingContext } from '../../support/recording-gate.js';
import { until } from '../../support/wait.js';
import { describeAsRoot } from './rig.js';

const HAS_IPV6 = networkInterfaces().lo?.some(({ address }) => address === '::1');

async function listener(host: string) {
  const [server, port] = [createServer(), await freePort()];
  await once(server.listen(port, host), 'listening');
  onTestFinished(() => void server.close());
  async function dial(to: string, localPort: number) {
    const client = connect({ host: to, port, localPort });
    const [accepted] = (await once(server, 'connection')) as [Socket];
    for (const socket of [client, accepted]) socket.on('error', () => {}).resume();
    onTestFinished(() => void client.resetAndDestroy());
    return { client, accepted };
  }
  return { port, dial };
}

function openDiag() {
  const diag = new SockDiag();
  onTestFinished(() => diag.close());
  return diag;
}

describeAsRoot([], 'sock_diag', () => {
  const ipv6 = [
    ['::1', '::1', '::1'],
    ['::ffff:127.0.0.1', '127.0.0.1', '::ffff:127.0.0.1'],
  ];
  test.each([['127.0.0.1', '127.0.0.1', '127.0.0.1'], ...(HAS_IPV6 ? ipv6 : [])])(
    'a connection to a listener on %s is found, read and closed',
    async (host, to, told) => {
      const [diag, { port, dial }, from] = [openDiag(), await listener(host), await freePort()];
      const { client, accepted } = await dial(to, from);
      const ends = { client: { host: told, port: from }, listener: { port } };
      const { id } = new SocketFinder(diag).find(ends)!;
      accepted.write(Buffer.alloc(5000));
      client.write(Buffer.alloc(70));
      await expect
        .poll(() => diag.read(id), { timeout: 30_000 })
        .toEqual({ acked: 5000, unsent: 0, received: 70, unread: 0 });
      expect(diag.destroy(id)).toBe(true);
      await until('the reset', () => client.destroyed);
      // The listener is still there, and must not be taken for the connection.
      expect([diag.read(id), new SocketFinder(diag).find(ends)]).toEqual([undefined, undefined]);
      expect(diag.destroy(id)).toBe(false);
      expect(diag.list(new Set([port]), 'listening')).toHaveLength(1);
    },
  );

  test('a list has the ports that were asked for', async () => {
    const listeners = await Promise.all([1, 2, 3].map(() => listener('127.0.0.1')));
    for (const { dial } of listeners) await dial('127.0.0.1', await freePort());
    const [low, , high] = listeners.map(({ port }) => port).sort((a, b) => a - b);
    const listed = openDiag().list(new Set([high, low]), 'connected');
    expect(listed.map(({ id }) => localPortOf(id)).sort((a, b) => a - b)).toEqual([low, high]);
  });
});

test('another system gets a clear message', () => {
  vi.spyOn(process, 'platform', 'get').mockReturnValue('darwin');
  onTestFinished(() => void vi.restoreAllMocks());
  expect(() => startLiveCut(recordingContext())).toThrow(
    'live_cut works only on Linux, not on darwin',
  );
});
