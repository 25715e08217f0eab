import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { createServer as createTlsServer } from 'node:tls';
import { expect, onTestFinished, test } from 'vitest';
import { Etcd } from '../../master/cluster/etcd.js';
import type { Reply, View } from '../../master/cluster/lease.js';
import { MIB } from '../../shared/bytes.js';
import { certificateAuthority } from '../support/certificates.js';
import { cluster } from '../support/cluster.js';
import { totalBytes } from '../support/download.js';
import { startEtcd } from '../support/etcd.js';
import { listenDuringTest } from '../support/listen.js';
import { freePort } from '../support/ports.js';
import { describeWith } from '../support/programs.js';
import { soleMaster, startServers } from '../support/servers.js';
import { splittable } from '../support/split.js';
import { until } from '../support/wait.js';

const rules = '* * CHECK 0 1h 10m - -';

function reply<Result>(call: (done: Reply<Result>) => void) {
  return new Promise<Result>((resolve, reject) =>
    call((result) => (result instanceof Error ? reject(result) : resolve(result))),
  );
}

/** Waits until etcd names this many servers that could take over. */
async function untilMembers(url: string, count: number) {
  const etcd = new Etcd([url], undefined);
  const members = async () => (await reply<View>((done) => etcd.read(done))).members.length;
  await until('the members', async () => (await members()) === count);
  await etcd.close();
}

/** A URL at which connecting never ends, as where packets are dropped: TLS gets no answer. */
async function silentUrl() {
  const port = await freePort();
  const server = createServer((socket) => socket.on('error', () => {}).resume());
  await once(server.listen(port, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  return `https://127.0.0.1:${port}`;
}

function client(...urls: string[]) {
  const etcd = new Etcd(urls, undefined);
  onTestFinished(() => etcd.close());
  return { etcd, read: () => reply<View>((done) => etcd.read(done)) };
}

describeWith(['etcd', 'openssl'], 'election etcd', () => {
  test('URLs that never connect do not hold up the one that answers', async () => {
    const { url } = await startEtcd();
    const silent = [await silentUrl(), await silentUrl()];
    // Each try is a new client's first call, which starts with the silent URLs.
    const view = await until('a first call to succeed', () => client(...silent, url).read());
    expect(view).toMatchObject({ members: [] });
  });

  test('an https URL is reached by name, if its certificate is trusted', async () => {
    const port = Number(new URL((await startEtcd()).url).port);
    const { ca, issue } = certificateAuthority();
    const files = issue('DNS:localhost');
    const [cert, key, authority] = [files.cert, files.key, ca].map((one) =>
      readFileSync(one, 'utf8'),
    );
    const front = createTlsServer({ cert, key }, (socket) => {
      const back = connect(port, '127.0.0.1').on('error', () => {});
      socket
        .on('error', () => {})
        .pipe(back)
        .pipe(socket);
    });
    const url = `https://localhost:${await listenDuringTest(front)}`;
    const etcd = new Etcd([url], { ca: authority });
    onTestFinished(() => etcd.close());
    const view = await until('an answer', () => reply<View>((done) => etcd.read(done)));
    expect(view).toMatchObject({ members: [] });
    await expect(client(url).read()).rejects.toThrow('UNABLE_TO_VERIFY');
  });

  test('a call that fails names the cause at each URL', async () => {
    const off = (await startEtcd('--enable-grpc-gateway=false')).url;
    const [silent, closed] = [await silentUrl(), `http://127.0.0.1:${await freePort()}`];
    const { message } = (await client(off, closed, silent)
      .read()
      .catch((error) => error)) as Error;
    expect(message).toContain(`${silent}: no answer`);
    expect(message).toContain(`${closed}: ECONNREFUSED`);
    expect(message).toMatch(RegExp(`${off}: .*JSON gateway is off.*enable-grpc-gateway: true`));
  });

  test('only one claim wins, stale writes fail, and a dead lease is not renewed', async () => {
    const { url } = await startEtcd();
    const etcd = new Etcd([`http://127.0.0.1:${await freePort()}`, url], undefined);
    const grant = () => reply<string>((done) => etcd.grant(done));
    const write = (index: number, lease: string, claim: boolean, revision: string) => {
      const members = [{ index, store: 'store', run: 'run' }];
      const input = { index, lease, claim, revision, members };
      return reply<View & { written: boolean }>((done) => etcd.write(input, done));
    };
    const [first, second] = [await grant(), await grant()];

    const won = await write(0, first, true, '0');
    expect(won).toMatchObject({ written: true, holder: { index: 0, lease: first } });
    expect(await write(1, second, true, won.revision)).toEqual({ ...won, written: false });
    expect((await write(1, second, false, won.revision)).written).toBe(false);
    expect((await write(0, first, false, won.revision)).written).toBe(true);
    expect((await write(0, first, false, won.revision)).written).toBe(false);

    etcd.revoke(first);
    await until('the lease to end', async () => !(await reply((done) => etcd.renew(first, done))));
    const vacant = await reply<View>((done) => etcd.read(done));
    expect(vacant).toMatchObject({ holder: undefined, members: [{ index: 0 }] });
    await etcd.close();
  });

  test('no byte goes over during a split, and the rest is there once it heals', async () => {
    const etcd = await startEtcd();
    const strict = 'outage_allowance 0\nmaster_timeout 2';
    const { servers, near, far, split, heal } = await splittable(rules, strict, etcd.port);
    await untilMembers(etcd.url, 3);
    const downloads = [await near.get('ann', MIB), await far.get('ann', MIB)];

    const { master, others } = await split();
    const greedy = () => Promise.all([near, far].map((edge) => edge.get('ann', 16 * MIB)));
    downloads.push(...(await greedy()));
    const successor = await soleMaster(others, 1);
    expect((await master.status()).role).toBe('replica');
    await until('new grants', async () => (await far.check('bob')).status === 204);
    expect((await near.check('bob')).status).toBe(503);
    downloads.push(...(await greedy()));
    expect(totalBytes(downloads)).toBeLessThanOrEqual(10 * MIB);

    expect((await heal()).port).toBe(successor.port);
    await until('the rest of the quota', async () => {
      downloads.push(...(await greedy()));
      return totalBytes(downloads) >= 10 * MIB;
    });
    expect(totalBytes(downloads)).toBe(10 * MIB);
    for (const server of servers) expect(await server.usedOnce(10 * MIB, 'ann')).toBe(10 * MIB);
  }, 120_000);

  test('a master that loses etcd steps down, and one returns with etcd', async () => {
    const etcd = await startEtcd();
    const fleet = cluster();
    const config = `election etcd ${etcd.url}`;
    const servers = await startServers(fleet, { rules, count: 2, config });
    const agent = await fleet.agent(servers, { config: 'outage_allowance 0\nmaster_timeout 1' });
    const master = await soleMaster(servers, 1);

    etcd.child.process.kill('SIGSTOP');
    await until('it to step down', async () => (await master.status()).role === 'replica');
    expect((await agent.check('ann')).status).toBe(503);
    expect((await master.cli('status')).stdout).toContain('no etcd');

    etcd.child.process.kill('SIGCONT');
    await until('grants', async () => (await agent.check('ann')).status === 204);
  }, 120_000);
});
