import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { until } from '../../support/wait.js';
import { MockApi } from '../../support/xray-api.js';
import { describeAsRoot, sharedRig, Stream, type Tool } from '../live-cut/rig.js';

const TOOLS: Tool[] = ['nginx', 'caddy', 'squid'];

describeAsRoot(TOOLS, 'a limit on addresses beside another proxy', () => {
  const rig = sharedRig('* * ALLOW 1', 'zone 1 scope=fleet addresses=1');

  test.each(TOOLS)("%s tells its client's address", async (tool) => {
    const { open } = await rig.edge(tool, { oldConfig: tool !== 'nginx' });
    const from = async (localAddress: string) =>
      (await open(tool, '/bytes/1', { localAddress }).ends()).status;
    const statuses = [await from('127.0.0.2'), await from('127.0.0.3'), await from('127.0.0.2')];
    expect(statuses).toEqual([200, 429, 200]);
    expect((await rig.master.api(`addresses?uid=${tool}`)).addresses).toMatchObject([
      { address: '127.0.0.2' },
    ]);
  });

  test.each([0, 1])('Xray with live_cut %i warns, or loses the second address', async (cuts) => {
    const { fleet, master, sitePort: port } = rig;
    const email = `xray-${cuts}`;
    const api = await new MockApi('Xray').start();
    api.inbounds.set('in', [[email, { type: 'xray.proxy.vless.Account', account: { 1: 'id' } }]]);
    const [file, access] = ['json', 'log'].map((type) => join(fleet.dir, `${email}.${type}`));
    // The site stands in for the inbound.
    const settings = { clients: [{ email, id: 'id' }] };
    const inbounds = [{ tag: 'in', protocol: 'vless', listen: '127.0.0.1', port, settings }];
    const config = { api: { listen: `127.0.0.1:${api.port}` }, log: { access }, inbounds };
    writeFileSync(file, JSON.stringify(config));
    writeFileSync(access, '');
    const agent = await fleet.agent(master, { config: `xray ${file}\nlive_cut ${cuts}` });
    await agent.says('connected to the API');
    async function connect(localAddress: string) {
      const stream = new Stream({ port, path: '/stream/64', localAddress });
      await stream.gains(1);
      const from = `${localAddress}:${stream.request.socket!.localPort}`;
      const line = `from ${from} accepted tcp:a.example:443 [in >> out] email: ${email}`;
      writeFileSync(access, `2026/06/10 12:00:00.000001 ${line}\n`, { flag: 'a' });
      return stream;
    }
    if (!cuts) {
      const status = () =>
        connect('127.0.0.2').then(async () => JSON.stringify(await master.status()));
      return expect.poll(status, { timeout: 30_000, interval: 500 }).toContain('limits addresses');
    }
    const first = await connect('127.0.0.2');
    await until('a place', async () => (await master.api(`addresses?uid=${email}`)).addresses[0]);
    await (await connect('127.0.0.3')).ends();
    await first.gains(10_000);
    expect(first.closed).toBe(false);
  });
});
