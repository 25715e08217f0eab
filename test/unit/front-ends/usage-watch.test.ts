import { appendFileSync, mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { startApi } from '../../../local/api/server.js';
import { startAccessLog } from '../../../local/front-ends/access-log/follow.js';
import { explainLogFault } from '../../../local/front-ends/access-log/log-health.js';
import { newStamp } from '../../../local/front-ends/stamp.js';
import { caddyRoute } from '../../../local/front-ends/caddy/admission.js';
import { startGost } from '../../../local/front-ends/gost/plugins.js';
import { startShadowsocks } from '../../../local/front-ends/shadowsocks/poller.js';
import { AgentClient } from '../../../local/front-ends/squid/agent-client.js';
import { logLine, ticket } from '../../support/nginx-wire.js';
import { freePort } from '../../support/ports.js';
import { QUOTA_SPENT } from '../../support/quota-gate.js';
import { recordingContext } from '../../support/recording-gate.js';
import { scratch } from '../../support/scratch.js';
import { until } from '../../support/wait.js';

const MINUTE_MS = 60_000;
const CHECK_MS = 2000;
const { word, ...stamp } = newStamp('ann', 'a.example')!;
const caddyLine = (given: string, status = 200) =>
  `${JSON.stringify({ ts: 1700000000, status, size: 7, resp_headers: { 'X-Weir-Stamp': [given] } })}\n`;
const SQUID_LINE = `weir-squid1 1700000000.250 TCP_MISS 900 200 50 - ${word}\n`;

/** An agent's API and log follower, with each front end's way to ask and to tell of usage. */
async function start({ follow = true, create = true } = {}) {
  const context = recordingContext();
  const { gate, pass } = context;
  const file = join(scratch(), 'weir.log');
  if (create) writeFileSync(file, '');
  const api = { host: '127.0.0.1', port: await freePort() };
  const gost = await startGost({}, context);
  const frontEnds = [await startApi({ api }, context, [caddyRoute(context), ...gost.routes])];
  if (follow) frontEnds.push(await startAccessLog({ file }, context));
  const helper = new AgentClient(api);
  onTestFinished(async () => {
    helper.close();
    await Promise.all(frontEnds.map((one) => one.close(0)));
  });
  const call = async (path: string, body?: unknown, headers = {}) => {
    const text = typeof body === 'object' ? JSON.stringify(body) : (body as string | undefined);
    const init = { method: text ? 'POST' : 'GET', body: text, headers };
    const response = await fetch(`http://127.0.0.1:${api.port}${path}`, init);
    return { status: response.status, headers: response.headers, text: await response.text() };
  };
  const append = async (line: string) => {
    const before = gate.charges.length;
    appendFileSync(file, line);
    await until('the line', () => gate.charges.length > before);
  };
  const event = { kind: 'handler', service: 'a', client: 'ann', stats: { outputBytes: 5 } };
  const ask = {
    nginx: () => call('/nginx/admit', ticket()),
    squid: () => helper.check(stamp),
    caddy: () => call('/caddy/admit', undefined, { 'x-weir-host': 'a.example' }),
    gost: () => call('/gost/bypass', { service: 'a' }),
    api: () => call('/check?dst=a'),
  };
  const report = {
    nginx: () => append(logLine({ down: 1 })),
    squid: () => append(SQUID_LINE),
    caddy: () => append(caddyLine(word)),
    gost: () => call('/gost/observer', { events: [event] }),
    api: () => call('/usage', { dst: 'a', down: 1 }),
  };
  const warned = (afterMs = CHECK_MS) => (pass(afterMs), Object.fromEntries(gate.warnings));
  const untilWarned = (key: string, text: string) =>
    until(`a warning of "${text}"`, () => warned()[key]?.includes(text));
  return { ...context, file, call, ask, report, warned, untilWarned };
}

const times = (count: number, task: () => Promise<unknown>) =>
  Promise.all(Array.from({ length: count }, task));

test.each(['nginx', 'squid', 'caddy', 'gost', 'api'] as const)(
  'silence from %s is a warning, while another front end counts, until usage arrives',
  async (proxy) => {
    const { ask, report, warned, metrics, logged } = await start();
    await times(100, ask[proxy]);
    expect(warned(MINUTE_MS)).toEqual({});
    await report[proxy === 'nginx' ? 'caddy' : 'nginx']();
    expect(warned()).toEqual({ [proxy]: expect.stringContaining('no bytes are counted') });
    expect(await metrics.metrics()).toContain(`weir_agent_not_counting{source="${proxy}"} 1`);
    warned(10 * MINUTE_MS);
    expect(logged.filter((line) => line.includes('no bytes are counted'))).toHaveLength(1);

    await report[proxy]();
    expect(warned()).toEqual({});
    expect(await metrics.metrics()).not.toMatch(/^weir_agent_not_counting.* 1$/m);
  },
);

test('long downloads, probes and refusals are no alarm', async () => {
  const { gate, ask, call, warned } = await start();
  for (let download = 0; download < 5; download++) {
    await times(16, ask.nginx);
    warned(2 * MINUTE_MS);
  }
  await times(100, () => call('/check?dst=a&probe=1'));
  gate.decide = () => QUOTA_SPENT;
  for (const one of Object.values(ask)) await times(100, one);
  expect(warned(600 * MINUTE_MS)).toEqual({});
});

test('a quiet site is found out after requests in ten different minutes', async () => {
  const { ask, warned, file } = await start();
  for (let request = 0; request < 10; request++) {
    expect(warned(5 * MINUTE_MS)).toEqual({});
    await ask.nginx();
  }
  expect(warned(2 * MINUTE_MS)).toEqual({ nginx: expect.stringContaining(file) });
});

test('a program that sends its usage in batches gets a quarter of an hour', async () => {
  const { ask, report, warned } = await start();
  await report.api();
  warned();
  await times(100, ask.api);
  expect(warned(14 * MINUTE_MS)).toEqual({});
  expect(warned(2 * MINUTE_MS)).toHaveProperty('api');
});

test("a Squid helper that does not name itself is answered by Squid's lines", async () => {
  const { ask, report, warned } = await start();
  await times(100, ask.api);
  warned();
  await report.squid();
  expect(warned(60 * MINUTE_MS)).toEqual({});
});

test('with no access_log, the first request is enough', async () => {
  const { ask, warned } = await start({ follow: false });
  expect(warned()).toEqual({});
  await ask.caddy();
  expect(warned()).toEqual({ caddy: expect.stringContaining('has no access_log line') });
});

test('a wrong path is told at once, except to Caddy, which makes its log late', async () => {
  const { ask, report, warned, untilWarned, file } = await start({ create: false });
  await Promise.all([ask.nginx(), ask.caddy()]);
  await untilWarned('nginx', `there is no file ${file}`);
  expect(Object.keys(warned())).toEqual(['nginx']);
  await report.nginx();
  expect(warned()).toEqual({});
});

test('a log that cannot be read, or is in another format, is a warning', async () => {
  const { file, ask, report, warned, untilWarned } = await start({ create: false });
  await ask.nginx();
  await untilWarned('nginx', 'there is no file');
  mkdirSync(file);
  await untilWarned(`access_log ${file}`, 'not a regular file');
  expect(warned()).not.toHaveProperty('nginx');
  rmSync(file, { recursive: true });
  appendFileSync(file, '127.0.0.1 - - [01/Jan/2027] "GET /secret" 200 5\n');
  await untilWarned(`access_log ${file}`, 'not in a format');
  expect(JSON.stringify(warned())).not.toContain('secret');
  await report.nginx();
  expect(warned()).toEqual({});
});

test('a log without permission names the remedy', () => {
  expect(explainLogFault(Object.assign(new Error('x'), { code: 'EACCES' }))).toMatch(
    /^permission denied.*chmod g\+r.*0600/,
  );
});

test("Caddy's lost stamps are a warning even among lines that count, and its refusals are not", async () => {
  const { file, report, warned } = await start();
  appendFileSync(file, caddyLine('-', 429));
  await report.caddy();
  expect(warned()).toEqual({});
  appendFileSync(file, caddyLine('-'));
  await report.caddy();
  expect(Object.values(warned())).toEqual([expect.stringContaining('lost its stamp')]);
  const later = vi.spyOn(performance, 'now').mockReturnValue(performance.now() + MINUTE_MS);
  onTestFinished(() => later.mockRestore());
  expect(warned()).toEqual({});
});

test('an ss-manager that does not answer is a warning, and so is a full agent', async () => {
  const context = recordingContext();
  const { gate, pass } = context;
  const manager = { host: '127.0.0.1', port: await freePort() };
  const warning = () => (
    pass(CHECK_MS),
    gate.warnings.get(`shadowsocks 127.0.0.1:${manager.port}`)
  );
  gate.full = true;
  const poller = startShadowsocks({ manager, dst: 'ss' }, context);
  onTestFinished(() => poller.close(0));
  expect(warning()).toContain('can keep no more usage');
  gate.full = false;
  await expect.poll(warning, { timeout: 30_000 }).toMatch(/does not answer|ECONNREFUSED/);
});

test('a full agent takes no usage, answers a retry, blames nobody, and then loses nothing', async () => {
  const { gate, ask, call, file, report, warned } = await start();
  const [old, fresh] = [1, 2].map((id) => ({ dst: 'a', down: id * 100, id }));
  await call('/usage', old);
  warned();
  await times(100, ask.nginx);
  warned();

  gate.full = true;
  const refused = await call('/usage', [old, fresh]);
  expect([refused.status, refused.headers.get('retry-after')]).toEqual([503, '5']);
  expect(refused.text).toContain('nothing was counted');
  expect((await call('/usage', old)).status).toBe(204);
  expect((await report.gost()).status).toBe(503);
  expect(gate.checkpoints.has('usage:2')).toBe(false);
  expect(warned(10 * MINUTE_MS)).toEqual({});

  // The follower looks at `full` on each of its turns.
  let looks = 0;
  Object.defineProperty(gate, 'full', { get: () => ++looks > 0, configurable: true });
  await until('a turn that began while it was full', () => looks > 1);
  appendFileSync(file, logLine({ down: 30 }));
  looks = 0;
  await until('more turns', () => looks > 3);
  expect(gate.charges).toHaveLength(1);

  Object.defineProperty(gate, 'full', { value: false });
  await call('/usage', [old, fresh]);
  await report.gost();
  await until('the line', () => gate.charges.length === 4);
  expect(gate.charges.map(({ down }) => down).sort((a, b) => a - b)).toEqual([5, 30, 100, 200]);
});
