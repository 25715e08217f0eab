// These features need files or packages that no import from the command leads to: threads, worker
// processes, native code and pages. A checkout has them all, so only an install can lack one.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { cluster } from '../../support/cluster.js';
import { download } from '../../support/download.js';
import { startEdge } from '../../support/edge.js';
import type { Fleet } from '../../support/fleet.js';
import { LOG_LINES } from '../../support/log-lines.js';
import { freePort } from '../../support/ports.js';
import { Postgres } from '../../support/postgres.js';
import { scratch } from '../../support/scratch.js';
import { V2RayEdge } from '../../support/v2ray.js';
import { until } from '../../support/wait.js';
import { startSite } from '../../support/wire.js';
import { untilWorkers } from '../../support/workers.js';
import { freePorts, Terminal } from './terminal.js';

/** `script` is the installed command. */
export async function tryFeatures(script: string) {
  await tryInitAndReplay(new Terminal(script));
  const postgres = await Postgres.start();
  onTestFinished(() => postgres.close());
  const fleet = cluster();
  const config = `${(await postgres.newLedger()).config}\nportal_port ${await freePort()}`;
  const master = await fleet.master({ script, config, rules: '* * CHECK 0 1h 1g - -' });

  const edge = await startEdge(fleet, master, await startSite(), {
    script,
    config: 'worker_threads 2',
  });
  await untilWorkers(edge, 2);
  const { account } = await master.send('PUT', 'accounts/ann', { total: 5000, password: 'hush' });
  expect(await edge.get('ann', 9000)).toMatchObject({ bytes: 5000, complete: false });
  await until('the page', async () =>
    (await (await fetch(account.link)).text()).includes('0 B left'),
  );
  await edge.stop();

  const v2ray = new V2RayEdge(join(fleet.dir, 'v2ray'));
  onTestFinished(() => v2ray.stop());
  const installed = { agent: (to, options) => fleet.agent(to, { ...options, script }) } as Fleet;
  await v2ray.start(installed, master, ['bob'], 'live_cut 1');
  const endless = await startSite((_request, response) => {
    const timer = setInterval(() => response.write('x'.repeat(1000)), 20);
    response.on('close', () => clearInterval(timer));
  });
  const [door] = await v2ray.tunnels([{ email: 'bob', port: endless }]);
  const transfer = download(`http://127.0.0.1:${door}/`);
  await until("bob's bytes", async () => (await master.used('bob')) > 5000);
  master.writeRules('* * DENY');
  await master.api('reload', {});
  expect(await transfer).toMatchObject({ status: 200, complete: false });
}

async function tryInitAndReplay(terminal: Terminal) {
  const dir = scratch();
  const first = await freePorts(5);
  await terminal.run(`cd ${dir}`);
  await terminal.run(
    `weir init --proxy forward --first-port ${first} --listen 127.0.0.1:${first + 4}`,
  );
  await terminal.run('weir check -c master.conf --local agent.conf');
  const line = LOG_LINES.combined({ atMs: 1e12, uid: '192.0.2.7', host: 'a', path: '/', down: 9 });
  writeFileSync(join(dir, 'log'), `${line}\n`);
  await terminal.run('weir replay -c master.conf --dst a.example --html page.html log');
  expect(readFileSync(join(dir, 'page.html'), 'utf8')).toMatch(/<style[^]*192\.0\.2\.7/);
}
