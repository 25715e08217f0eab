import { existsSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import express from 'express';
import { describe, expect, onTestFinished, test } from 'vitest';
import { Failure, startAgent, type MiddlewareOptions } from '../../local/library/index.js';
import { loadSettings } from '../../local/library/settings.js';
import { MIB } from '../../shared/bytes.js';
import { cluster, sharedCluster } from '../support/cluster.js';
import { listenDuringTest } from '../support/listen.js';
import { Child } from '../support/process.js';
import { recordedLog } from '../support/recorded-log.js';
import { scratch } from '../support/scratch.js';
import { ROOT } from '../support/tree.js';
import { until } from '../support/wait.js';

async function embedded(port: number, settings = {}, options = {}) {
  const agent = await startAgent(
    { main_server_port: port, state_dir: scratch(), ...settings },
    { readyWaitMs: 30_000, log: recordedLog().log, ...options },
  );
  onTestFinished(() => agent.close({ drainMs: 0 }));
  return agent;
}

describe('settings as an object', () => {
  test('have the values of a config, and text stays text', () => {
    const { config } = loadSettings({
      main_server_address: ['127.0.0.1:1', '[::1]:2'],
      main_server_tls: true,
      local_server_name: 'zone',
      state_dir: 'my "state" # dir',
      master_timeout: 0.5,
      outage_allowance: Infinity,
      secret_file: undefined,
      zone: ['1 rate=1m', '2 connections=4'],
    });
    expect(config).toMatchObject({
      servers: [{ port: 1 }, { host: '::1', port: 2 }],
      serverTls: true,
      name: 'zone',
      stateDir: join(process.cwd(), 'my "state" # dir'),
      masterTimeoutMs: 500,
      outageAllowanceBytes: Infinity,
      secretFile: undefined,
      zones: [{ rate: { down: MIB } }, { connections: 4 }],
    });
  });

  test.each([
    [{ stateDir: 'x' }, /^settings.stateDir: unknown .* did you mean state_dir/],
    [{ zone: ['1', '2'], refuse_status: 200 }, /^settings.refuse_status: "200"/],
    [{ local_server_name: '' }, /^settings.local_server_name: this value is empty/],
    [{ state_dir: 'a\nlog_level debug' }, /^settings.state_dir must be one line/],
    [{ state_dir: ['a', 'b'] }, /^settings.state_dir must be a single value/],
    [{ state_dir: null }, /^settings.state_dir must be/],
    [{ access_log: 'x' }, /^settings: the library does not run access_log/],
    [new URL('file:///agent.conf'), /must be a path or an object of settings/],
  ])('%j is refused by name', async (settings, message) => {
    await expect(startAgent(settings)).rejects.toThrow(message);
  });
});

describe('a config that workers share', () => {
  const RULES = '* * CHECK 0 1h 10m - -';
  /** Each line on standard input is a command to the primary. */
  const APP = `
    import cluster from 'node:cluster';
    import { createInterface } from 'node:readline';
    import { startAgent } from ${JSON.stringify(join(ROOT, 'dist/local/library/index.js'))};
    if (cluster.isPrimary) {
      cluster.on('message', (worker, text) => console.log(text, worker.id));
      cluster.on('exit', (worker) => console.log('gone', worker.id));
      for await (const line of createInterface(process.stdin)) {
        const [command, id] = line.split(' ');
        if (command === 'fork') cluster.fork();
        else if (command === 'kill') cluster.workers[id].process.kill('SIGKILL');
        else cluster.workers[id].send(command);
      }
    } else {
      const agent = await startAgent(JSON.parse(process.argv[2]), { readyWaitMs: 30000 });
      process.on('message', async () => {
        await agent.check({ uid: 'ann', dst: 'x' });
        await agent.charge({ uid: 'ann', dst: 'x', down: 1000 });
        process.send('charged');
      });
      process.send('started');
    }`;

  test('loses no byte when workers are killed, replaced and left out', async () => {
    const master = await cluster().master({ rules: RULES });
    const dir = scratch();
    writeFileSync(join(dir, 'app.mjs'), APP);
    const settings = {
      main_server_port: master.port,
      local_server_name: 'shop',
      master_timeout: 0.5,
      log_level: 'error',
    };
    const app = new Child(process.execPath, ['app.mjs', JSON.stringify(settings)], { cwd: dir });
    onTestFinished(async () => void (await app.kill('SIGKILL')));
    const tell = (command: string, answer: string) => {
      app.process.stdin!.write(`${command}\n`);
      return until(answer, () => app.output.includes(answer), 40_000);
    };
    const agents = async () => (await master.status()).agents.map(({ name }) => name).join();
    for (const id of [1, 2, 3]) await tell('fork', `started ${id}`);
    expect(await agents()).toBe('shop,shop#2,shop#3');

    await master.kill();
    for (const id of [1, 2, 3]) {
      await tell(`charge ${id}`, `charged ${id}`);
      await tell(`kill ${id}`, `gone ${id}`);
    }
    // They could not start without the rules that their predecessors saved.
    for (const id of [4, 5]) await tell('fork', `started ${id}`);
    await master.start();
    expect(await master.usedOnce(3000, 'ann')).toBe(3000);
    await until('the third to leave', async () => (await agents()) === 'shop,shop#2');
    expect(existsSync(join(dir, 'state/worker-4'))).toBe(false);

    // This worker dies with a grant, which the master would keep set aside for a long time.
    await tell('charge 5', 'charged 5');
    await tell('kill 5', 'gone 5');
    await until('the second to leave', async () => (await agents()) === 'shop');
    expect(await master.used('ann')).toBe(4000);
  }, 120_000);

  test('is refused outside a cluster, and a single process reports what workers left', async () => {
    const master = await cluster().master({ rules: RULES });
    const settings = { state_dir: scratch() };
    const start = (shared?: boolean) => embedded(master.port, settings, { shared });
    const workers = [await start(true), await start(true)];
    await expect(start()).rejects.toThrow(Failure);
    await master.kill();
    for (const worker of workers) {
      await worker.charge({ uid: 'ann', dst: 'x', down: 7 });
      await worker.close();
    }
    await master.start();
    await start();
    expect(await master.usedOnce(14, 'ann')).toBe(14);
  });
});

describe('middleware that is mounted twice', () => {
  const shared = sharedCluster(async (fleet) => ({
    master: await fleet.master({
      config: 'zone 1 connections=1',
      rules: `* * CHECK 1 1h 10m - -
        * a.example CHECK 0 1h 10m - -
        * a.example/big/* CHECK 0 1h 300000 - -
        * closed DENY`,
    }),
  }));
  const BYTES = 100_000;

  async function serve(uid: string, ...mounts: MiddlewareOptions[]) {
    const agent = await embedded(shared.master.port, { local_server_name: uid });
    const app = express();
    for (const options of mounts) app.use(agent.middleware({ uid: () => uid, ...options }));
    app.get('/', (_, res) => void res.end(Buffer.alloc(4 * BYTES)));
    app.use(express.raw({ type: () => true, limit: MIB }), (req, res) => void res.end(req.body));
    const port = await listenDuringTest(createServer(app));
    const get = () => fetch(`http://127.0.0.1:${port}/`);
    const post = () =>
      fetch(`http://127.0.0.1:${port}/`, { method: 'POST', body: Buffer.alloc(BYTES) });
    return { agent, get, post };
  }
  const dst = (text: string) => ({ dst: () => text });

  test.each([
    ['same', [{}, {}, {}], { '*': 2 * BYTES }],
    ['one-unit', [dst('x'), dst('y')], { '*': 2 * BYTES }],
    ['two-units', [dst('x'), dst('a.example')], { '*': 2 * BYTES, 'a.example': 2 * BYTES }],
    ['wider', [dst('a.example'), dst('a.example/big/1')], { 'a.example': 2 * BYTES }],
    ['narrower', [dst('a.example/big/1'), dst('a.example')], { 'a.example': 2 * BYTES }],
  ])('charges each counter once: %s', async (uid, mounts, expected) => {
    const { agent, post } = await serve(uid, ...mounts);
    expect((await (await post()).arrayBuffer()).byteLength).toBe(BYTES);
    await agent.close();
    for (const [unit, bytes] of Object.entries(expected)) {
      expect(await shared.master.usedOnce(bytes, uid, unit)).toBe(bytes);
    }
  });

  test('still applies the DENY and the limit of the second mount', async () => {
    expect((await (await serve('denied', {}, dst('closed'))).post()).status).toBe(403);
    const { get } = await serve('cut', dst('a.example'), dst('a.example/big/1'));
    await expect((await get()).arrayBuffer()).rejects.toThrow();
    expect(await shared.master.usedOnce(3 * BYTES, 'cut', 'a.example/big/*')).toBe(3 * BYTES);
  });
});
