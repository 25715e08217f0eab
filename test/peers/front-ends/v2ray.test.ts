import { randomUUID } from 'node:crypto';
import { connect } from 'node:net';
import { join } from 'node:path';
import { afterAll, expect, test, vi } from 'vitest';
import { MIB } from '../../../shared/bytes.js';
import { sharedCluster } from '../../support/cluster.js';
import { clockAt } from '../../support/date.js';
import { weir } from '../../support/process.js';
import { describeWith } from '../../support/programs.js';
import { V2RayEdge } from '../../support/v2ray.js';
import { until } from '../../support/wait.js';

vi.setConfig({ testTimeout: 120_000, hookTimeout: 120_000 });

const USERS = ['ann@x', 'zoë "z"@x', 'cy', 'dee', 'eve', 'fay'];
const RULES = '* * CHECK 0 1h 1m - -';

/** Gives all bytes that came back, which are the very bytes that V2Ray counts. */
function fetchRaw(port: number, bytes: number, silentMs = 30_000) {
  const request = `GET /bytes/${bytes} HTTP/1.0\r\n\r\n`;
  return new Promise<{ down: number; total: number }>((resolve) => {
    let down = 0;
    const socket = connect(port, '127.0.0.1', () => socket.write(request));
    socket.setTimeout(silentMs, () => socket.destroy());
    socket.on('data', (chunk) => (down += chunk.length)).on('error', () => {});
    socket.on('close', () => resolve({ down, total: down + request.length }));
  });
}

describeWith(['v2ray'], 'V2Ray', () => {
  let edge: V2RayEdge;
  afterAll(() => edge?.stop());
  const shared = sharedCluster(async (fleet, sitePort) => {
    const master = await fleet.master({ rules: RULES });
    edge = new V2RayEdge(join(fleet.dir, 'v2ray'));
    await edge.start(fleet, master, USERS);
    return { master, sitePort };
  });

  const tunnel = async (email: string) =>
    (await edge.tunnels([{ email, port: shared.sitePort }]))[0];
  const isIn = async (port: number) => (await fetchRaw(port, 1)).down > 0;
  // A server that does not know the user may keep silent.
  const isOut = async (port: number) => (await fetchRaw(port, 1, 1000)).down === 0;
  const logged = (message: string, email: string) =>
    until(`"${message}" for ${email}`, () =>
      edge.agent.child.output
        .split('\n')
        .some((line) => line.includes(message) && line.includes(JSON.stringify(email))),
    );
  const topUp = (uid: string) =>
    shared.master.cli('topup', '--uid', uid, '--unit', '*', '--bytes', '100m');
  const warnings = async () => JSON.stringify((await shared.master.status()).agents);

  test('the printed config passes the check, and keeps clients from the API', async () => {
    const check = await weir(['check', '--local', edge.agent.configFile]);
    expect(check).toMatchObject({ status: 0, stderr: '' });
    expect(check.stdout).toContain(`${edge.file}: ok, 6 users`);
    const [port] = await edge.tunnels([{ email: 'ann@x', port: edge.apiPort }]);
    // The API greets whoever connects, before it has read anything.
    expect(await isIn(edge.apiPort)).toBe(true);
    expect(await isOut(port)).toBe(true);
  });

  test('a spent user leaves every inbound, and a top-up brings them back after a kill', async () => {
    const email = USERS[1];
    const { master, sitePort: port } = shared;
    const protocols = ['vmess', 'vless', 'trojan'] as const;
    const [other, ...ports] = await edge.tunnels([
      { email: 'ann@x', port },
      ...protocols.map((protocol) => ({ email, port, protocol })),
    ]);
    const { total } = await fetchRaw(ports[0], 2 * MIB);
    await logged('took a user out', email);
    expect(await Promise.all([isIn(other), ...ports.map(isOut)])).toEqual([true, true, true, true]);
    expect(await master.usedOnce(total, email)).toBe(total);

    await edge.agent.kill();
    await topUp(email);
    await edge.agent.start();
    await logged('put a user back', email);
    let sum = total;
    for (const one of ports) sum += (await fetchRaw(one, MIB)).total;
    expect(sum).toBeGreaterThan(5 * MIB);
    expect(await master.usedOnce(sum, email)).toBe(sum);
    expect(edge.agent.child.output).not.toContain(edge.secrets.get(email));
  });

  test('after a restart that the agent missed, all bytes count and the spent go out again', async () => {
    const { master, sitePort: port } = shared;
    const [cy, dee] = await edge.tunnels([
      { email: 'cy', port },
      { email: 'dee', port },
    ]);
    const before = (await fetchRaw(cy, 1000)).total;
    await fetchRaw(dee, 2 * MIB);
    await logged('took a user out', 'dee');
    await master.usedOnce(before, 'cy');

    await edge.agent.stop();
    await edge.stopServer();
    await edge.startServer();
    // The new counters pass the old ones, so they alone do not show the restart.
    const after = (await fetchRaw(cy, 50_000)).total;
    expect(await isIn(dee)).toBe(true);
    await edge.agent.start();
    await logged('took a user out', 'dee');
    expect(await isOut(dee)).toBe(true);
    expect(await master.usedOnce(before + after, 'cy')).toBe(before + after);
  });

  test('a user who is out follows edits of the file, and a new rule', async () => {
    const { master } = shared;
    master.writeRules(`${RULES}\neve * DENY\nfay * DENY`);
    await master.api('reload', {});
    await Promise.all([logged('took a user out', 'eve'), logged('took a user out', 'fay')]);
    const deleted = edge.secrets.get('fay')!;
    edge.secrets.set('eve', randomUUID()).delete('fay');
    edge.rewrite();
    await edge.agent.says('"users":5');
    master.writeRules(RULES);
    await master.api('reload', {});
    await logged('put a user back', 'eve');
    expect(await isIn(await tunnel('eve'))).toBe(true);
    edge.secrets.set('fay', deleted);
    expect(await isOut(await tunnel('fay'))).toBe(true);
  });

  test('a new month puts a user back', async () => {
    const { master } = shared;
    await master.stop();
    master.options.nodeArgs = clockAt('2026-07-10T12:00:00Z');
    await master.start();
    await logged('put a user back', 'dee');
    expect(await isIn(await tunnel('dee'))).toBe(true);
  });

  test('the master shows an API that is down, and a program that keeps no counters', async () => {
    await edge.stopServer();
    await until('a warning', async () => (await warnings()).includes('ECONNREFUSED'));
    let policy: unknown;
    edge.rewrite((json) => ([policy, json.policy] = [json.policy, null]));
    await edge.startServer();
    await until('a warning', async () => (await warnings()).includes('statsUserUplink'));
    edge.rewrite((json) => (json.policy = policy));
    expect(await isIn(await tunnel('ann@x'))).toBe(true);
    await until('a warning', async () => (await warnings()).includes('restart it'));
    await edge.stopServer();
    await edge.startServer();
    await until('no warning', async () => !(await warnings()).includes('Not every user'));
  });
});
