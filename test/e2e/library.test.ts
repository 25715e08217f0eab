import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { createServer, type RequestListener } from 'node:http';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { Failure, startAgent, type AgentOptions } from '../../local/library/index.js';
import { KIB, MIB } from '../../shared/bytes.js';
import { cluster } from '../support/cluster.js';
import { download, totalBytes } from '../support/download.js';
import { startEdge } from '../support/edge.js';
import { listenDuringTest } from '../support/listen.js';
import { freePort } from '../support/ports.js';
import { run } from '../support/process.js';
import { scratch } from '../support/scratch.js';
import { ROOT } from '../support/tree.js';
import { until } from '../support/wait.js';
import { startSite } from '../support/wire.js';

const RULES = '* * CHECK 0 1h 10m - -';
const ANN = { uid: 'ann', dst: 'site.example' };

/** It has to be quick: an application that blocks for seconds loses its link to the master. */
const site: RequestListener = (request, response) =>
  response.end(Buffer.alloc(Number(/\d+/.exec(request.url!)![0])));

function configFor(port: number, more = '') {
  const file = join(scratch(), 'agent.conf');
  writeFileSync(file, `main_server_port ${port}\nlog_level silent\n${more}\n`);
  return file;
}

async function embedded(file: string, options: AgentOptions = { readyWaitMs: 30_000 }) {
  const agent = await startAgent(file, options);
  onTestFinished(() => agent.close({ drainMs: 0 }));
  return agent;
}

async function application(masterPort: number) {
  const agent = await embedded(configFor(masterPort));
  const quota = agent.middleware({ uid: () => 'ann' });
  const server = createServer((req, res) => quota(req, res, () => site(req, res)));
  const port = await listenDuringTest(server);
  return (bytes: number, onData?: (bytes: number) => void) =>
    download(`http://127.0.0.1:${port}/bytes/${bytes}`, onData);
}

/** A project that has installed the package. */
function project(files: Record<string, string>) {
  const dir = scratch();
  mkdirSync(join(dir, 'node_modules'));
  symlinkSync(ROOT, join(dir, 'node_modules/weir-quota'));
  symlinkSync(join(ROOT, 'node_modules/@types'), join(dir, 'node_modules/@types'));
  for (const [name, text] of Object.entries(files)) writeFileSync(join(dir, name), text);
  return dir;
}

test('an application and a proxy racing for one quota get exactly that', async () => {
  const fleet = cluster();
  const master = await fleet.master({ rules: RULES });
  const edge = await startEdge(fleet, master, await startSite(site));
  const get = await application(master.port);
  const downloads = await Promise.all(
    Array.from({ length: 12 }, (_, i) => (i % 2 ? get(4 * MIB) : edge.get('ann', 4 * MIB))),
  );
  expect(totalBytes(downloads)).toBe(10 * MIB);
  expect(await master.usedOnce(10 * MIB, 'ann')).toBe(10 * MIB);
  expect(await get(1)).toMatchObject({ status: 429, retryAfter: expect.stringMatching(/^\d+$/) });
});

test('two applications that consume one quota are given exactly that', async () => {
  const master = await cluster().master({ rules: RULES });
  const given = await Promise.all(
    ['one', 'two'].map(async (name) => {
      const agent = await embedded(configFor(master.port, `local_server_name ${name}`));
      for (let bytes = 0; ; bytes += 1000) {
        const outcome = await agent.consume({ ...ANN, down: 900, up: 100 });
        if (!outcome.ok) return { ...outcome, bytes: bytes + outcome.down + outcome.up };
      }
    }),
  );
  expect(given).toMatchObject([{ reason: 'quota' }, { reason: 'quota' }]);
  expect(given[0].bytes + given[1].bytes).toBe(10 * MIB);
  expect(await master.usedOnce(10 * MIB, 'ann')).toBe(10 * MIB);
});

test('a zone slows the application’s response, and a new DENY cuts it', async () => {
  const master = await cluster().master({ rules: '* * ALLOW 1', config: 'zone 1 rate=100' });
  const get = await application(master.port);
  let arrived = 0;
  const slow = get(MIB, (bytes) => (arrived = bytes));
  await until('the first bytes', () => arrived);
  master.writeRules('* * DENY');
  await master.api('reload', {});
  const { bytes, complete } = await slow;
  expect([complete, bytes < 10 * KIB]).toEqual([false, true]);
  expect(await master.usedOnce(bytes, 'ann')).toBe(bytes);
});

test('it starts without a master, and keeps what it charged for one that comes back', async () => {
  const master = await cluster().master({ rules: RULES, start: false });
  const file = configFor(master.port);
  const first = await embedded(file, { readyWaitMs: 0 });
  expect([first.ready, await first.admit(ANN)]).toMatchObject([false, { status: 503 }]);
  await master.start();
  await until('the rules', () => first.ready);
  await master.kill();
  await first.charge({ ...ANN, down: 3 * MIB, up: MIB });
  await first.close();

  await master.start();
  const second = await embedded(file);
  expect(await master.usedOnce(4 * MIB, 'ann')).toBe(4 * MIB);
  const pass = await second.check(ANN);
  expect(pass.ok && pass.standings()).toMatchObject([{ window: 'month', leftBytes: 6 * MIB }]);
});

test('a fault in the set-up is named', async () => {
  const port = await freePort();
  const faults = {
    'did you mean state_dir': 'stat_dir x',
    'the library does not run access_log': 'access_log x.log',
  };
  for (const [message, line] of Object.entries(faults)) {
    await expect(startAgent(configFor(port, line))).rejects.toThrow(message);
  }
  const file = configFor(port);
  await embedded(file, { readyWaitMs: 0 });
  await expect(startAgent(file)).rejects.toThrow(Failure);
});

test('the installed package counts a stream, and lets its process end', async () => {
  const master = await cluster().master({ rules: RULES });
  const cwd = project({
    'app.mjs': `
      import { Writable } from 'node:stream';
      import { pipeline } from 'node:stream/promises';
      import { CutError, startAgent } from 'weir-quota';
      const agent = await startAgent(process.argv[2], { readyWaitMs: 30000 });
      const transfer = await agent.admit({ uid: 'ann', dst: 'backups' });
      let bytes = 0;
      const sink = new Writable({ write: (chunk, _, done) => done(null, (bytes += chunk.length)) });
      const error = await pipeline([Buffer.alloc(11 << 20)], transfer.meter(), sink).catch((e) => e);
      console.log(bytes, error instanceof CutError, error.refusal.reason);
      await agent.close();`,
  });
  const result = await run(process.execPath, ['app.mjs', configFor(master.port)], { cwd });
  expect(result).toEqual({ status: 0, stdout: `${10 * MIB} true quota\n`, stderr: '' });
  expect(await master.usedOnce(10 * MIB, 'ann')).toBe(10 * MIB);
});

test('the installed package has types that fit Express', async () => {
  const cwd = project({
    'app.mts': `
      import express, { type Request } from 'express';
      import { startAgent } from 'weir-quota';
      const agent = await startAgent('agent.conf');
      express().use(agent.middleware({ uid: (request: Request) => request.get('X-User') }));
      const outcome = await agent.admit({ dst: 'a' });
      // @ts-expect-error It may be a refusal.
      outcome.finish();
      if (outcome.ok) outcome.meter('up').pipe(process.stdout);`,
  });
  const flags = '--noEmit --strict --skipLibCheck --module nodenext --types node app.mts';
  const tsc = join(ROOT, 'node_modules/typescript/bin/tsc');
  const result = await run(process.execPath, [tsc, ...flags.split(' ')], { cwd });
  expect(result).toEqual({ status: 0, stdout: '', stderr: '' });
});
