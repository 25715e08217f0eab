import { appendFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { dialer } from '../../shared/link/dial.js';
import { toAgent } from '../../shared/wire/agent.js';
import { cluster } from '../support/cluster.js';
import { ask } from '../support/http-client.js';
import { freePort } from '../support/ports.js';
import { startServers } from '../support/servers.js';
import { until } from '../support/wait.js';
import { startSite } from '../support/wire.js';

const rules = '* * DENY\n* *.trusted.example ALLOW 0';
const FORGED = 'closed.example/x.trusted.example';

test('wildcard_scope host keeps * out of the path, after a reload and a restart', async () => {
  const fleet = cluster();
  const master = await fleet.master({ rules });
  const port = await freePort();
  const site = await startSite((_, response) => response.end());
  const config = `reverse_proxy 127.0.0.1:${port} 127.0.0.1:${site} dst=host+path`;
  const agent = await fleet.agent(master, { config });
  const status = async (dst: string) => {
    const [host, path] = dst.split('/');
    return (await ask(port, `/${path}`, { headers: { Host: host } })).status;
  };
  const explained = async () => (await master.cli('explain', 'ann', FORGED)).stdout;
  expect(await status(FORGED)).toBe(200);
  expect(await explained()).toContain(': allow');
  expect(master.child.output).toContain('add wildcard_scope host');
  expect((await master.cli('check')).stderr).toMatch(/:2:1: warning: .* add wildcard_scope host/);

  master.setConfig('wildcard_scope host');
  await master.api('reload', {});
  await until('the new scope', async () => (await status(FORGED)) === 403);
  expect(await explained()).toContain(': deny');
  expect((await master.cli('check')).stderr).toBe('');
  expect(master.child.output).not.toMatch(/restart|upgrade/);

  await agent.stop();
  await master.kill();
  await agent.start();
  expect([await status(FORGED), await status('www.trusted.example/x')]).toEqual([403, 200]);
});

test('an agent that does not know the setting is named in the log and the status', async () => {
  const master = await cluster().master({ rules, config: 'wildcard_scope host' });
  dialer({
    endpoint: { host: '127.0.0.1', port: master.port },
    caller: { role: 'agent', name: 'old', run: 'run' },
    schema: toAgent,
  })(
    (channel) => {
      onTestFinished(() => channel.close('done'));
      channel.send({ type: 'hello', listed: false, lost: null, digest: null });
      return { message() {}, closed() {} };
    },
    (reason) => expect.fail(reason),
  );
  await master.says('this agent ignores wildcard_scope; upgrade it');
  expect((await master.cli('status')).stdout).toMatch(/old: .* IGNORES wildcard_scope/);
});

test('servers notice that their scopes differ', async () => {
  const servers = await startServers(cluster(), { rules, count: 2 });
  appendFileSync(servers[1].configFile, 'wildcard_scope host\n');
  await servers[1].api('reload', {});
  for (const server of servers) {
    const differs = async () => (await server.status()).replicas[0].differs[0];
    expect(await until('the difference', differs)).toBe('wildcard_scope');
  }
});
