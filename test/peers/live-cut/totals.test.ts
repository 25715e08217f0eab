// These proxies report running totals for each user, and write no line for a request.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { KIB, MIB } from '../../../shared/bytes.js';
import { metric } from '../../bench/harness/gauges.js';
import { startSsManager, startSsTunnel, weirConfig } from '../../support/other-proxies.js';
import { freePort } from '../../support/ports.js';
import { scratch } from '../../support/scratch.js';
import { until } from '../../support/wait.js';
import { startTcpServer, Wire } from '../../support/wire.js';
import { describeAsRoot, sharedRig, Stream } from './rig.js';

const QUOTA = MIB;
const RULES = '* * CHECK 0 1h 1m - -';

describeAsRoot(['ss-manager', 'ss-tunnel'], 'live_cut with running totals', () => {
  const rig = sharedRig(RULES);

  test("a shadowsocks port's connections end before ss-server has reported them", async () => {
    const [managerPort, ...ports] = await Promise.all([1, 2, 3, 4].map(freePort));
    const [spent, rich, denied] = ports;
    const rules = `${RULES}\n${rich} * CHECK 0 1g - -`;
    rig.reload(`${rules}\n${denied} * CHECK 0 1g - -`);
    const passwords = Object.fromEntries(ports.map((port) => [port, 'secret']));
    const manager = await startSsManager(scratch(), managerPort, passwords);
    onTestFinished(manager.stop);
    const config = `shadowsocks 127.0.0.1:${managerPort}\nlive_cut 1`;
    const agent = await rig.fleet.agent(rig.master, { config });
    async function open(port: number, path: string) {
      const tunnel = await startSsTunnel(port, 'secret', rig.sitePort);
      onTestFinished(tunnel.stop);
      return new Stream({ port: tunnel.port, path });
    }
    const [spared, doomed] = [await open(rich, '/stream/64'), await open(denied, '/stream/64')];
    const spender = await (await open(spent, '/stream/2048')).ends();
    // The cipher's framing is on the socket too.
    expect(spender.bytes).toBeGreaterThan(0.98 * QUOTA);
    await doomed.gains(1);
    rig.reload(`${rules}\n${denied} * DENY`);
    await doomed.ends();
    // Without live_cut, only the removal of a port would have ended them.
    expect(await metric(agent, 'weir_live_cut_closed_total')).toBe(2);

    await until('the port to go', async () => !(denied in (await manager.totals())));
    for (const [port, { bytes }] of [
      [spent, spender],
      [denied, doomed],
    ] as const) {
      const billed = await rig.master.usedOnce(bytes, `${port}`);
      expect(billed).toBeGreaterThanOrEqual(bytes);
      expect(billed).toBeLessThan(bytes + 128 * KIB);
    }
    await spared.gains(8 * KIB);
    expect(agent.child.output).not.toContain('live_cut cannot');
  });

  test('GOST without logins is warned of', async () => {
    const agent = await rig.fleet.agent(rig.master, { config: 'live_cut 1' });
    const body = JSON.stringify({ service: 'gost', addr: 'a.example:80' });
    expect((await fetch(`${agent.url}/gost/bypass`, { method: 'POST', body })).status).toBe(200);
    await rig.warns('only a login tells their port');
  });

  // No package has GOST, so a server here sends its auther's message, and echoes.
  test("a GOST user's connections end with the quota, and with the user", async () => {
    const users = join(scratch(), 'users');
    writeFileSync(users, 'spender pw\nremoved pw\nspared pw\n');
    const agent = await rig.fleet.agent(rig.master, { config: `gost_users ${users}\nlive_cut 1` });
    let autherUrl = '';
    const port = await startTcpServer((socket) => {
      socket
        .on('error', () => {})
        .once('data', async (name) => {
          const client = `${socket.remoteAddress}:${socket.remotePort}`;
          const body = JSON.stringify({ username: String(name), password: 'pw', client });
          socket.write(await (await fetch(autherUrl, { method: 'POST', body })).text());
          socket.pipe(socket);
        });
    });
    const printed = await weirConfig('gost', agent, '--listen', `0.0.0.0:${port}`);
    autherUrl = /http:\S+auther[^"]*/.exec(printed)![0];
    const logIn = async (name: string) => (await Wire.open(port, name)).sees('"ok":true');
    const [spender, removed, spared] = await Promise.all(
      ['spender', 'removed', 'spared'].map(logIn),
    );

    const stats = { totalConns: 1, inputBytes: 0, outputBytes: QUOTA };
    const events = [{ kind: 'handler', service: 'gost', client: 'spender', stats }];
    await fetch(`${agent.url}/gost/observer`, { method: 'POST', body: JSON.stringify({ events }) });
    await spender.done();
    expect(removed.closed).toBe(false);
    writeFileSync(users, 'spender pw\nspared pw\n');
    await removed.done();
    spared.socket.write('still here');
    await spared.sees('still here');
    expect(await rig.master.usedOnce(QUOTA, 'spender')).toBe(QUOTA);

    autherUrl = `${agent.url}/gost/auther`;
    await logIn('spared');
    await rig.warns("connections of GOST: its config does not tell the client's port");
  });
});
