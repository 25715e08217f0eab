import { existsSync, readdirSync, readFileSync, renameSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { cluster } from '../support/cluster.js';
import { until } from '../support/wait.js';

const rules = '* * CHECK 0 1h 1m - -';
const DETACHED = 'daemonize 1\npid_file weir.pid\nlog_error error.log\nlog_common common.log';

test('db_prefix names a folder, from the config file, and prefixes the files in it', async () => {
  const master = await cluster().master({ rules, config: 'db_prefix data/deep/eu-' });
  const dir = join(master.dir, 'data/deep');
  expect(statSync(join(dir, 'eu-admin.token')).mode & 0o777).toBe(0o600);
  expect((await master.cli('status')).status).toBe(0);
  expect(await master.stop()).toBe(0);
  expect(readdirSync(dir)).toContain('eu-weir.db');
  expect(readdirSync(dir).filter((name) => !name.startsWith('eu-'))).toEqual([]);
});

test('daemonize returns once each daemon listens, and each keeps its two logs', async () => {
  const fleet = cluster();
  const master = await fleet.master({ rules, config: DETACHED, start: false });
  const agent = await fleet.agent(master, {
    config: `${DETACHED}\nworker_threads 4`,
    start: false,
  });
  const [server, local] = [master, agent].map(({ dir }) => {
    const read = (name: string) => readFileSync(join(dir, name), 'utf8');
    const running = () => existsSync(join(dir, 'weir.pid'));
    const signal = (name: NodeJS.Signals) => process.kill(Number(read('weir.pid')), name);
    onTestFinished(() => void (running() && signal('SIGKILL')));
    return { dir, read, running, signal };
  });

  expect(await master.spawn().exited).toBe(0);
  expect(await master.healthy()).toBe(true);
  expect(await agent.spawn().exited).toBe(0);
  await fetch(`${agent.url}/healthz`);
  await until('its rules', () => agent.healthy());
  await until('its last worker', () => local.read('common.log').includes('worker 4 is listening'));
  expect(local.read('common.log')).toContain('linked to the master');

  renameSync(join(server.dir, 'error.log'), join(server.dir, 'error.log.1'));
  master.writeRules('* * MAYBE');
  server.signal('SIGUSR1');
  await until('the error in a new log', () => server.read('error.log').includes('MAYBE'));
  expect(server.read('common.log')).toContain('agent linked');
  expect(server.read('common.log')).not.toContain('MAYBE');

  await agent.use('ann', 77);
  expect(await master.usedOnce(77, 'ann')).toBe(77);
  for (const daemon of [local, server]) {
    daemon.signal('SIGTERM');
    await until('its end', () => !daemon.running());
    expect(daemon.read('common.log')).toContain('"stopped"');
  }
});
