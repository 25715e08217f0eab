// What must hold behind each of the proxies that write an access log.
import { readFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { SockDiag } from '../../../local/front-ends/live-cut/sock-diag.js';
import { KIB, MIB } from '../../../shared/bytes.js';
import { basic, head } from '../../support/http-client.js';
import { atRate } from '../../support/streams.js';
import { until } from '../../support/wait.js';
import { Wire } from '../../support/wire.js';
import { describeAsRoot, sharedRig, type Tool } from './rig.js';

const TOOLS: Tool[] = ['nginx', 'caddy', 'squid'];
const QUOTA = MIB;
/** A socket's count includes the head of the response. */
const HEAD = KIB;
const RULES = '* * CHECK 0 1h 1m - -\nrich * CHECK 0 1g - -';

describeAsRoot(TOOLS, 'live_cut', () => {
  const rig = sharedRig(RULES, 'count both');
  const edges = Object.fromEntries(TOOLS.map((tool) => [tool, rig.sharedEdge(tool)]));

  test.each(TOOLS)('%s: a spent quota ends a download, and no other', async (tool) => {
    const { open, agent } = edges[tool];
    const [spender, rich] = [open(tool, '/stream/2048'), open('rich', '/stream/256')];
    await spender.ends();
    expect(spender.response!.complete).toBe(false);
    expect(spender.bytes).toBeGreaterThan(QUOTA - HEAD);
    await rich.gains(64 * KIB);
    const billed = await rig.master.usedOnce(QUOTA - HEAD, tool);
    expect(billed).toBeGreaterThanOrEqual(QUOTA - HEAD);
    expect(billed).toBeLessThanOrEqual(spender.bytes + HEAD);
    expect((await open(tool, '/bytes/1').ends()).status).toBe(429);
    expect(agent.child.output).not.toContain('live_cut cannot');
  });

  test.each(TOOLS)('%s: a spent quota ends an upload', async (tool) => {
    const headers = { 'content-length': 2 ** 30 };
    const { request } = edges[tool].open(`up-${tool}`, '/', { method: 'POST', headers });
    let sent = 0;
    onTestFinished(atRate(2 * MIB, (bytes) => (request.write(bytes), (sent += bytes.length))));
    await until('the upload to end', () => request.destroyed);
    expect(sent).toBeGreaterThan(QUOTA - HEAD);
    // Only a log line with the request's stamp frees the estimate this soon.
    await until('the line', async () => (await edges[tool].watched()) === 0, 20_000);
  });

  test.each(TOOLS)('%s: a download that ends is billed its payload, once', async (tool) => {
    const { open, agent } = edges[tool];
    const user = `whole-${tool}`;
    const stream = open(user, `/stream/1024/${768 * KIB}`);
    expect((await stream.ends()).response!.complete).toBe(true);
    expect(await rig.master.usedOnce(768 * KIB, user)).toBe(768 * KIB);
    // If the estimate were still held, these bytes would spend the quota.
    await agent.use(user, 255 * KIB);
    expect(await rig.master.usedOnce(1023 * KIB, user)).toBe(1023 * KIB);
    expect((await agent.check(user)).status).toBe(204);
  });

  test.each(TOOLS)('%s: what a cut keeps from arriving is not billed', async (tool) => {
    const { open, closed, log, port } = edges[tool];
    const [user, closedBefore] = [`slow-${tool}`, await closed()];
    const stream = open(user, `/bytes/${64 * MIB}`);
    // The client takes nothing, so the proxy fills the socket's send buffer.
    stream.request.on('response', (response) => response.pause());
    const diag = new SockDiag();
    onTestFinished(() => diag.close());
    await until('a full buffer', () =>
      diag.list(new Set([port]), 'connected').some(({ unsent }) => unsent > 512 * KIB),
    );
    rig.reload(`${RULES}\n${user} * DENY`);
    await until('the cut', async () => (await closed()) > closedBefore);
    stream.response!.resume();
    await stream.ends();
    const billed = await rig.master.usedOnce(1, user);
    const line = readFileSync(log, 'utf8').trim().split('\n').at(-1)!;
    const logged = tool === 'caddy' ? JSON.parse(line).size : Number(line.split(' ')[3]);
    expect(billed).toBeLessThan(logged - 256 * KIB);
    expect(billed).toBeGreaterThanOrEqual(stream.bytes);
  });

  test("a spent quota ends Squid's tunnel", async () => {
    const login = `Proxy-Authorization: ${basic('tunnel:x')}`;
    const site = `127.0.0.1:${rig.sitePort}`;
    const wire = await Wire.open(edges.squid.port, head(`CONNECT ${site} HTTP/1.1`, login));
    await wire.sees('\r\n\r\n');
    wire.socket.write(head('GET /stream/2048 HTTP/1.1', 'Host: a.example'));
    await wire.done();
    expect(wire.length).toBeGreaterThan(QUOTA - HEAD);
    expect(await rig.master.usedOnce(QUOTA - HEAD, 'tunnel')).toBeLessThan(wire.length + HEAD);
  });

  test('a new DENY, and the removal of a user, end their downloads', async () => {
    const rules = (...users: string[]) =>
      ['* * DENY', ...users.map((user) => `${user} * CHECK 0 1g - -`)].join('\n');
    rig.reload(rules('denied', 'removed', 'rich'));
    onTestFinished(() => rig.reload(RULES));
    const ofEach = (user: string) => TOOLS.map((tool) => edges[tool].open(user, '/stream/64'));
    for (const { agent } of Object.values(edges)) {
      await until('the rules', async () => (await agent.check('stranger')).status === 403);
    }
    const [doomed, spared] = [[...ofEach('denied'), ...ofEach('removed')], ofEach('rich')];
    for (const stream of doomed) await stream.gains(1);
    rig.reload(`${rules('rich')}\ndenied * DENY`);
    for (const stream of doomed) expect((await stream.ends()).response!.complete).toBe(false);
    for (const stream of spared) await stream.gains(8 * KIB);
  });

  test.each(TOOLS)('%s: a config without the ends still counts, and is warned of', async (tool) => {
    const { open, watched } = await rig.edge(tool, { oldConfig: true });
    // Under such a Caddyfile, this header would be the client's own.
    const headers = { 'x-weir-ends': 'HTTP/3.0' };
    expect((await open(`old-${tool}`, '/bytes/700', { headers }).ends()).status).toBe(200);
    expect(await watched()).toBe(0);
    expect(await rig.master.usedOnce(700, `old-${tool}`)).toBe(700);
    await rig.warns(
      `does not tell the client's port. Print the config again with \\"weir config ${tool}`,
    );
  });
});
