import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Client, type Dispatcher } from 'undici';
import { describe, expect, onTestFinished, test } from 'vitest';
import type { ApiRoute } from '../../../local/front-ends/http/api-route.js';
import { startApi } from '../../../local/api/server.js';
import { MAX_USAGE_BODY_BYTES, MAX_USAGE_ENTRIES } from '../../../local/api/usage.js';
import { freePort } from '../../support/ports.js';
import { PASS, recordingContext } from '../../support/recording-gate.js';
import { scratch } from '../../support/scratch.js';
import { until } from '../../support/wait.js';

async function start({ socketPath, routes }: { socketPath?: string; routes?: ApiRoute[] } = {}) {
  const context = recordingContext();
  const port = await freePort();
  const where = socketPath ? { path: socketPath } : { host: '127.0.0.1', port };
  const api = await startApi({ api: where }, context, routes);
  onTestFinished(() => api.close(0));
  const ask = async (path: string, options: Partial<Dispatcher.RequestOptions> = {}) => {
    const client = new Client(`http://127.0.0.1:${port}`, { socketPath });
    onTestFinished(() => client.destroy());
    const { statusCode, headers, body } = await client.request({ method: 'GET', path, ...options });
    return { status: statusCode, headers, text: await body.text() };
  };
  const post = (usage: unknown) => ask('/usage', { method: 'POST', body: JSON.stringify(usage) });
  return { ...context, api, ask, post };
}

describe('/check', () => {
  test('takes the user and destination from the query, else from headers', async () => {
    const { ask, gate } = await start();
    const headers = { 'X-Weir-Uid': Buffer.from('zoë').toString('latin1'), 'X-Weir-Dst': 'b' };
    expect((await ask('/check?uid=a%20n+n&dst=a&id=7', { headers })).status).toBe(204);
    await ask('/check?probe=1', { headers });
    await ask('/check?dst=a/free/..//paid');
    expect(gate.checks).toEqual([
      { uid: 'a n+n', dst: 'a', id: '7', probe: false },
      { uid: 'zoë', dst: 'b', probe: true },
      { uid: '', dst: 'a/paid', probe: false },
    ]);
  });

  test("reads a header's path as UTF-8, whatever stray byte follows", async () => {
    const { ask, gate } = await start();
    await ask('/check', { headers: { 'X-Weir-Dst': 'a/\xc3\xa9/\xff' } });
    expect(gate.checks).toMatchObject([{ dst: 'a/é/\ufffd' }]);
  });

  test('gives a refusal its status, reason and Retry-After', async () => {
    const { ask, gate } = await start();
    const refusal = { status: 429, message: 'Spent.', retryAfterSeconds: 60 };
    gate.decide = () => ({ ok: false, reason: 'quota', ...refusal });
    expect(await ask('/check?uid=ann&dst=a')).toMatchObject({
      status: 429,
      headers: { 'retry-after': '60' },
      text: expect.stringContaining('Spent.'),
    });
    expect(await ask('/check?uid=ann')).toMatchObject({
      status: 400,
      text: expect.stringContaining('dst is missing'),
    });
  });

  test('is withdrawn when its client leaves', async () => {
    const { ask, gate } = await start();
    gate.decide = () => 'hold';
    const leave = new AbortController();
    const asking = ask('/check?dst=a', { signal: leave.signal });
    await until('the check', () => gate.held.size === 1);
    leave.abort();
    await expect(asking).rejects.toThrow();
    await until('the withdrawal', () => gate.held.size === 0);
  });

  test('is still answered while the API drains', async () => {
    const { ask, gate, api } = await start();
    gate.decide = () => 'hold';
    const asking = ask('/check?dst=a');
    const answer = await until('the check', () => [...gate.held][0]);
    const closing = api.close(600_000);
    answer(PASS);
    expect((await asking).status).toBe(204);
    await closing;
  });
});

describe('/usage', () => {
  const good = { uid: 'ann', dst: 'a', down: 2 ** 32 + 1, up: 1 };

  test('counts one entry or an array', async () => {
    const { post, gate } = await start();
    expect((await post(good)).status).toBe(204);
    expect((await post([{ dst: 'b', up: 5 }, good])).status).toBe(204);
    expect(gate.charges).toEqual([good, { dst: 'b', down: 0, up: 5 }, good]);
  });

  test.each([
    [{ ...good, down: -1 }, 'down must be a whole number'],
    [{ ...good, up: 1.5 }, 'up must be a whole number'],
    [{ ...good, up: '5' }, 'up must be a whole number'],
    [{ ...good, down: 2 ** 53 }, 'down must be a whole number'],
    [{ ...good, uid: 'x'.repeat(256) }, 'uid is longer than 255'],
    [{ ...good, id: 'x'.repeat(129) }, 'id must be'],
    [{ ...good, download: 5 }, 'download is not one of'],
    [{ uid: 'ann', down: 5 }, 'dst is missing'],
    [null, 'usage must be an object'],
  ])('counts nothing of a request with %j', async (bad, cause) => {
    const { post, gate } = await start();
    const { status, text } = await post([good, bad]);
    expect([status, gate.charges]).toEqual([400, []]);
    expect(text).toContain(`entry 2: ${cause}`);
  });

  test('refuses different entries under one id, and counts equal ones once', async () => {
    const { post, gate } = await start();
    const entry = { ...good, id: 'batch' };
    const { status, text } = await post([entry, { ...entry, uid: 'bob' }]);
    expect([status, gate.charges]).toEqual([400, []]);
    expect(text).toContain('entry 2: id is also that of entry 1');
    expect((await post([entry, entry])).status).toBe(204);
    expect(gate.charges).toEqual([entry]);
  });

  test('refuses what is too large, and everything before there are rules', async () => {
    const { post, gate } = await start();
    expect((await post({ dst: 'x'.repeat(MAX_USAGE_BODY_BYTES) })).status).toBe(413);
    expect((await post(Array(MAX_USAGE_ENTRIES + 1).fill({ dst: 'a' }))).status).toBe(413);
    gate.ready = false;
    expect((await post(good)).status).toBe(503);
    expect(gate.charges).toEqual([]);
  });

  test('counts racing retries once, and answers neither before the disk has it', async () => {
    const { post, gate } = await start();
    const flushes: ((error?: Error) => void)[] = [];
    gate.flush = (done) => void flushes.push(done);
    const tries = [post({ ...good, id: 'r1' }), post({ ...good, id: 'r1' })];
    await until('both to wait for the disk', () => flushes.length === 2);
    flushes[0](new Error('disk full'));
    flushes[1]();
    expect((await Promise.all(tries)).map(({ status }) => status).sort()).toEqual([204, 503]);
    expect(gate.charges).toHaveLength(1);
  });
});

describe('the server', () => {
  test('tells its health and metrics', async () => {
    const { ask, gate } = await start();
    expect((await ask('/healthz', { method: 'HEAD' })).status).toBe(200);
    gate.ready = false;
    expect((await ask('/healthz')).status).toBe(503);
    expect((await ask('/metrics')).headers['content-type']).toContain('text/plain');
  });

  test.each([
    { host: 'rebound.example' },
    { origin: 'http://page.example' },
    { 'sec-fetch-site': 'cross-site', 'sec-fetch-dest': 'image' },
  ])('lets a request with %j reach no route', async (headers) => {
    const { ask, gate } = await start();
    const body = '{"dst":"a","down":1}';
    expect((await ask('/usage', { method: 'POST', headers, body })).status).toBe(403);
    expect((await ask('/check?dst=a', { headers })).status).toBe(403);
    expect([gate.charges, gate.checks]).toEqual([[], []]);
  });

  test('serves added routes, and outlives their faults', async () => {
    const handle = () => Promise.reject(new Error('private detail'));
    const { ask } = await start({ routes: [{ method: 'POST', path: '/x', handle }] });
    const fault = await ask('/x', { method: 'POST' });
    expect([fault.status, fault.text.includes('private')]).toEqual([500, false]);
    expect(await ask('/x')).toMatchObject({ status: 405, headers: { allow: 'POST' } });
    expect((await ask('/y')).status).toBe(404);
  });
});

describe('a Unix socket', () => {
  test('replaces that of a killed agent, is open to other users, and is removed', async () => {
    const socketPath = join(scratch(), 'agent.sock');
    const die = `net.createServer().listen(process.argv[1], () => process.kill(process.pid, 9))`;
    spawnSync(process.execPath, ['-e', die, socketPath]);
    expect(existsSync(socketPath)).toBe(true);
    const { ask, api } = await start({ socketPath });
    expect((await ask('/healthz', { headers: { host: 'weir' } })).status).toBe(200);
    expect(statSync(socketPath).mode & 0o777).toBe(0o666);
    await api.close(0);
    expect(existsSync(socketPath)).toBe(false);
  });

  test('is not taken from a live agent', async () => {
    const socketPath = join(scratch(), 'agent.sock');
    const { ask } = await start({ socketPath });
    await expect(start({ socketPath })).rejects.toThrow('another program is using it');
    expect((await ask('/healthz')).status).toBe(200);
  });

  test('names what is wrong with its path', async () => {
    const file = join(scratch(), 'notes');
    writeFileSync(file, 'keep');
    await expect(start({ socketPath: file })).rejects.toThrow('not a socket');
    await expect(start({ socketPath: `${file}s/a` })).rejects.toThrow('folder is missing');
    expect(readFileSync(file, 'utf8')).toBe('keep');
  });
});
