// Front ends that remember something between a request and its usage, on an agent with workers.
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { MIB } from '../../shared/bytes.js';
import { cluster } from '../support/cluster.js';
import { download } from '../support/download.js';
import { freePort } from '../support/ports.js';
import { describeWith } from '../support/programs.js';
import { V2RayEdge } from '../support/v2ray.js';
import { until } from '../support/wait.js';
import { startSite, Wire } from '../support/wire.js';
import { connectionsTo, httpTo, untilWorkers } from '../support/workers.js';
import { describeAsRoot, sharedRig } from './live-cut/rig.js';

const RULES = '* * CHECK 0 1h 1m - -';

describeAsRoot(['nginx', 'caddy', 'squid'], 'live_cut with workers', () => {
  const rig = sharedRig(RULES);

  test.each(['nginx', 'caddy', 'squid'] as const)(
    'a download that %s admits while worker 1 is busy is cut, and counted once',
    async (tool) => {
      const edge = await rig.edge(tool, { config: 'worker_threads 2' });
      const { agent } = edge;
      const [first] = await untilWorkers(agent, 2);
      // A further worker that accepted on the API's port would get the proxy's question now.
      process.kill(first, 'SIGSTOP');
      const stream = edge.open(tool, '/stream/1024');
      await until('the question to wait', () => connectionsTo(agent.port).waiting > 0).finally(() =>
        process.kill(first, 'SIGCONT'),
      );
      await stream.ends();
      expect(stream.response?.complete).toBe(false);
      expect(stream.bytes).toBeGreaterThan(0.99 * MIB);
      expect(await edge.closed()).toBe(1);
      const used = await rig.master.usedOnce(0.99 * stream.bytes, tool);
      expect(used / stream.bytes).toBeGreaterThan(0.99);
      expect(used / stream.bytes).toBeLessThan(1.5);
    },
  );

  test("a download through Caddy is cut when a further worker has spent the user's quota", async () => {
    const port = await freePort();
    const proxy = `reverse_proxy 127.0.0.1:${port} http://127.0.0.1:${await startSite()} uid=query:uid`;
    const edge = await rig.edge('caddy', { config: `worker_threads 2\n${proxy}` });
    await untilWorkers(edge.agent, 2);
    const stream = edge.open('ann', '/stream/8');
    await stream.gains(1);
    const { bytes } = await (await httpTo(edge.agent, 2, port))(`/bytes/${2 * MIB}?uid=ann`);
    expect(bytes).toBeGreaterThan(MIB / 2);
    expect(bytes).toBeLessThanOrEqual(MIB);
    await stream.ends();
    expect(stream.response?.complete).toBe(false);
    expect(await edge.closed()).toBe(1);
  });
});

describeWith(['v2ray'], 'V2Ray with workers', () => {
  test('its totals count once, and a spent user is removed', async () => {
    const fleet = cluster();
    const [master, sitePort] = await Promise.all([fleet.master({ rules: RULES }), startSite()]);
    const edge = new V2RayEdge(join(fleet.dir, 'v2ray'));
    onTestFinished(() => edge.stop());
    await edge.start(fleet, master, ['ann'], 'worker_threads 2');
    await untilWorkers(edge.agent, 2);
    const [port] = await edge.tunnels([{ email: 'ann', port: sitePort }]);
    const request = `GET /bytes/${2 * MIB} HTTP/1.0\r\n\r\n`;
    const { length } = await (await Wire.open(port, request)).done();
    const moved = length + request.length;
    expect(length).toBeGreaterThan(2 * MIB);
    expect(await master.usedOnce(moved, 'ann')).toBe(moved);
    await until('ann to be removed', () =>
      download(`http://127.0.0.1:${port}/bytes/1`).then(
        () => false,
        () => true,
      ),
    );
  });
});
