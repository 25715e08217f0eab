import { once } from 'node:events';
import { existsSync, readFileSync, renameSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Pool } from 'undici';
import { expect, onTestFinished, test } from 'vitest';
import { WebSocket } from 'ws';
import { KIB, MIB } from '../../../shared/bytes.js';
import { cluster } from '../../support/cluster.js';
import { askSite, type Ask } from '../../support/http-client.js';
import { printNginxConfig } from '../../support/printed-config.js';
import { freePort } from '../../support/ports.js';
import { weir } from '../../support/process.js';
import { describeWith } from '../../support/programs.js';
import { until } from '../../support/wait.js';
import { runNginx, siteFolder, startOrigin } from './edge.js';

const FILES = { 'index.html': 10, a: 1, b: 700, c: 3000, mib: MIB };

/** A master, and a way to add edges: each a real agent, and nginx with several workers. */
async function start(rules: string, config?: string) {
  const fleet = cluster();
  const master = await fleet.master({ rules, config });
  async function edge({ upstream = '', options = [] as string[] } = {}) {
    const { dir, root } = siteFolder(FILES);
    const [log, port] = [join(dir, 'weir.log'), await freePort()];
    const agent = await fleet.agent(master, { config: `access_log ${log}` });
    const http = printNginxConfig(
      ...['--local', agent.configFile, '--listen', `127.0.0.1:${port}`, '--uid', 'query:u'],
      ...(upstream ? ['--upstream', upstream] : ['--root', root]),
      ...options,
    );
    const nginx = await runNginx({ dir, http, workers: 3 });
    return {
      agent,
      nginx,
      log,
      port,
      get: (path: string, more?: Ask) => askSite(port, path, more),
    };
  }
  return { fleet, master, edge };
}

describeWith(['nginx'], 'nginx beside real agents', () => {
  test('100,000 requests count exactly, through kills and rotations', async () => {
    const { master, edge } = await start('* * CHECK 0 60 - - -');
    const { agent, nginx, log, port } = await edge({ options: ['--fail', 'open'] });
    const pool = new Pool(`http://127.0.0.1:${port}`, { connections: 12, pipelining: 8 });
    onTestFinished(() => pool.destroy());
    const received = Array<number>(7).fill(0);
    let sent = 0;
    let allowed = 0;
    let failed = 0;
    const fetchOne = (number: number) =>
      new Promise<void>((resolve, reject) => {
        const user = number % received.length;
        pool.dispatch(
          {
            method: 'GET',
            path: `/${['a', 'b', 'c', ''][number % 4]}?u=user${user}`,
            blocking: false,
          },
          {
            onRequestStart() {},
            onResponseStart: (_, status) => void (failed += Number(status !== 200)),
            onResponseData: (_, chunk) => void (received[user] += chunk.length),
            onResponseEnd: () => resolve(),
            onResponseError: (_, error) => reject(error),
          },
        );
      });
    const client = async () => {
      while (sent < allowed) await fetchOne(sent++);
    };
    /** Sends 20,000 requests, with `fault` striking while they flow. */
    const during = async (fault: () => Promise<unknown>) => {
      const startAt = sent + 2000;
      allowed += 20_000;
      const strike = until('traffic', () => sent > startAt).then(fault);
      await Promise.all([strike, ...Array.from({ length: 96 }, client)]);
    };
    const rotate = async (number: number) => {
      renameSync(log, `${log}.${number}`);
      nginx.reopenLogs();
      await until('the new log', () => existsSync(log));
    };

    await during(() => rotate(1));
    await during(() => agent.kill().then(() => rotate(2)));
    await during(() => rotate(3).then(() => agent.start()));
    await during(() => agent.kill().then(() => agent.start()));
    await during(() => rotate(4).then(() => agent.kill().then(() => agent.start())));

    expect({ sent, failed }).toEqual({ sent: 100_000, failed: 0 });
    const total = received.reduce((sum, bytes) => sum + bytes);
    await master.usedOnce(total, null);
    // A clean stop delivers anything that the agent had counted a second time.
    await agent.stop();
    expect(await master.used(null)).toBe(total);
    expect(await Promise.all(received.map((_, user) => master.used(`user${user}`)))).toEqual(
      received,
    );
  }, 300_000);

  test('a quota spent on one edge is refused on both, with 429 and at no cost', async () => {
    const { master, edge } = await start('* * CHECK 0 60 1m - -\neve * DENY');
    const edges = await Promise.all([edge(), edge()]);
    expect((await edges[1].get('/a?u=ann')).status).toBe(200);
    expect((await edges[0].get('/mib?u=ann')).text).toHaveLength(MIB);
    for (const { agent, get } of edges) {
      await until('the refusal', async () => (await agent.check('ann')).status === 429);
      const { status, headers, text } = await get('/c?u=%61nn', {
        headers: { 'X-Weir-Uid': 'bob' },
      });
      expect([status, Number(headers['retry-after']) > 0]).toEqual([429, true]);
      expect(text).toContain('1 MiB');
      expect((await get('/c?u=eve')).status).toBe(403);
      expect((await get(`/c?u=${'x'.repeat(256)}`)).status).toBe(400);
      expect((await get('/b?u=bob')).status).toBe(200);
    }
    expect(await master.usedOnce(MIB + 1 + 1400, null)).toBe(MIB + 1 + 1400);
    expect(await master.used('ann')).toBe(MIB + 1);
  });

  test('an index file is one charge, and one request against the zone', async () => {
    const zone = 'zone 1 requests=1r/m burst=1 nodelay';
    const { master, edge } = await start('* * CHECK 1 60 - - -', zone);
    const { get } = await edge();
    for (const status of [200, 200, 429]) expect((await get('/?u=ann')).status).toBe(status);
    expect(await master.usedOnce(20, 'ann')).toBe(20);
  });

  test('10 MiB echoed over a WebSocket count as 20', async () => {
    const { master, edge } = await start('* * CHECK 0 60 - - -');
    const { port } = await edge({ upstream: await startOrigin() });
    const socket = new WebSocket(`ws://127.0.0.1:${port}/?u=ann`);
    await once(socket, 'open');
    for (let i = 0; i < 10; i++) {
      socket.send(Buffer.alloc(MIB));
      await once(socket, 'message');
    }
    socket.close();
    const used = await master.usedOnce(20 * MIB, 'ann');
    expect(used).toBeGreaterThan(20 * MIB);
    expect(used).toBeLessThan(20 * MIB + KIB);
  });

  test('100 lines, a rename, 10 late lines and 100 new ones count as 210', async () => {
    const { master, edge } = await start('* * CHECK 0 60 - - -');
    const { get, log, nginx } = await edge();
    const fetchBytes = async (count: number) => {
      for (let i = 0; i < count; i++) await get('/a?u=ann');
    };
    await fetchBytes(100);
    await master.usedOnce(100, 'ann');
    renameSync(log, `${log}.1`);
    writeFileSync(log, '');
    await fetchBytes(10);
    await until(
      'the late lines',
      () => readFileSync(`${log}.1`, 'latin1').split('\n').length > 110,
    );
    nginx.reopenLogs();
    await fetchBytes(100);
    expect(await master.usedOnce(210, 'ann')).toBe(210);
    expect(statSync(log).size).toBeGreaterThan(0);
  });

  test('in the path, parallel downloads are cut at the quota', async () => {
    const { fleet, master } = await start('* * CHECK 0 60 10m - -');
    const [inner, port] = [await freePort(), await freePort()];
    const agent = await fleet.agent(master, {
      config: `reverse_proxy 127.0.0.1:${inner} ${await startOrigin()} uid=header:X-Weir-Uid`,
    });
    const args = ['--local', agent.configFile, '--listen', `127.0.0.1:${port}`, '--in-path'];
    const { stdout: http } = await weir(['config', 'nginx', ...args]);
    await runNginx({ dir: siteFolder({}).dir, http, workers: 3 });
    const answers = await Promise.all(
      Array.from({ length: 16 }, (_, i) =>
        askSite(port, `/bytes/${8 * MIB}`, { headers: { 'X-Weir-Uid': `forged${i}` } }),
      ),
    );
    const admitted = answers.filter(({ status }) => status === 200);
    const delivered = admitted.reduce((sum, { text }) => sum + text.length, 0);
    expect(delivered).toBeLessThanOrEqual(10 * MIB);
    expect(delivered).toBeGreaterThanOrEqual(0.99 * 10 * MIB);
    expect(admitted.filter(({ text, complete }) => complete !== (text.length === 8 * MIB))).toEqual(
      [],
    );
    expect(await master.usedOnce(delivered, '127.0.0.1')).toBe(delivered);
    expect((await askSite(port, '/bytes/1')).status).toBe(429);
  });
});
